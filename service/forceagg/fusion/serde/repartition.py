"""Events as (key, value). A member's record, and a move's, is the same in transit and stored."""

from functools import lru_cache
from sys import intern
from typing import Any

import orjson

from forceagg.catalogue.model import Catalogue
from forceagg.contract.events import (
    Assignment,
    MembershipSnapshot,
    Position,
    PositionUpdate,
    SensorPosition,
    Version,
)
from forceagg.engine.evidence.bitsets import bitset, elements
from forceagg.engine.evidence.masses import IGNORANCE, NO_EVIDENCE, Evidence, Focal
from forceagg.fusion.events import (
    AssignmentDropped,
    Event,
    MemberMoved,
    MemberRemoved,
    MemberUpdated,
    TimedPosition,
)
from forceagg.fusion.serde.changelog import key, pack, unpack_fix

_PLAIN_EVENTS: dict[str, Any] = {
    "assign": Assignment,
    "release": AssignmentDropped,
    "list": MembershipSnapshot,
    "depart": MemberRemoved,
    "sighting": PositionUpdate,
}
_KIND_OF = {event: kind for kind, event in _PLAIN_EVENTS.items()}


def encode_move(move: MemberMoved) -> tuple[bytes, bytes]:
    seat = move.level, move.cluster_id, move.object_level, move.object_id
    place = move.place and (*move.place.position, move.place.time)
    return key("move", *seat), pack(place, move.cause)


class EventCodec:
    def __init__(self, catalogue: Catalogue) -> None:
        self._catalogue = catalogue
        self._pack_focals = lru_cache(maxsize=4096)(self._pack_focals_afresh)
        self._unpack_focals = lru_cache(maxsize=4096)(self._unpack_focals_afresh)

    def encode(self, event: Event) -> tuple[bytes, bytes]:
        if isinstance(event, MemberUpdated):
            seat = event.level, event.cluster_id, event.object_level, event.object_id
            focals, *numbers = event.evidence
            about = tuple(event.version), event.time, event.cause, event.reports
            return key("member", *seat), pack(*about, *self._pack_focals(focals), *numbers)
        if isinstance(event, MemberMoved):
            return encode_move(event)
        if isinstance(event, SensorPosition):
            return key("station", event.node), pack(event.time, event.position)
        level, subject, *fields = event
        return key(_KIND_OF[type(event)], level, subject), pack(*fields)

    def decode(self, kind: str, identity: list[Any], value: bytes) -> Event:
        fields = orjson.loads(value)
        if kind == "member":
            return self.member(identity, fields)
        if kind == "move":
            return self.move(identity, fields)
        if kind == "station":
            (node,), (time, position) = identity, fields
            return SensorPosition(node, time, Position(*position))
        event: Assignment | AssignmentDropped | MembershipSnapshot | MemberRemoved | PositionUpdate
        event = _PLAIN_EVENTS[kind](*identity, *fields)
        if isinstance(event, PositionUpdate):
            return event._replace(fix=unpack_fix(list(event.fix)))
        return (
            event
            if isinstance(event, MemberRemoved)
            else event._replace(version=Version(*event.version))
        )

    def move(self, identity: list[Any], fields: list[Any]) -> MemberMoved:
        (level, cluster_id, object_level, object_id), (place, cause) = identity, fields
        if place is not None:
            lat, lon, time = place
            place = TimedPosition(Position(lat, lon), time)
        return MemberMoved(level, cluster_id, object_level, object_id, place, cause)

    def member(self, identity: list[Any], fields: list[Any]) -> MemberUpdated:
        level, cluster_id, object_level, object_id = identity
        version, time, cause, reports, names, shape, masses, conflict, largest_count = fields
        focals, order = self._unpack_focals(level, object_level, shape, *names)
        evidence = NO_EVIDENCE
        if focals:
            masses = [masses[position] for position in order] if order else masses
            evidence = Evidence(focals, tuple(masses), conflict, largest_count)
        seat = intern(level), cluster_id, intern(object_level), object_id
        return MemberUpdated(*seat, Version(*version), time, cause, reports, evidence)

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
