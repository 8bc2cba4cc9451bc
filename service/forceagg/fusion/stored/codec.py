"""The format of stored state, and of events between partitions. docs/state.md describes it.

A key is a JSON array: the format's version, the kind of record, then its identity. Types are
stored by name, so a changed catalogue can still read them. Count sets are hexadecimal bitsets.
"""

from functools import lru_cache, partial
from sys import intern
from typing import Any

import orjson

from forceagg.catalogue.model import Catalogue
from forceagg.contract.errors import quoted
from forceagg.contract.events import Assignment, Claim, Report, Roster, Stamp
from forceagg.engine.evidence.bitsets import bitset, elements
from forceagg.engine.evidence.masses import IGNORANCE, NO_EVIDENCE, Evidence, Focal
from forceagg.fusion.events import Departure, Event, Member, Release

FORMAT = 1

_PLAIN_EVENTS: dict[str, Any] = {
    "assign": Assignment,
    "release": Release,
    "list": Roster,
    "depart": Departure,
}
_KIND_OF = {event: kind for kind, event in _PLAIN_EVENTS.items()}


class StateFormatError(Exception):
    """A stored record is of a format that this release does not know."""

    def __init__(self, key: bytes | None) -> None:
        super().__init__(f"the record with key {quoted(key)} is not of state format {FORMAT}")


def pack(*values: object) -> bytes:
    """A JSON array. It is copied, because orjson's own buffer takes kilobytes at the least."""
    return memoryview(orjson.dumps(values, default=tuple)).tobytes()


key = partial(pack, FORMAT)


def parse_key(data: bytes | None) -> list[Any]:
    """The kind, then the identity."""
    try:
        parts = orjson.loads(data or b"")
    except orjson.JSONDecodeError:
        parts = None
    if not isinstance(parts, list) or len(parts) < 2 or parts[0] != FORMAT:
        raise StateFormatError(data)
    return parts[1:]


def pack_report(report: Report) -> bytes:
    claims = None
    if report.claims is not None:
        claims = [(f"{counts:x}", names, mass) for counts, names, mass in report.claims]
    return pack(tuple(report.stamp), report.source, report.reliability, claims)


def unpack_report(level: str, object_id: str, report_id: str, value: bytes) -> Report:
    stamp, source, reliability, claims = orjson.loads(value)
    claims = claims and _unpack_claims(claims)
    return Report(level, object_id, report_id, Stamp(*stamp), source, reliability, claims)


def unpack_opinion(value: bytes) -> tuple[list[Claim], str | None, float]:
    """The claims, source and reliability of a report that is not retracted."""
    _, source, reliability, claims = orjson.loads(value)
    return _unpack_claims(claims), source, reliability


def _unpack_claims(stored: list[Any]) -> list[Claim]:
    return [(int(counts, 16), names, mass) for counts, names, mass in stored]


class EventCodec:
    """Events as (key, value). A member's record is the same in transit and in the state."""

    def __init__(self, catalogue: Catalogue) -> None:
        self._catalogue = catalogue
        self._pack_focals = lru_cache(maxsize=4096)(self._pack_focals_afresh)
        self._unpack_focals = lru_cache(maxsize=4096)(self._unpack_focals_afresh)

    def encode(self, event: Event) -> tuple[bytes, bytes]:
        if not isinstance(event, Member):
            return key(_KIND_OF[type(event)], *event[:2]), pack(*event[2:])
        focals, *numbers = event.evidence
        value = (tuple(event.stamp), *event[5:8], *self._pack_focals(focals), *numbers)
        return key("member", *event[:4]), pack(*value)

    def decode(self, parts: list[Any], value: bytes) -> Event:
        fields = orjson.loads(value)
        if parts[0] == "member":
            return self._member(parts, fields)
        event: Event = _PLAIN_EVENTS[parts[0]](*parts[1:], *fields)
        if isinstance(event, Departure):
            return event
        return event._replace(stamp=Stamp(*event.stamp))

    def _member(self, parts: list[Any], fields: list[Any]) -> Member:
        _, level, cluster_id, object_level, object_id = parts
        stamp, time, cause, reports, names, shape, masses, conflict, largest_count = fields
        focals, order = self._unpack_focals(level, object_level, shape, *names)
        evidence = NO_EVIDENCE
        if focals:
            masses = [masses[position] for position in order] if order else masses
            evidence = Evidence(focals, tuple(masses), conflict, largest_count)
        identity = intern(level), cluster_id, intern(object_level), object_id
        return Member(*identity, Stamp(*stamp), time, cause, reports, evidence)

    def _pack_focals_afresh(self, focals: tuple[Focal, ...]) -> tuple[list[str], str]:
        """The names in use, and `counts:types` for each focal element with bits into those."""
        used = sorted({bit for _, types in focals if types > 0 for bit in elements(types)})
        local = {bit: position for position, bit in enumerate(used)}
        shape = " ".join(
            f"{counts:x}:{bitset(local[bit] for bit in elements(types)):x}" if counts > 0 else "*"
            for counts, types in focals
        )
        return [self._catalogue.names[bit] for bit in used], shape

    def _unpack_focals_afresh(
        self, level: str, object_level: str, shape: str, *names: str
    ) -> tuple[tuple[Focal, ...], list[int] | None]:
        """The sorted focal elements, and their stored positions if those differ.

        No elements if the catalogue has changed under them. The member then counts as ignorance
        until its object sends it again.
        """
        home, host = self._catalogue.by_key.get(object_level), self._catalogue.by_key.get(level)
        if home is None or host is None or home.rank >= host.rank:
            return (), None
        focals = []
        for text in shape.split():
            if text == "*":
                focals.append(IGNORANCE)
                continue
            counts, types = (int(part, 16) for part in text.split(":"))
            types = self._catalogue.types_of((names[bit] for bit in elements(types)), home)
            if not types or (counts, types) in focals:
                return (), None
            focals.append((counts, types))
        order = sorted(range(len(focals)), key=focals.__getitem__)
        return tuple(sorted(focals)), None if order == sorted(order) else order
