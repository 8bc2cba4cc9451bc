"""Keys, and the values of the records that are no events.

A key is a JSON array: the format that brought in its kind, the kind, then its identity. Types
are stored by name, so a changed catalogue can still read them. Count sets are hexadecimal bitsets.
"""

from functools import lru_cache
from sys import intern
from typing import Any, NamedTuple

import orjson

from forceagg.contract.errors import quoted
from forceagg.contract.events import Bearing, Fix, Position, Proposition, Report, Version
from forceagg.fusion.events import UnitReport

KINDS_OF_FORMAT_2 = frozenset(("position", "move", "station", "sighting", "writer"))


class StateFormatError(Exception):
    """A stored record is of a format that this release does not know."""

    def __init__(self, key: bytes | None) -> None:
        super().__init__(f"the record with key {quoted(key)} is not of state format 1 or 2")


def pack(*values: object) -> bytes:
    """A JSON array. It is copied, because orjson's own buffer takes kilobytes at the least."""
    return memoryview(orjson.dumps(values, default=tuple)).tobytes()


def key(kind: str, *identity: object) -> bytes:
    return pack(2 if kind in KINDS_OF_FORMAT_2 else 1, kind, *identity)


def report_key(*identity: object) -> bytes:
    """`key` for the commonest kind, but quicker."""
    return bytes(memoryview(orjson.dumps((1, "report", *identity))))


def parse_key(data: bytes | None) -> tuple[str, list[Any]]:
    """The kind, and the identity."""
    try:
        version, kind, *identity = orjson.loads(data or b"")
        if version == (2 if kind in KINDS_OF_FORMAT_2 else 1):
            return kind, identity
    except (TypeError, ValueError):
        pass
    raise StateFormatError(data)


def pack_report(report: Report) -> bytes:
    stored = None
    if report.propositions is not None:
        stored = [
            (_hexadecimal(counts), names, mass) for counts, names, mass in report.propositions
        ]
    return bytes(
        memoryview(orjson.dumps((report.version[:], report.source, report.reliability, stored)))
    )


_hexadecimal = lru_cache(maxsize=256)("{:x}".format)


def unpack_stamp(value: bytes) -> Version:
    version, *_ = orjson.loads(value)
    return Version(*version)


def unpack_opinion(value: bytes) -> tuple[list[Proposition] | None, str | None, float]:
    """A report's claims, source and reliability."""
    _, source, reliability, propositions = orjson.loads(value)
    propositions = propositions and [
        (int(counts, 16), names, mass) for counts, names, mass in propositions
    ]
    return propositions, source, reliability


def unpack_fix(stored: list[Any]) -> Fix:
    time, arrival, dated, relative, place = stored
    return Fix(time, arrival, dated, relative, Bearing(*place) if relative else Position(*place))


class Published(NamedTuple):
    """What a cluster's last record was."""

    level_name: str
    version: int
    status: str
    digest: str
    """Blank if the record must be published again."""
    unit: UnitReport


def pack_published(published: Published) -> bytes:
    """One belief is stored as format 1 has it. Several are single templates, and follow it."""
    level_name, version, status, digest, (beliefs, time) = published
    if len(beliefs) == 1:
        return pack(level_name, version, status, digest, *beliefs[0], time)
    shares = [(template, mass) for (template,), mass in beliefs]
    return pack(level_name, version, status, digest, (), 0, time, shares)


def unpack_published(value: bytes) -> Published:
    level_name, version, status, digest, templates, mass, time, *more = orjson.loads(value)
    beliefs = [(tuple(templates), mass)]
    if more:
        (shares,) = more
        beliefs = [((intern(template),), share) for template, share in shares]
    unit = UnitReport(tuple(beliefs), time)
    return Published(intern(level_name), version, intern(status), digest, unit)
