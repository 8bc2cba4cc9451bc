"""A message as it came in, and its copy on the dead-letter topic."""

from collections.abc import Sequence
from typing import NamedTuple

from forceagg.contract.errors import InputError
from forceagg.contract.text import printable

Headers = Sequence[tuple[str, bytes | None]]
OutRecord = tuple[bytes | None, bytes | None, Headers]
"""The key, value and headers of a record to be sent."""

_ENVELOPE = 200
"""Bytes that a batch of one record adds."""
_MAX_BYTES = 1_000_000
_SAMPLE_BYTES = 64 << 10


class InRecord(NamedTuple):
    """What every consumer returns."""

    topic: str
    partition: int
    offset: int
    timestamp: int | None
    key: bytes | None
    value: bytes | None
    headers: Headers


def size_of(key: bytes | None, value: bytes | None, headers: Headers) -> int:
    size = len(key or b"") + len(value or b"")
    for name, content in headers:
        size += len(name.encode()) + len(content or b"") + 2
    return size


def dead_letter(message: InRecord, error: InputError, max_bytes: int) -> OutRecord:
    """The whole message if it fits in `max_bytes`; else the start of its key and value."""
    added = [
        ("forceagg.error", printable(str(error))[:500].encode()),
        ("forceagg.topic", message.topic.encode()),
        ("forceagg.partition", b"%d" % message.partition),
        ("forceagg.offset", b"%d" % message.offset),
    ]
    key, value = message.key, message.value
    size = size_of(key, value, message.headers)
    # Compression can add a little to what does not compress.
    room = min(max_bytes, _MAX_BYTES) * 99 // 100 - _ENVELOPE - size_of(None, None, added)
    if size <= room:
        return key, value, [*message.headers, *added]
    each = max(0, min(room // 2, _SAMPLE_BYTES))
    added.append(("forceagg.truncated", b"%d" % size))
    return key and key[:each], value and value[:each], added
