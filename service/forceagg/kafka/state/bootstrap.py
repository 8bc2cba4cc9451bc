"""Write the first state of all partitions: on a first start, or after the topic was deleted.

Lost state can be rebuilt if the inputs are complete, because a result depends only on the set of
messages. What the earlier run left behind must not count. Its events in the internal topic are
skipped, and its classifications are stored as the last published, so that versions still rise.
"""

import asyncio
import logging
from collections import defaultdict

import orjson

from forceagg.contract.errors import SetupError
from forceagg.contract.fields import fold
from forceagg.contract.records import OutRecord, TopicPartition
from forceagg.fusion.clusters.state import Published
from forceagg.fusion.events import UnitReport
from forceagg.fusion.serde import changelog
from forceagg.fusion.serde.changelog import Origins
from forceagg.fusion.serde.cluster_records import published_record
from forceagg.fusion.serde.keys import MALFORMED, StateFormatError, owner_of, parse_key
from forceagg.kafka.client.admin import Admin
from forceagg.kafka.client.connection import Connection
from forceagg.kafka.client.consumer import Consumer
from forceagg.kafka.client.errors import FencedError
from forceagg.kafka.client.producer import Outbox
from forceagg.kafka.context import ServiceContext
from forceagg.kafka.state.changelog import FETCH_WAIT, LogReader, check_layout, unreadable
from forceagg.kafka.topics.admin import START_AFRESH, is_compacted
from forceagg.kafka.topics.metadata import LEASE_SECONDS, TopicLayout

log = logging.getLogger(__name__)

_RIVAL_SECONDS = 5
"""How long an instance that has fenced this one gets to write the first state."""


async def has_state(connection: Connection, topic: str, layout: TopicLayout) -> bool:
    """Raises `SetupError` if the first record is unreadable, before any instance is fenced."""
    async with connection.consumer(fetch_wait=FETCH_WAIT) as consumer:
        ends = await consumer.end_offsets(layout.partitions_of([topic]))
        for source, end in sorted(ends.items()):
            async for record in LogReader(consumer, source).read_to(end):
                try:
                    parse_key(record.key)
                    if record.key == changelog.LAYOUT_KEY and record.value is not None:
                        check_layout(topic, record.value, layout.partitions)
                except StateFormatError as error:
                    raise unreadable(topic, error) from None
                return True
    return False


async def bootstrap(context: ServiceContext, admin: Admin, layout: TopicLayout) -> None:
    """Does nothing if there is state. Raises `SetupError` if it is lost and cannot be rebuilt."""
    connection, topic = context.connection, context.topics.state
    if await has_state(connection, topic, layout):
        return
    outbox = {
        target: [changelog.layout_record(layout.partitions)]
        for target in layout.partitions_of([topic])
    }
    async with connection.consumer(read_committed=False) as probe:
        # Look for an earlier run first, and then for state again. Otherwise the output of an
        # instance that has just started could be taken for that of a run whose state is lost.
        earlier = await _earlier_run(context, admin, probe, layout)
        if earlier is not None and not await has_state(connection, topic, layout):
            await _check_inputs(context, admin, probe, layout, earlier)
            await asyncio.sleep(LEASE_SECONDS + 1)  # By then its instances have stopped writing.
            for target, records in (await _leftovers(context, probe, layout)).items():
                outbox[target] += records
    if await _commit_first(context, layout, outbox) and earlier is not None:
        context.metrics.recreated.labels(topic).inc()
        log.error("STATE LOST: %s is empty. Rebuilding it from the inputs, which are whole.", topic)


async def _commit_first(context: ServiceContext, layout: TopicLayout, outbox: Outbox) -> bool:
    """False if another instance, which started at the same time, wrote the first state."""
    connection, topic = context.connection, context.topics.state
    try:
        async with connection.transactional(f"{context.names.app_id}.founder") as producer:
            if await has_state(connection, topic, layout):
                return False
            await producer.commit(outbox)
    except FencedError:
        for _ in range(_RIVAL_SECONDS):
            await asyncio.sleep(1)
            if await has_state(connection, topic, layout):
                return False
        raise
    return True


