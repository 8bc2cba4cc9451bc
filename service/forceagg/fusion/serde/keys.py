"""Keys, and the partition that an id belongs to.

A key is a JSON array: the state format that introduced its kind, the kind, then its identity.
"""

from typing import Any
from zlib import crc32

import orjson

from forceagg.contract.errors import quoted

_FORMAT_OF = dict.fromkeys(("position", "move", "station", "sighting", "writer"), 2) | {
    "object": 3,
    "mapped": 3,
    "prior": 3,
    "check": 3,
    "setting": 3,
}
"""All other kinds are of format 1."""
MALFORMED = (LookupError, TypeError, ValueError)
"""What unpacking raises for a value of the wrong shape."""


class StateFormatError(Exception):
    """A stored record is of a format that this release does not know."""

    def __init__(self, key: bytes | None) -> None:
        super().__init__(f"the record with key {quoted(key)} is not of state format 1, 2 or 3")


def owner_of(identifier: str, partitions: int) -> int:
    """The partition of an object or a cluster. Stored state depends on this never changing."""
    return crc32(identifier.encode()) % partitions


def pack(*values: object) -> bytes:
    """A JSON array. It is copied, because orjson's own buffer takes kilobytes at the least."""
    return memoryview(orjson.dumps(values, default=tuple)).tobytes()


def key(kind: str, *identity: object) -> bytes:
    return memoryview(orjson.dumps((_FORMAT_OF.get(kind, 1), kind, *identity))).tobytes()


def parse_key(data: bytes | None) -> tuple[str, list[Any]]:
    """The kind and the identity. Raises `StateFormatError`."""
    try:
        state_format, kind, *identity = orjson.loads(data or b"")
        if state_format == _FORMAT_OF.get(kind, 1):
            return kind, identity
    except MALFORMED:
        pass
    raise StateFormatError(data)
