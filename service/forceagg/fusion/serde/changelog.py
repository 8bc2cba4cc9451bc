"""The records of the state topic that are about a whole partition, or a SAPIENT node.

Each `*_record` function gives the key and the value, which is None to delete.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import orjson

from forceagg.contract.events import Identity
from forceagg.contract.records import InRecord, Offsets, OutRecord
from forceagg.fusion.objects.sensors import History, Track
from forceagg.fusion.serde.event_order import EventOrder
from forceagg.fusion.serde.keys import MALFORMED, StateFormatError, key, pack, to_json

LAYOUT_KEY = key("layout")
"""The first record of each partition: how many partitions the ids were spread over."""
OFFSETS_KEY = key("offsets")
"""How far each input has been read. Unlike a group's offsets, the broker never forgets these."""
WRITER_KEY = key("writer")
"""The transactional id that may write to the partition, and that a new owner must fence."""
_EVENTS_HEADER = "events"
_ORIGINS_HEADER = "origins"

Record = tuple[bytes, bytes | None]


class TrackEntry(NamedTuple):
    node: str
    track: Track


class SettingEntry(NamedTuple):
    node: str
    name: str
    history: History


class OnTopicEntry(NamedTuple):
    identity: Identity
    level_name: str


class RetiredVersion(NamedTuple):
    version: int


class Basis(NamedTuple):
    settings: dict[str, Any]


def track_record(node: str, track: Track) -> Record:
    return key("station", node), pack(*track)


def setting_record(node: str, name: str, history: History) -> Record:
    return key("setting", node, name), pack(*history)


def on_topic_record(identity: Identity, level_name: str | None) -> Record:
    return key("on topic", *identity), None if level_name is None else pack(level_name)


def retired_version_record(version: int) -> Record:
    return key("versions"), pack(version)


def basis(catalogue_version: str, max_reports: int, publishes_objects: bool) -> dict[str, Any]:
    return {
        "catalogue": catalogue_version,
        "max_reports": max_reports,
        "objects": publishes_objects,
    }


def basis_record(settings: dict[str, Any]) -> tuple[bytes, bytes]:
    return key("basis"), to_json(settings)


# The Kafka runtime, and not a task, writes the three kinds of record below.


def layout_record(partitions: int) -> OutRecord:
    return OutRecord(LAYOUT_KEY, pack(partitions))


def unpack_layout(value: bytes) -> object:
    return _only_value(LAYOUT_KEY, value)


def writer_record(transactional_id: str | None) -> OutRecord:
    return OutRecord(WRITER_KEY, None if transactional_id is None else pack(transactional_id))


def unpack_writer(value: bytes) -> str:
    return str(_only_value(WRITER_KEY, value))


def _only_value(record_key: bytes, value: bytes) -> object:
    try:
        (only,) = orjson.loads(value)
    except MALFORMED as error:
        raise StateFormatError(record_key) from error
    return only


@dataclass
class Origins:
    """The ids of the topics that a partition's offsets refer to, by topic name."""

    ids: dict[str, str] = field(default_factory=dict)
    recreated: bool = False
    """True once an input has been recreated. The inputs can then no longer rebuild the state."""

    def pack(self) -> bytes:
        return pack(self.ids, self.recreated)

    @classmethod
    def unpack(cls, value: bytes | str | None) -> "Origins":
        try:
            ids, recreated = orjson.loads(value or b"[{}, false]")
            return cls(dict(ids), bool(recreated))
        except MALFORMED as error:
            raise StateFormatError(OFFSETS_KEY) from error

    @classmethod
    def in_offset_metadata(cls, metadata: str) -> "Origins | None":
        """The copy that is committed with the group's offsets, if this metadata is one."""
        return cls.unpack(metadata) if metadata.startswith("[{") else None


def offsets_record(
    offsets: Offsets, origins: Origins, order: EventOrder | None = None
) -> OutRecord:
    """All but the offsets goes in headers, which readers of earlier formats ignore."""
    value = pack(*((*source, offset) for source, offset in sorted(offsets.items())))
    headers = [(_ORIGINS_HEADER, origins.pack())]
    if order is not None:
        headers.append((_EVENTS_HEADER, pack(order.copied_below, *order.last_applied.items())))
    return OutRecord(OFFSETS_KEY, value, headers)


def unpack_order(record: InRecord | None) -> EventOrder:
    try:
        header = dict(record.headers).get(_EVENTS_HEADER) if record else None
        copied_below, *senders = orjson.loads(header or b"[0]")
        last = {sender: (epoch, count) for sender, (epoch, count) in senders}
        return EventOrder(last_applied=last, copied_below=int(copied_below))
    except MALFORMED as error:
        raise StateFormatError(OFFSETS_KEY) from error


def unpack_offsets(record: InRecord | None) -> tuple[Offsets, Origins]:
    if record is None or record.value is None:
        return {}, Origins()
    try:
        offsets = {(topic, number): int(at) for topic, number, at in orjson.loads(record.value)}
    except MALFORMED as error:
        raise StateFormatError(OFFSETS_KEY) from error
    return offsets, Origins.unpack(dict(record.headers).get(_ORIGINS_HEADER))