async def _earlier_run(
    context: ServiceContext, admin: Admin, probe: Consumer, layout: TopicLayout
) -> list[Origins] | None:
    """The origins in the group's offsets; None if this app id has never run."""
    topics = context.topics
    written = [topics.internal]
    if not context.names.classifications_topic:
        written.append(topics.classifications)
    ends = await probe.end_offsets(layout.partitions_of(written))
    sources = layout.partitions_of([*topics.inputs, topics.internal])
    metadata = await admin.offset_metadata(context.names.app_id, sources)
    if not (metadata or any(ends.values())):
        return None
    return [origins for origins in map(Origins.in_offset_metadata, metadata) if origins]


async def _check_inputs(
    context: ServiceContext,
    admin: Admin,
    probe: Consumer,
    layout: TopicLayout,
    earlier: list[Origins],
) -> None:
    topics = context.topics
    firsts = await probe.beginning_offsets(layout.partitions_of(topics.inputs))
    gaps = [
        f"{name} partition {number} starts at offset {first}"
        for (name, number), first in sorted(firsts.items())
        if first
    ]
    gaps += [f"{name} is compacted" for name in topics.inputs if await is_compacted(admin, name)]
    ids = {name: topic.id for name, topic in layout.topics.items()}
    for origins in earlier:
        known = origins.ids.keys() & topics.inputs
        if origins.recreated or any(origins.ids[name] != ids.get(name) for name in known):
            gaps.append("an input was deleted and made anew")
    if gaps:
        raise SetupError(
            f"the state in {topics.state} is gone, and cannot be rebuilt, because {gaps[0]}. "
            f"To go on with only the messages that are left, {START_AFRESH}"
        )


async def _leftovers(
    context: ServiceContext, probe: Consumer, layout: TopicLayout
) -> dict[TopicPartition, list[OutRecord]]:
    """State records that skip the earlier run's events, and take over what it published."""
    topics = context.topics
    ends = await probe.end_offsets(layout.partitions_of([topics.classifications, topics.internal]))
    live: dict[bytes | None, Published] = {}
    highest = 0
    async with context.connection.consumer(fetch_wait=FETCH_WAIT) as consumer:
        for source in layout.partitions_of([topics.classifications]):
            async for record in LogReader(consumer, source).read_to(ends[source]):
                live.pop(record.key, None)
                if published := as_published(record.value):
                    highest = max(highest, published.version)
                    if record.key and published.status != "dissolved":
                        live[record.key] = published
    outbox: dict[TopicPartition, list[OutRecord]] = defaultdict(list)
    for number in range(layout.partitions):
        skipped = {(topics.internal, number): ends[topics.internal, number]}
        outbox[topics.state, number].append(changelog.offsets_record(skipped, Origins()))
        if highest:
            record_of_version = changelog.retired_version_record(highest)
            outbox[topics.state, number].append(OutRecord(*record_of_version))
    for key, published in live.items():
        cluster_id = (key or b"").decode(errors="replace").partition("/")[2]
        own = published_record((fold(published.level_name), cluster_id), published)
        outbox[topics.state, owner_of(cluster_id, layout.partitions)].append(OutRecord(*own))
    for key in await live_keys(context, probe, layout.partitions_of([topics.objects])):
        level_name, _, object_id = key.decode(errors="replace").partition("/")
        stored = changelog.on_topic_record((fold(level_name), object_id), level_name)
        outbox[topics.state, owner_of(object_id, layout.partitions)].append(OutRecord(*stored))
    return outbox


async def live_keys(
    context: ServiceContext, probe: Consumer, sources: list[TopicPartition]
) -> list[bytes]:
    is_live: dict[bytes, bool] = {}
    async with context.connection.consumer(fetch_wait=FETCH_WAIT) as consumer:
        for source, end in (await probe.end_offsets(sources)).items():
            async for record in LogReader(consumer, source).read_to(end):
                is_live[record.key or b""] = record.value is not None
    return [key for key, live in is_live.items() if live]


def as_published(classification: bytes | None) -> Published | None:
    try:
        unit = orjson.loads(classification or b"")
        level, version, status = str(unit["level"]), int(unit["version"]), str(unit["status"])
    except MALFORMED:
        return None
    return Published(level, version, status, "", UnitReport())
