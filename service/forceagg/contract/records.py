"""Records as they are read from a topic or a file, and as they are written to a topic."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from forceagg.contract.errors import InputError
from forceagg.contract.inputs import InputSpec

Headers = Sequence[tuple[str, bytes | None]]
TopicPartition = tuple[str, int]
Offsets = dict[TopicPartition, int]


class SplitMessage(NamedTuple):
    """One message that was taken out of a record. It is not unwrapped or split again."""

    fields: dict[str, Any]


class InRecord(NamedTuple):
    topic: str
    partition: int
    offset: float
    """Whole, unless this is one message out of a record of several. See `Version.offset`."""
    timestamp: int | None
    """In milliseconds."""
    key: bytes | None
    value: bytes | None
    headers: Headers
    row: dict[str, Any] | SplitMessage | InputError | None = None
    """In place of `value`: a table's row, or the reason why it could not be read."""
    spec: InputSpec | None = None
    """How to read it. By default its topic or its headers say."""


class OutRecord(NamedTuple):
    key: bytes | None
    value: bytes | None
    headers: Headers = ()


def size_of(key: bytes | None, value: bytes | None, headers: Headers) -> int:
    size = len(key or b"") + len(value or b"")
    for name, content in headers:
        size += len(name.encode()) + len(content or b"") + 2
    return size
