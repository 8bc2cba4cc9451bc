"""Create the topics that are missing, and refuse those that would lose or mix up state."""

import asyncio
from collections.abc import Iterable
from typing import Any, NamedTuple

from aiokafka import errors
from aiokafka.admin import NewTopic
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType

from forceagg.contract.errors import SetupError
from forceagg.kafka.clients import deadline
from forceagg.kafka.settings import GroupSettings, Topics

DEFAULT_PARTITIONS = 4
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
    "internal": _REQUIRED["internal"] | {"segment.bytes": str(64 << 20)},
}


class Layout(NamedTuple):
    partitions: int
    counts: dict[str, int]
    """Partitions, by topic."""
    max_bytes: dict[str, int]


async def partition_counts(admin: Any, names: Iterable[str]) -> dict[str, int]:
    """For those of the topics that exist."""
    async with deadline():
        described = await admin.describe_topics(list(names))
    counts = {}
    for topic in described:
        if topic["error_code"] != errors.UnknownTopicOrPartitionError.errno:
            _raise_for(topic["error_code"], f"cannot describe topic {topic['topic']}")
            counts[topic["topic"]] = len(topic["partitions"])
    return counts


async def prepare(admin: Any, topics: Topics, settings: GroupSettings) -> Layout:
    """Check what exists, create the rest, and check again: another instance may be faster."""
    layout = await inspect(admin, topics, settings)
    missing = [role for role, name in topics._asdict().items() if name not in layout.counts]
    if not missing:
        return layout
    await create(admin, topics, missing, layout.partitions, settings.replication_factor)
    return await inspect(admin, topics, settings)


async def create(
    admin: Any, topics: Topics, roles: list[str], partitions: int, replicas: int | None
) -> None:
    names = [getattr(topics, role) for role in roles]
    async with deadline():
        replicas = replicas or min(3, len((await admin.describe_cluster())["brokers"]))
        safety = {"min.insync.replicas": "2"} if replicas >= 3 else {}
        wanted = [
            NewTopic(name, partitions, replicas, topic_configs=_CREATED[role] | safety)
            for role, name in zip(roles, names, strict=True)
        ]
        for name, code, *text in (await admin.create_topics(wanted)).topic_errors:
            if code != errors.TopicAlreadyExistsError.errno:
                _raise_for(code, f"cannot create topic {name}", *text)
        while len(await partition_counts(admin, names)) < len(names):
            await asyncio.sleep(0.05)


async def inspect(admin: Any, topics: Topics, settings: GroupSettings) -> Layout:
    """The topics that exist. Raises `SetupError` if one is unfit."""
    counts = await partition_counts(admin, topics)
    own = {name: counts[name] for name in (topics.state, topics.internal) if name in counts}
    partitions = settings.partitions or next(iter(own.values()), DEFAULT_PARTITIONS)
    for name, count in own.items():
        if count != partitions:
            raise SetupError(
                f"topic {name} has {count} partitions, but {partitions} are needed: "
                f"{topics.state}, {topics.internal} and --partitions must agree. Leave "
                f"--partitions out, delete that topic if it is still empty, or {START_AFRESH}"
            )
    written = {getattr(topics, role): required for role, required in _REQUIRED.items()}
    configs = await _configs(admin, [name for name in written if name in counts])
    for name, config in configs.items():
        for key, value in written[name].items():
            # Old results may be let go; that loses nothing which the service needs.
            expiring = name == topics.classifications and value in config[key]
            if config[key] != value and not expiring:
                raise SetupError(
                    f"topic {name} has {key}={config[key]}, which loses or refuses records. Run: "
                    f"kafka-configs.sh --bootstrap-server HOST:PORT --alter --topic {name} "
                    f"--add-config {key}={value}"
                )
    sizes = {name: int(config["max.message.bytes"]) for name, config in configs.items()}
    return Layout(partitions, counts, sizes)


async def _configs(admin: Any, names: list[str]) -> dict[str, dict[str, str]]:
    async with deadline():
        resources = [ConfigResource(ConfigResourceType.TOPIC, name) for name in names]
        responses = await admin.describe_configs(resources)
    configs = {}
    for response in responses:
        for code, text, _, name, entries in response.resources:
            _raise_for(code, f"cannot read the settings of topic {name}", text)
            configs[name] = {entry[0]: entry[1] for entry in entries}
    return configs


def _raise_for(code: int, what: str, text: str | None = None) -> None:
    """The admin client returns error codes, and does not raise them."""
    kind = errors.for_code(code)
    if kind is errors.NoError:
        return
    if kind.retriable:
        raise kind(what)
    if "Authorization" in kind.__name__:
        raise SetupError(f"{what}: not authorised. Grant the ACLs in docs/operations.md")
    raise SetupError(f"{what}: {text or kind.__name__}")
