"""Version 10 of the Metadata request, which gives topic ids. aiokafka lacks it."""

from io import BytesIO
from typing import Any, NamedTuple

from aiokafka.protocol import metadata, types
from aiokafka.protocol.api import RequestStruct, Response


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


class MetadataRequest(NamedTuple):
    """Falls back to aiokafka's own request if the broker does not take version 10."""

    names: list[str]
    with_operations: bool = False
    """Ask which operations the ACLs allow on each topic."""

    def prepare(self, versions: dict[int, tuple[int, int]]) -> Any:
        oldest, newest = versions[_Request10.API_KEY]
        if oldest <= _Request10.API_VERSION <= newest:
            topics: list[Any] = [(None, name, {}) for name in self.names]
            return _Request10(topics, False, False, self.with_operations, {})
        return metadata.MetadataRequest(self.names, False).prepare(versions)
