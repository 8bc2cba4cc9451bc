"""Begin the state of all partitions at once: on a first start, or after its topic was deleted.

Lost state can be rebuilt, because a result depends only on the set of messages. That needs the
inputs whole. What the earlier life left behind must not count: its events in the internal topic
are skipped, and its published records are entered as the ones to replace, so versions still rise.
"""

import asyncio
import logging
from collections.abc import Iterable
from typing import Any

import orjson
from aiokafka import TopicPartition
from aiokafka.errors import ProducerFenced

from forceagg.contract.errors import SetupError
from forceagg.contract.fields import fold
from forceagg.fusion.events import UnitReport
from forceagg.fusion.scheduler import owner_of
from forceagg.fusion.serde import changelog as codec
from forceagg.kafka.client.connection import Connection, deadline
from forceagg.kafka.client.producer import Outbox, commit, transactional
from forceagg.kafka.context import LEASE_SECONDS, Context
from forceagg.kafka.state import changelog as state
from forceagg.kafka.topics.admin import START_AFRESH, TopicLayout, is_compacted

log = logging.getLogger(__name__)

_RIVAL_SECONDS = 5
"""How long the instance that fenced this one gets to begin the state."""


def _partitions(layout: TopicLayout, topics: Iterable[str]) -> list[TopicPartition]:
    counts = {name: layout.counts.get(name, 0) for name in topics}
    return [TopicPartition(name, number) for name in counts for number in range(counts[name])]


async def has_state(connection: Connection, topic: str, layout: TopicLayout) -> bool:
    """Raises `SetupError` if its first record is foreign, before any instance is disturbed."""
    async with connection.consumer(fetch_max_wait_ms=50) as consumer:
        for source, end in sorted(
            (await state.ends_of(consumer, _partitions(layout, [topic]))).items()
        ):
            reader = state.LogReader(consumer, *source)
            while reader.position < end:
                for record in await reader.read():
                    try:
                        codec.parse_key(record.key)
                    except codec.StateFormatError as error:
                        raise state.unreadable(topic, error) from None
                    if record.key == state.LAYOUT_KEY and record.value is not None:
                        state.check_layout(topic, record.value, layout.partitions)
                    return True
    return False


async def found(context: Context, admin: Any, layout: TopicLayout) -> None:
    """Nothing, if there is state. Raises `SetupError` if it is lost and cannot be rebuilt."""
    connection, topics = context.connection, context.topics
    if await has_state(connection, topics.state, layout):
        return
    outbox = Outbox()
    for number in range(layout.partitions):
        outbox[topics.state, number] = [(state.LAYOUT_KEY, codec.pack(layout.partitions), ())]
    async with connection.consumer(isolation_level="read_uncommitted") as probe:
        # An earlier life is looked for first: any trace of it that is seen is then older than
        # the emptiness of the state.
        earlier = await _earlier_life(context, admin, probe, layout)
        if earlier is not None and not await has_state(connection, topics.state, layout):
            await _check_inputs(context, admin, probe, layout, earlier)
            await asyncio.sleep(LEASE_SECONDS + 1)  # Its writers have all stopped by then.
            await _enter_leftovers(context, probe, layout, outbox)
    if await _commit_first(context, layout, outbox) and earlier is not None:
        context.metrics.renewed.labels(topics.state).inc()
        log.error(
            "STATE LOST: %s is empty. Rebuilding it from the inputs, which are whole.", topics.state
        )


async def _commit_first(context: Context, layout: TopicLayout, outbox: Outbox) -> bool:
    """False if another instance, which started at the same time, began the state."""
    connection, topic = context.connection, context.topics.state
    try:
        async with transactional(connection, f"{context.names.app_id}.founder") as founder:
            if await has_state(connection, topic, layout):
                return False
            await commit(founder, outbox)
    except ProducerFenced:
        for _ in range(_RIVAL_SECONDS):
            await asyncio.sleep(1)
            if await has_state(connection, topic, layout):
                return False
        raise
    return True


async def _earlier_life(
    context: Context, admin: Any, probe: Any, layout: TopicLayout
) -> list[state.Origins] | None:
    """What the group's offsets say of it; None if this app id has never run."""
    topics = context.topics
    written = [topics.internal] + [topics.classifications] * (
        not context.names.classifications_topic
    )
    ends = await state.ends_of(probe, _partitions(layout, written))
    async with deadline():
        sources = _partitions(layout, [*topics.inputs, topics.internal])
        shown = await admin.list_consumer_group_offsets(context.names.app_id, partitions=sources)
    marks = [mark for mark in shown.values() if mark.offset >= 0]
    if not (marks or any(ends.values())):
        return None
    return [state.Origins.unpack(mark.metadata) for mark in marks if mark.metadata.startswith("[{")]


async def _check_inputs(
    context: Context, admin: Any, probe: Any, layout: TopicLayout, earlier: list[state.Origins]
) -> None:
    topics = context.topics
    async with deadline():
        firsts = await probe.beginning_offsets(_partitions(layout, topics.inputs))
    harms = [
        f"{name} partition {number} starts at offset {first}"
        for (name, number), first in sorted(firsts.items())
        if first
    ]
    harms += [f"{name} is compacted" for name in topics.inputs if await is_compacted(admin, name)]
    for origins in earlier:
        ids = {name: origins.ids.get(name, layout.ids.get(name)) for name in topics.inputs}
        if origins.renewed or any(layout.ids.get(name) != ids[name] for name in ids):
            harms.append("an input was deleted and made anew")
    if harms:
        raise SetupError(
            f"the state in {topics.state} is gone, and cannot be rebuilt, because {harms[0]}. "
            f"To go on with only the messages that are left, {START_AFRESH}"
        )


async def _enter_leftovers(
    context: Context, probe: Any, layout: TopicLayout, outbox: Outbox
) -> None:
    topics, latest, highest = context.topics, dict[bytes, codec.Published](), 0

    def take(record: Any) -> None:
        nonlocal highest
        latest.pop(record.key, None)
        try:
            unit = orjson.loads(record.value)
            level, version, status = str(unit["level"]), int(unit["version"]), str(unit["status"])
        except (LookupError, TypeError, ValueError):
            return
        highest = max(highest, version)
        if record.key and status != "dissolved":
            latest[record.key] = codec.Published(level, version, status, "", UnitReport((), None))

    ends = await state.ends_of(
        probe, _partitions(layout, [topics.classifications, topics.internal])
    )
    async with context.connection.consumer(fetch_max_wait_ms=50) as consumer:
        for source in _partitions(layout, [topics.classifications]):
            await state.LogReader(consumer, *source).read_to(ends[source], take)
    for number in range(layout.partitions):
        skipped = {(topics.internal, number): ends[topics.internal, number]}
        outbox[topics.state, number].append(state.offsets_record(skipped, state.Origins()))
        if highest:
            outbox[topics.state, number].append((codec.key("versions"), codec.pack(highest), ()))
    for key, published in latest.items():
        _, _, cluster_id = key.decode(errors="replace").partition("/")
        stored = codec.key("cluster", fold(published.level_name), cluster_id)
        target = topics.state, owner_of(cluster_id, layout.partitions)
        outbox[target].append((stored, codec.pack_published(published), ()))
