"""Create the topics that are missing, and refuse those that would lose or mix up state."""

import asyncio
import logging
from contextlib import suppress
from functools import partial

from forceagg.contract.errors import SetupError
from forceagg.kafka.client.admin import Admin, Answer
from forceagg.kafka.client.errors import ClientError, deadline
from forceagg.kafka.settings import GroupSettings, Topics
from forceagg.kafka.topics.metadata import TopicLayout

log = logging.getLogger(__name__)

DEFAULT_PARTITIONS = 4
REPLICAS = 3
_USUAL_MAX_BYTES = 1_000_000
START_AFRESH = "start afresh with another --app-id, which reads the inputs again"

_COMPACTED = {
    "cleanup.policy": "compact",
    # Only closed segments are compacted, and a restore reads all that is not.
    "segment.bytes": str(64 << 20),
    "segment.ms": str(6 * 3_600_000),
}
_DELETING = {"cleanup.policy": "delete"}
_REQUIRED = {
    "classifications": {"cleanup.policy": "compact"},
    "dead_letters": _DELETING,
    "objects": {"cleanup.policy": "compact"},
    "state": {"cleanup.policy": "compact"},
    # The service itself deletes what it has read, so nothing unread ever expires.
    "internal": _DELETING | {"retention.ms": "-1", "retention.bytes": "-1"},
}
_CREATED = {
    "reports": _DELETING,
    "assignments": _DELETING,
    "classifications": _COMPACTED,
    "dead_letters": _DELETING,
    "state": _COMPACTED,
    "objects": _COMPACTED,
    "internal": _REQUIRED["internal"] | {"segment.bytes": str(64 << 20)},
}


async def prepare(
    admin: Admin, topics: Topics, settings: GroupSettings, inputs_too: bool
) -> TopicLayout:
    """Check what exists, create the rest, and check again: another instance may be faster."""
    layout = await inspect(admin, topics, settings)
    wanted = topics if inputs_too else topics.outputs
    if missing := [name for name in wanted if name not in layout.topics]:
        await create(admin, topics, missing, layout.partitions, settings.replication_factor)
        layout = await inspect(admin, topics, settings)
    if missing := [name for name in wanted if name not in layout.topics]:
        raise ClientError(f"{min(missing)} does not exist yet")
    return layout


async def create(
    admin: Admin, topics: Topics, names: list[str], partitions: int, replicas: int | None
) -> None:
    """Without `replicas`, it tries three and then fewer. Brokers that are down still count."""
    for name in names:
        for count in [replicas] if replicas else range(REPLICAS, 0, -1):
            answer = await _create_one(admin, name, topics.role_of(name), partitions, count)
            if not answer.refuses_replicas:
                break
        answer.check(f"cannot create topic {name}")
    async with deadline():
        while len((await admin.describe(names)).topics) < len(names):
            await asyncio.sleep(0.05)


async def _create_one(admin: Admin, name: str, role: str, partitions: int, replicas: int) -> Answer:
    """Settings that the broker refuses are left out, unless the guarantees need them."""
    attempt = partial(admin.create_topic, name, partitions, replicas)
    wanted = _CREATED[role] | ({"min.insync.replicas": "2"} if replicas >= REPLICAS else {})
    config = dict(_REQUIRED.get(role, {}))
    # Kafka 3.3 keeps the settings of a creation that it has refused, so ask first.
    if (answer := await attempt({}, dry_run=True)).refuses_replicas:
        return answer
    if not (answer := await attempt(wanted, dry_run=False)).refuses_config:
        return answer
    if (answer := await attempt(config, dry_run=True)).refuses_config:
        return answer
    for key in wanted.keys() - config.keys():
        if (answer := await attempt(config | {key: wanted[key]}, dry_run=True)).refuses_config:
            text = "the broker refuses %s=%s for %s, so it is left out: %s"
            log.warning(text, key, wanted[key], name, answer.text)
        else:
            config[key] = wanted[key]
    return await attempt(config, dry_run=False)


async def is_compacted(admin: Admin, name: str) -> bool:
    """False also if the ACLs do not let us ask."""
    with suppress(SetupError):
        return "compact" in (await admin.configs([name]))[name].get("cleanup.policy", "")
    return False


def remedy_for_growth(topics: Topics, name: str) -> str:
    if name == topics.internal:
        return f"Stop every instance and delete {name}; the service makes it anew"
    return f"Kafka cannot take partitions away. Delete {name} if it is empty, or {START_AFRESH}"


async def inspect(admin: Admin, topics: Topics, settings: GroupSettings) -> TopicLayout:
    """The topics that exist. Raises `SetupError` if one is unfit."""
    found = (await admin.describe(topics)).topics
    counts = {name: topic.partitions for name, topic in found.items()}
    keyed = {name: counts[name] for name in (topics.state, topics.internal) if name in counts}
    if len(set(keyed.values())) > 1:
        more, fewer = sorted(keyed, key=lambda name: -keyed[name])
        raise SetupError(
            f"topic {more} has {keyed[more]} partitions, but {fewer} has {keyed[fewer]}, and they "
            f"must agree. {remedy_for_growth(topics, more)}"
        )
    partitions = settings.partitions or next(iter(keyed.values()), DEFAULT_PARTITIONS)
    for name, count in keyed.items():
        if count != partitions:
            raise SetupError(
                f"topic {name} has {count} partitions, but {partitions} are needed: "
                f"{topics.state}, {topics.internal} and --partitions must agree. Leave "
                f"--partitions out, delete that topic if it is still empty, or {START_AFRESH}"
            )
    written = {name: _REQUIRED[role] for role, name in topics.by_role.items() if role in _REQUIRED}
    configs = await admin.configs([name for name in written if name in counts])
    for name, config in configs.items():
        for key, value in written[name].items():
            # Retention may delete old results, because the service never needs them again.
            if key not in config:
                log.warning("the broker does not report %s of %s; it must be %s", key, name, value)
                continue
            expiring = name == topics.classifications and value in config[key]
            if config[key] != value and not expiring:
                raise SetupError(
                    f"topic {name} has {key}={config[key]}, which loses or refuses records. Run: "
                    f"kafka-configs.sh --bootstrap-server HOST:PORT --alter --topic {name} "
                    f"--add-config {key}={value}"
                )
    sizes = {
        name: int(config.get("max.message.bytes", _USUAL_MAX_BYTES))
        for name, config in configs.items()
    }
    return TopicLayout(partitions, found, sizes)
