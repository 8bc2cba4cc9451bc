"""The admin requests that the service needs. aiokafka returns their error codes unraised."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import aiokafka
from aiokafka import errors
from aiokafka.admin import NewTopic, RecordsToDelete
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType
from aiokafka.coordinator.protocol import ConsumerProtocolMemberMetadata
from aiokafka.protocol.group import HeartbeatRequest
from aiokafka.protocol.transaction import EndTxnRequest

from forceagg.contract.errors import SetupError
from forceagg.contract.records import Offsets, TopicPartition
from forceagg.kafka.client import failover, patches
from forceagg.kafka.client.errors import deadline
from forceagg.kafka.client.metadata_request import MetadataRequest

NOT_AUTHORISED = "not authorised. Grant the ACLs"
_OPERATION_BITS = {"Read": 3, "Write": 4, "Delete": 6, "DescribeConfigs": 10}
_CONFIG_ERRORS = (
    errors.PolicyViolationError,
    errors.InvalidConfigurationError,
    errors.InvalidRequestError,
)


class Topic(NamedTuple):
    id: str | None
    """A recreated topic has a new id. None from a broker older than 2.8."""
    partitions: int
    replicas: int


class Description(NamedTuple):
    brokers: int
    topics: dict[str, Topic]
    """The topics that exist, among those asked for."""


class Access(NamedTuple):
    exists: bool
    """True also if we may not know."""
    operations: set[str]


class Answer(NamedTuple):
    """A broker's error code for one topic, and its text."""

    code: int
    text: str | None = None

    @property
    def refuses_config(self) -> bool:
        return errors.for_code(self.code) in _CONFIG_ERRORS

    @property
    def refuses_replicas(self) -> bool:
        return errors.for_code(self.code) is errors.InvalidReplicationFactorError

    def check(self, what: str) -> None:
        """Raise one of `KAFKA_ERRORS` if a retry may help, or else `SetupError`."""
        kind = errors.for_code(self.code)
        if kind in (errors.NoError, errors.TopicAlreadyExistsError):
            return
        if kind.retriable:
            raise kind(what)
        if "Authorization" in kind.__name__:
            raise SetupError(f"{what}: {NOT_AUTHORISED} in docs/operations.md")
        raise SetupError(f"{what}: {self.text or kind.__name__}")


class Admin:
    """Every method has a deadline, and may raise `KAFKA_ERRORS` or `SetupError`."""

    def __init__(self, client: Any) -> None:
        self._client = client

    async def describe(self, names: Iterable[str]) -> Description:
        answer = await self._ask(MetadataRequest(list(names)))
        brokers = [(broker["host"], broker["port"]) for broker in answer["brokers"]]
        if not brokers:
            raise errors.BrokerNotAvailableError("the cluster lists no broker yet")
        failover.note_brokers(answer.get("cluster_id"), brokers)
        topics = {}
        for topic in answer["topics"]:
            if topic["error_code"] != errors.UnknownTopicOrPartitionError.errno:
                Answer(topic["error_code"]).check(f"cannot describe topic {topic['topic']}")
                replicas = [len(partition["replicas"]) for partition in topic["partitions"]]
                fewest = min(replicas, default=0)
                topics[topic["topic"]] = Topic(topic.get("id"), len(replicas), fewest)
        return Description(len(brokers), topics)

    async def access(self, names: Iterable[str]) -> dict[str, Access]:
        """A broker that does not say is taken to allow everything."""
        found = {}
        for topic in (await self._ask(MetadataRequest(list(names), True)))["topics"]:
            code, bits = topic["error_code"], topic.get("operations", 0)
            allowed = {name for name, at in _OPERATION_BITS.items() if bits <= 0 or bits >> at & 1}
            if code == errors.TopicAuthorizationFailedError.errno:
                allowed = set()
            exists = code != errors.UnknownTopicOrPartitionError.errno
            found[topic["topic"]] = Access(exists, allowed)
        return found

    async def may_create(self, name: str) -> bool:
        answer = await self.create_topic(name, 1, 1, {}, dry_run=True)
        return "Authorization" not in errors.for_code(answer.code).__name__

    async def may_join(self, group: str) -> bool:
        """The broker checks the ACL first, and then refuses this heartbeat of no member."""
        answer = await self._ask(HeartbeatRequest(group, -1, "forceagg-check"))
        return bool(answer["error_code"] != errors.GroupAuthorizationFailedError.errno)

    async def may_transact(self, transactional_id: str) -> bool:
        """Likewise with an abort by no producer. Opening a producer would fence the live one."""
        answer = await self._ask(EndTxnRequest(transactional_id, 2**62, 0, False))
        return bool(answer["error_code"] != errors.TransactionalIdAuthorizationFailed.errno)

    async def _ask(self, request: object) -> Any:
        async with deadline():
            return (await failover.ask_any(patches.client_of(self._client), request)).to_object()

    async def create_topic(
        self, name: str, partitions: int, replicas: int, config: Mapping[str, str], dry_run: bool
    ) -> Answer:
        topic = NewTopic(name, partitions, replicas, topic_configs=dict(config))
        async with deadline():
            response = await self._client.create_topics([topic], None, dry_run)
        ((_, *answer),) = response.topic_errors
        return Answer(*answer)

    async def configs(self, names: Iterable[str]) -> dict[str, dict[str, str]]:
        resources = [ConfigResource(ConfigResourceType.TOPIC, name) for name in names]
        async with deadline():
            responses = await self._client.describe_configs(resources)
        configs = {}
        for response in responses:
            for code, text, _, name, entries in response.resources:
                Answer(code, text).check(f"cannot read the settings of topic {name}")
                configs[name] = {entry[0]: entry[1] for entry in entries if entry[1] is not None}
        return configs

    async def delete_records(self, before: Offsets) -> None:
        ends = {aiokafka.TopicPartition(*at): RecordsToDelete(end) for at, end in before.items()}
        async with deadline():
            await self._client.delete_records(ends)

    async def group_members(self, group: str) -> list[bytes] | None:
        """Each member's user data, which is empty during a rebalance. None if there is no group."""
        async with deadline():
            (response,) = await self._client.describe_consumer_groups([group])
        code, _, state, _, _, members, *_ = response.groups[0]
        Answer(code).check(f"cannot describe group {group}")
        if state == "Dead":
            return None
        found = [member[3] for member in members]
        return [
            one and (ConsumerProtocolMemberMetadata.decode(one).user_data or b"") for one in found
        ]

    async def group_offsets(self, group: str) -> Offsets:
        async with deadline():
            found = await self._client.list_consumer_group_offsets(group)
        return {
            (at.topic, at.partition): one.offset for at, one in found.items() if one.offset >= 0
        }

    async def offset_metadata(self, group: str, sources: Iterable[TopicPartition]) -> list[str]:
        """The metadata of each offset that the group has committed on these partitions."""
        partitions = [aiokafka.TopicPartition(*source) for source in sources]
        async with deadline():
            found = await self._client.list_consumer_group_offsets(group, partitions=partitions)
        return [committed.metadata for committed in found.values() if committed.offset >= 0]
