"""Describe topics with their ids, which takes a version of the request that aiokafka lacks."""

from collections.abc import Iterable
from io import BytesIO
from typing import Any, NamedTuple

from aiokafka import errors
from aiokafka.protocol import metadata, types
from aiokafka.protocol.api import RequestStruct, Response

from forceagg.contract.errors import SetupError
from forceagg.kafka.client import failover as silence
from forceagg.kafka.client import patches as repairs
from forceagg.kafka.client.connection import deadline


class Topic(NamedTuple):
    id: str | None
    """It differs for a topic made anew. None from a broker older than 2.8."""
    partitions: int
    replicas: int


class Description(NamedTuple):
    brokers: int
    topics: dict[str, Topic]
    """Those that exist."""


class _Uuid:
    @staticmethod
    def encode(_: object) -> bytes:
        return bytes(16)

    @staticmethod
    def decode(data: BytesIO) -> str | None:
        value = data.read(16)
        return value.hex() if any(value) else None


_TEXT, _NODES = types.CompactString("utf-8"), types.CompactArray(types.Int32)
_TAGS = "tags", types.TaggedFields


class _Response10(Response):  # type: ignore[misc]
    API_KEY, API_VERSION = 3, 10
    _PARTITION = (
        *(("error_code", types.Int16), ("partition", types.Int32), ("leader", types.Int32)),
        *(
            ("epoch", types.Int32),
            ("replicas", _NODES),
            ("isr", _NODES),
            ("offline", _NODES),
            _TAGS,
        ),
    )
    _TOPIC = (
        *(
            ("error_code", types.Int16),
            ("topic", _TEXT),
            ("id", _Uuid),
            ("internal", types.Boolean),
        ),
        *(("partitions", types.CompactArray(*_PARTITION)), ("operations", types.Int32), _TAGS),
    )
    _BROKER = (
        ("node_id", types.Int32),
        ("host", _TEXT),
        ("port", types.Int32),
        ("rack", _TEXT),
        _TAGS,
    )
    SCHEMA = types.Schema(
        ("throttle_time_ms", types.Int32),
        ("brokers", types.CompactArray(*_BROKER)),
        ("cluster_id", _TEXT),
        ("controller_id", types.Int32),
        ("topics", types.CompactArray(*_TOPIC)),
        ("operations", types.Int32),
        _TAGS,
    )


class _Request10(RequestStruct):  # type: ignore[misc]
    API_KEY, API_VERSION, FLEXIBLE_VERSION, RESPONSE_TYPE = 3, 10, True, _Response10
    SCHEMA = types.Schema(
        ("topics", types.CompactArray(("id", _Uuid), ("name", _TEXT), _TAGS)),
        ("allow_auto_topic_creation", types.Boolean),
        ("cluster_operations", types.Boolean),
        ("topic_operations", types.Boolean),
        _TAGS,
    )


class _Request(NamedTuple):
    names: list[str]

    def prepare(self, versions: dict[int, tuple[int, int]]) -> Any:
        oldest, newest = versions[_Request10.API_KEY]
        if oldest <= _Request10.API_VERSION <= newest:
            return _Request10([(None, name, {}) for name in self.names], False, False, False, {})
        return metadata.MetadataRequest(self.names, False).prepare(versions)


async def describe(admin: Any, names: Iterable[str]) -> Description:
    async with deadline():
        answer = (
            await silence.ask_any(repairs.client_of(admin), _Request(list(names)))
        ).to_object()
    brokers = [(broker["host"], broker["port"]) for broker in answer["brokers"]]
    if not brokers:
        raise errors.BrokerNotAvailableError("the cluster lists no broker yet")
    silence.note_brokers(answer.get("cluster_id"), brokers)
    topics = {}
    for topic in answer["topics"]:
        if topic["error_code"] != errors.UnknownTopicOrPartitionError.errno:
            raise_for(topic["error_code"], f"cannot describe topic {topic['topic']}")
            replicas = [len(partition["replicas"]) for partition in topic["partitions"]]
            topics[topic["topic"]] = Topic(topic.get("id"), len(replicas), min(replicas, default=0))
    return Description(len(brokers), topics)


def raise_for(code: int, what: str, text: str | None = None) -> None:
    """The admin client returns error codes, and does not raise them."""
    kind = errors.for_code(code)
    if kind is errors.NoError:
        return
    if kind.retriable:
        raise kind(what)
    if "Authorization" in kind.__name__:
        raise SetupError(f"{what}: not authorised. Grant the ACLs in docs/operations.md")
    raise SetupError(f"{what}: {text or kind.__name__}")
