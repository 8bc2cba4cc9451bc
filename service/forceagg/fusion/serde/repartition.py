"""The records of the internal topic: events, and input that is forwarded to its object's owner.

A member's record, and a move's, is the same here as in the changelog.
"""

from typing import Any

import orjson

from forceagg.contract.events import (
    Assignment,
    MembershipSnapshot,
    PositionUpdate,
    SensorPosition,
    SensorSetting,
    Version,
)
from forceagg.contract.inputs import InputSpec
from forceagg.contract.records import InRecord, OutRecord
from forceagg.formats.mapping.inputs import spec_from_text
from forceagg.fusion.events import (
    AssignmentDropped,
    Event,
    MemberChecked,
    MemberMoved,
    MemberRemoved,
    MemberUpdated,
    PriorUpdated,
)
from forceagg.fusion.serde import changelog
from forceagg.fusion.serde.changelog import ChangelogCodec
from forceagg.fusion.serde.keys import MALFORMED, StateFormatError, key, pack, parse_key

_PLAIN_EVENTS: dict[str, Any] = {
    "assign": Assignment,
    "release": AssignmentDropped,
    "list": MembershipSnapshot,
    "depart": MemberRemoved,
    "sighting": PositionUpdate,
    "prior": PriorUpdated,
    "check": MemberChecked,
}
"""These are stored as their fields, in order: two in the key, and the rest in the value."""
_KIND_OF = {event: kind for kind, event in _PLAIN_EVENTS.items()}


def encode(event: Event, codec: ChangelogCodec) -> OutRecord:
    if isinstance(event, MemberUpdated):
        return OutRecord(*codec.member_record(event))
    if isinstance(event, MemberMoved):
        return OutRecord(*changelog.move_record(event))
    if isinstance(event, SensorPosition):
        return OutRecord(key("station", event.node), pack(event.time, event.position))
    if isinstance(event, SensorSetting):
        return OutRecord(key("setting", event.node, event.name), pack(event.time, event.value))
    level, receiver, *fields = event
    if isinstance(event, MembershipSnapshot) and event.probability is None:
        fields.pop()  # As format 1 has it.
    return OutRecord(key(_KIND_OF[type(event)], level, receiver), pack(*fields))


def forwarded(record: InRecord, spec: InputSpec | None = None) -> OutRecord:
    """An input record with its key, headers and origin, which its dead letter would need.

    Its mapping goes with it, because the owner may not list that input yet, or any longer.
    """
    place = record.topic, record.partition, record.offset, record.timestamp
    origin = key("report", *place) if spec is None else key("mapped", *place, spec.text)
    return OutRecord(origin, record.value, [("key", record.key), *record.headers])


def decode(record: InRecord, codec: ChangelogCodec) -> Event | InRecord:
    """An event, or a forwarded input record. Raises `StateFormatError`."""
    kind, ids = parse_key(record.key)
    try:
        if kind in ("report", "mapped"):
            topic, partition, offset, timestamp, *mapping = ids
            spec = spec_from_text(*mapping) if mapping else None
            (_, own_key), *headers = record.headers
            return InRecord(
                topic, partition, offset, timestamp, own_key, record.value, headers, None, spec
            )
        return _event(kind, ids, orjson.loads(record.value or b""), codec)
    except MALFORMED as error:
        raise StateFormatError(record.key) from error


def _event(kind: str, ids: list[Any], fields: list[Any], codec: ChangelogCodec) -> Event:
    if kind == "member":
        return codec.member(ids, fields)
    if kind == "move":
        return changelog.unpack_move(ids, fields)
    if kind == "station":
        time, position = fields
        return SensorPosition(ids[0], time, changelog.unpack_node_place(position))
    if kind == "setting":
        (node, name), (time, value) = ids, fields
        return SensorSetting(node, time, name, value)
    event: Event = _PLAIN_EVENTS[kind](*ids, *fields)
    if isinstance(event, PositionUpdate):
        return event._replace(fix=changelog.unpack_fix(list(event.fix)))
    if isinstance(event, PriorUpdated):
        return event._replace(prior=changelog.unpack_prior(list(event.prior)))
    if isinstance(event, Assignment | AssignmentDropped | MembershipSnapshot):
        return event._replace(version=Version(*event.version))
    return event
