"""Create the topics that are missing, and refuse those that would lose or mix up state."""

import asyncio
import logging
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from aiokafka import errors
from aiokafka.admin import NewTopic
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType

from forceagg.contract.errors import SetupError
from forceagg.kafka.client.admin import Topic, describe, raise_for
from forceagg.kafka.client.connection import ClientError, deadline
from forceagg.kafka.settings import GroupSettings, Topics

log = logging.getLogger(__name__)

DEFAULT_PARTITIONS = 4
REPLICAS = 3
START_AFRESH = "start afresh with another --app-id, which reads the inputs again"

_REFUSALS = (
    errors.PolicyViolationError.errno,
    errors.InvalidConfigurationError.errno,
    errors.InvalidRequestError.errno,
)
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


class TopicsChangedError(ClientError):
    def __init__(self) -> None:
        super().__init__("a topic that the service writes was deleted or made anew")


class TopicLayout(NamedTuple):
    partitions: int
    topics: dict[str, Topic]
    max_bytes: dict[str, int]

    @property
    def counts(self) -> dict[str, int]:
        return {name: topic.partitions for name, topic in self.topics.items()}

    @property
    def ids(self) -> dict[str, str | None]:
        return {name: topic.id for name, topic in self.topics.items()}

    def is_outdated(self, topics: Topics, found: Mapping[str, Topic]) -> bool:
        written = [name for name in topics if name not in topics.inputs]
        return any(
            [name not in found or found[name].id != self.topics[name].id for name in written]
        )


async def prepare(
    admin: Any, topics: Topics, settings: GroupSettings, inputs_too: bool
) -> TopicLayout:
    """Check what exists, create the rest, and check again: another instance may be faster."""
    layout = await inspect(admin, topics, settings)
    wanted = [name for name in topics if inputs_too or name not in topics.inputs]
    if missing := [name for name in wanted if name not in layout.topics]:
        await create(admin, topics, missing, layout.partitions, settings.replication_factor)
        layout = await inspect(admin, topics, settings)
    if missing := [name for name in wanted if name not in layout.topics]:
        raise errors.UnknownTopicOrPartitionError(min(missing))
    return layout


async def create(
    admin: Any, topics: Topics, names: list[str], partitions: int, replicas: int | None
) -> None:
    """With three replicas if the cluster has the brokers, though some of those may be down now."""
    for role, name in topics._asdict().items():
        choices = [replicas] if replicas else list(range(REPLICAS, 0, -1))
        while name in names:
            count = choices.pop(0)
            config = _CREATED[role] | ({"min.insync.replicas": "2"} if count >= REPLICAS else {})
            code, text = await _create_one(
                admin, NewTopic(name, partitions, count, topic_configs=config), role
            )
            if code == errors.InvalidReplicationFactorError.errno and choices:
                continue
            if code != errors.TopicAlreadyExistsError.errno:
                raise_for(code, f"cannot create topic {name}", text)
            break
    async with deadline():
        while len((await describe(admin, names)).topics) < len(names):
            await asyncio.sleep(0.05)


async def _create_one(admin: Any, topic: Any, role: str) -> tuple[int, str | None]:
    """Settings that the broker refuses are left out, unless the guarantees need them."""

    async def attempt(config: dict[str, str], only_ask: bool = False) -> tuple[int, str | None]:
        shape = topic.name, topic.num_partitions, topic.replication_factor
        async with deadline():
            answer = await admin.create_topics(
                [NewTopic(*shape, topic_configs=config)], None, only_ask
            )
        ((_, code, *text),) = answer.topic_errors
        return code, next(iter(text), None)

    wanted, config = topic.topic_configs, dict(_REQUIRED.get(role, {}))
    outcome = await attempt(wanted)
    if outcome[0] not in _REFUSALS or (outcome := await attempt(config, True))[0] in _REFUSALS:
        return outcome
    for key in wanted.keys() - config.keys():
        code, text = await attempt(config | {key: wanted[key]}, True)
        if code in _REFUSALS:
            log.warning(
                "the broker refuses %s=%s for %s, so it is left out: %s",
                key,
                wanted[key],
                topic.name,
                text,
            )
        else:
            config[key] = wanted[key]
    return await attempt(config)


async def is_compacted(admin: Any, name: str) -> bool:
    """False also if we may not ask."""
    with suppress(SetupError):
        return "compact" in (await _configs(admin, [name]))[name]["cleanup.policy"]
    return False


async def inspect(admin: Any, topics: Topics, settings: GroupSettings) -> TopicLayout:
    """The topics that exist. Raises `SetupError` if one is unfit."""
    found = (await describe(admin, topics)).topics
    counts = {name: topic.partitions for name, topic in found.items()}
    keyed = {name: counts[name] for name in (topics.state, topics.internal) if name in counts}
    partitions = settings.partitions or next(iter(keyed.values()), DEFAULT_PARTITIONS)
    for name, count in keyed.items():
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
    return TopicLayout(partitions, found, sizes)


async def _configs(admin: Any, names: list[str]) -> dict[str, dict[str, str]]:
    async with deadline():
        resources = [ConfigResource(ConfigResourceType.TOPIC, name) for name in names]
        responses = await admin.describe_configs(resources)
    configs = {}
    for response in responses:
        for code, text, _, name, entries in response.resources:
            raise_for(code, f"cannot read the settings of topic {name}", text)
            configs[name] = {entry[0]: entry[1] for entry in entries}
    return configs
