"""The records of the state topic.

Types are stored by name, so that a changed catalogue can still read them. A set of counts is a
hexadecimal bitset. Each `*_record` function gives the key and the value, which is None to delete.
"""

from dataclasses import dataclass, field, replace
from functools import lru_cache
from sys import intern
from typing import Any, NamedTuple

import orjson

from forceagg.catalogue.model import Catalogue, source_key
from forceagg.contract.events import (
    Bearing,
    Fix,
    GridPoint,
    LatLon,
    PlatformBearing,
    Proposition,
    Report,
    TimeSource,
    Version,
)
from forceagg.contract.records import InRecord, Offsets, OutRecord
from forceagg.engine.evidence.bitsets import bitset, elements
from forceagg.engine.evidence.masses import IGNORANCE, NO_EVIDENCE, Evidence, Focal
from forceagg.fusion.events import (
    Identity,
    MemberMoved,
    MemberUpdated,
    ParentPrior,
    TimedPosition,
    UnitReport,
)
from forceagg.fusion.serde.event_order import EventOrder
from forceagg.fusion.serde.keys import MALFORMED, StateFormatError, key, pack, parse_key

LAYOUT_KEY = key("layout")
"""The first record of each partition: how many partitions the ids were spread over."""
OFFSETS_KEY = key("offsets")
"""How far each input has been read. Unlike a group's offsets, the broker never forgets these."""
WRITER_KEY = key("writer")
"""The transactional id that may write to the partition, and that a new owner must fence."""
_PLACES: dict[str, Any] = {"platform": PlatformBearing, "utm": GridPoint}
_EVENTS_HEADER = "events"
_ORIGINS_HEADER = "origins"

Record = tuple[bytes, bytes | None]
Track = list[tuple[int, LatLon | GridPoint]]
History = list[tuple[int, Any]]
"""A node's values with their times, the oldest first."""


@dataclass(slots=True, eq=False)
class StoredReport:
    """The latest version of a report. It is held as its stored bytes, the smallest form."""

    time: int
    sequence: float
    report_id: str
    value: bytes
    source: str
    """As `source_key` gives it."""
    revision: int
    dated: bool
    focals: int
    """The number of its propositions, plus one for theta; 0 if it is not evidence."""
    left_out: bool = False
    """True if this catalogue cannot use it. A retraction is not evidence, but is not left out."""
    newest: tuple[int, float] | None = None
    """The `time` and `sequence` of a lower revision, if those are later than its own."""
    is_dropped: bool = False
    """True if it no longer counts, and is kept only to overrule its lower revisions."""

    @classmethod
    def of(cls, report: Report) -> "StoredReport":
        version, stated = report.version, None
        if report.propositions is not None:
            stated = [(f"{counts:x}", names, mass) for counts, names, mass in report.propositions]
        value = pack(version, report.source, report.reliability, stated)
        return _stored_report(report.report_id, value, version, report.source, stated)

    @property
    def age(self) -> tuple[int, float, str]:
        """Orders an object's reports from the oldest to the newest."""
        return self.time, self.sequence, self.report_id

    @property
    def rank(self) -> tuple[int, float, str]:
        """Orders reports for eviction, by the newest of their versions. So it never falls."""
        return (*self.newest, self.report_id) if self.newest else self.age

    def version(self) -> Version:
        return Version(*orjson.loads(self.value)[0])

    def restated(
        self, newest: tuple[int, float] | None, is_dropped: bool, version: Version | None = None
    ) -> "StoredReport":
        """A copy with these three changed."""
        version, content = version or self.version(), orjson.loads(self.value)[1:4]
        newest = newest if newest and newest > (version.time, version.sequence) else None
        eviction = [{"newest": newest, "dropped": is_dropped}] if newest or is_dropped else []
        value, sequence = pack(version, *content, *eviction), version.sequence
        return replace(self, value=value, sequence=sequence, newest=newest, is_dropped=is_dropped)

    def content(self) -> tuple[list[Proposition] | None, str | None, float]:
        """Its propositions, source and reliability."""
        _, source, reliability, stated, *_ = orjson.loads(self.value)
        propositions = stated and [(int(counts, 16), names, mass) for counts, names, mass in stated]
        return propositions, source, reliability


def _stored_report(
    report_id: str, value: bytes, version: Version, source: str | None, stated: list[Any] | None
) -> StoredReport:
    focals = 0 if stated is None else len(stated) + 1
    dated = bool(version.time_source)
    return StoredReport(
        version.time,
        version.sequence,
        report_id,
        value,
        source_key(source),
        version.revision,
        dated,
        focals,
    )


class Published(NamedTuple):
    """What a cluster's last classification was."""

    level_name: str
    version: int
    status: str
    digest: str
    """A hash of the record; blank if the record must be published again."""
    unit: UnitReport


class Snapshot(NamedTuple):
    """What a cluster keeps of its latest `members` message."""

    version: Version
    probability: float | None = None


class ReportEntry(NamedTuple):
    identity: Identity
    report: StoredReport
    names: set[str]
    """The types and groups that it mentions."""


class AssignmentEntry(NamedTuple):
    identity: Identity
    cluster: Identity | None
    version: Version
    idle_since: int


class PositionEntry(NamedTuple):
    identity: Identity
    fix: Fix


class TrackEntry(NamedTuple):
    node: str
    track: Track


class SettingEntry(NamedTuple):
    node: str
    name: str
    history: History


class SnapshotEntry(NamedTuple):
    identity: Identity
    object_level: str
    snapshot: Snapshot


class OnTopicEntry(NamedTuple):
    identity: Identity
    level_name: str


class PriorEntry(NamedTuple):
    identity: Identity
    prior: ParentPrior


class PublishedEntry(NamedTuple):
    identity: Identity
    published: Published


class RetiredVersion(NamedTuple):
    version: int


class Basis(NamedTuple):
    settings: list[Any]


ObjectEntry = (
    ReportEntry
    | AssignmentEntry
    | PositionEntry
    | TrackEntry
    | SettingEntry
    | OnTopicEntry
    | PriorEntry
)
ClusterEntry = MemberUpdated | MemberMoved | SnapshotEntry | PublishedEntry | RetiredVersion


def report_key(identity: Identity, report_id: str) -> bytes:
    return key("report", *identity, report_id)


def assignment_record(
    identity: Identity, cluster: Identity | None, version: Version | None, idle_since: int
) -> Record:
    return key("assignment", *identity), version and pack(cluster, version, idle_since)


def position_record(identity: Identity, fix: Fix | None) -> Record:
    return key("position", *identity), fix and pack(*fix)


def unpack_fix(stored: list[Any]) -> Fix:
    time, tiebreak, time_source, relative, place = stored
    kind = _PLACES[place[3]] if len(place) > 3 else Bearing if relative else LatLon
    return Fix(time, tiebreak, TimeSource(time_source), relative, kind(*place))


def unpack_node_place(stored: list[Any]) -> LatLon | GridPoint:
    return GridPoint(*stored) if len(stored) > 2 else LatLon(*stored)


def prior_record(identity: Identity, prior: ParentPrior | None) -> Record:
    return key("prior", *identity), prior and pack(*prior)


def unpack_prior(stored: list[Any]) -> ParentPrior:
    (level, cluster_id), probability, templates, shares = stored
    parent = intern(level), cluster_id
    return ParentPrior(parent, probability, _shared(tuple(templates)), tuple(shares))


@lru_cache(maxsize=64)
def _shared(names: tuple[str, ...]) -> tuple[str, ...]:
    """One copy for all the units of a level."""
    return names


def track_record(node: str, track: Track) -> Record:
    return key("station", node), pack(*track)


def setting_record(node: str, name: str, history: History) -> Record:
    return key("setting", node, name), pack(*history)


def member_key(cluster: Identity, member: Identity) -> bytes:
    return key("member", *cluster, *member)


def move_record(move: MemberMoved) -> tuple[bytes, bytes]:
    place = move.place and (*move.place.position, move.place.time)
    return key("move", *move[:4]), pack(place, move.ingest_time)


def snapshot_record(identity: Identity, object_level: str, snapshot: Snapshot | None) -> Record:
    """With no probability, it is stored as format 1 has it."""
    value = snapshot and pack(*(part for part in snapshot if part is not None))
    return key("roster", *identity, object_level), value


def on_topic_record(identity: Identity, level_name: str | None) -> Record:
    return key("object", *identity), None if level_name is None else pack(level_name)


def published_record(identity: Identity, published: Published | None) -> Record:
    """One belief is stored as format 1 has it. Several are single templates, and follow it."""
    value = None
    if published is not None:
        *head, digest, (beliefs, time, reported_at, objects) = published
        # Earlier releases refuse a longer record, and take any text for the digest.
        head.append(f"{digest} {'' if reported_at is None else reported_at} {objects}")
        if len(beliefs) == 1:
            value = pack(*head, *beliefs[0], time)
        else:
            value = pack(*head, (), 0, time, [(template, mass) for (template,), mass in beliefs])
    return key("cluster", *identity), value


def _unpack_published(stored: list[Any]) -> Published:
    level_name, version, status, digest, templates, mass, time, *more = stored
    beliefs = [(tuple(templates), mass)]
    if more:
        beliefs = [((intern(template),), mass) for template, mass in more[0]]
    digest, reported_at, objects = digest.split(" ") if " " in digest else (digest, "", 0)
    unit = UnitReport(tuple(beliefs), time, int(reported_at) if reported_at else None, int(objects))
    return Published(intern(level_name), version, intern(status), digest, unit)


def retired_version_record(version: int) -> Record:
    return key("versions"), pack(version)


def basis_record(settings: list[Any]) -> Record:
    return key("basis"), pack(*settings)


class ChangelogCodec:
    """Decodes a task's records, and encodes its members. Both need the catalogue."""

    def __init__(self, catalogue: Catalogue) -> None:
        self._catalogue = catalogue
        self._pack_focals = lru_cache(maxsize=4096)(self._pack_focals_uncached)
        self._unpack_focals = lru_cache(maxsize=4096)(self._unpack_focals_uncached)

    def decode(self, record_key: bytes, value: bytes) -> ObjectEntry | ClusterEntry | Basis:
        """Raises `StateFormatError`."""
        kind, ids = parse_key(record_key)
        try:
            stored = orjson.loads(value)
            match kind, ids:
                case "report", [level, object_id, report_id]:
                    version, source, _, stated, *eviction = stored
                    names = {name for _, types, _ in stated or () for name in types or ()}
                    report = _stored_report(report_id, value, Version(*version), source, stated)
                    if eviction:
                        newest, report.is_dropped = eviction[0]["newest"], eviction[0]["dropped"]
                        report.newest = newest and tuple(newest)
                    return ReportEntry((level, object_id), report, names)
                case "assignment", [level, object_id]:
                    cluster, version, since = stored
                    cluster = cluster and (intern(cluster[0]), cluster[1])
                    return AssignmentEntry((level, object_id), cluster, Version(*version), since)
                case "member", _:
                    return self.member(ids, stored)
                case "position", [level, object_id]:
                    return PositionEntry((level, object_id), unpack_fix(stored))
                case "move", _:
                    return unpack_move(ids, stored)
                case "cluster", [level, cluster_id]:
                    return PublishedEntry((level, cluster_id), _unpack_published(stored))
                case "roster", [level, cluster_id, object_level]:
                    snapshot = Snapshot(Version(*stored[0]), *stored[1:])
                    return SnapshotEntry((level, cluster_id), object_level, snapshot)
                case "object", [level, object_id]:
                    return OnTopicEntry((level, object_id), intern(stored[0]))
                case "prior", [level, object_id]:
                    return PriorEntry((level, object_id), unpack_prior(stored))
                case "station", [node]:
                    return TrackEntry(
                        node, [(time, unpack_node_place(place)) for time, place in stored]
                    )
                case "setting", [node, name]:
                    return SettingEntry(node, name, [(time, one) for time, one in stored])
                case "versions", _:
                    return RetiredVersion(*stored)
                case "basis", _:
                    return Basis(stored)
        except MALFORMED as error:
            raise StateFormatError(record_key) from error
        raise StateFormatError(record_key)

    def member_record(self, member: MemberUpdated) -> tuple[bytes, bytes]:
        focals, *numbers = member.evidence
        about = member.version, member.time, member.ingest_time, member.reports
        names, shape = self._pack_focals(focals)
        # Earlier releases refuse a longer record, but never look past the names that are in use.
        extended = [*names, member.reported_at, member.objects]
        return key("member", *member[:4]), pack(*about, extended, shape, *numbers)

    def member(self, ids: list[Any], stored: list[Any]) -> MemberUpdated:
        level, cluster_id, object_level, object_id = ids
        version, time, ingest_time, reports, names, shape, masses, conflict, largest_count = stored
        reported_at, objects = None, 0
        if names and type(names[-1]) is int:
            *names, reported_at, objects = names
        focals, order = self._unpack_focals(level, object_level, shape, *names)
        evidence = NO_EVIDENCE
        if focals:
            masses = [masses[position] for position in order] if order else masses
            evidence = Evidence(focals, tuple(masses), conflict, largest_count)
        identity = intern(level), cluster_id, intern(object_level), object_id
        return MemberUpdated(
            *identity, Version(*version), time, ingest_time, reports, evidence, reported_at, objects
        )

    def _pack_focals_uncached(self, focals: tuple[Focal, ...]) -> tuple[list[str], str]:
        """The type names in use, and `counts:types` for each focal element, as bits into those."""
        used = sorted({bit for _, types in focals if types > 0 for bit in elements(types)})
        local = {bit: position for position, bit in enumerate(used)}
        shape = " ".join(
            f"{counts:x}:{bitset(local[bit] for bit in elements(types)):x}" if counts > 0 else "*"
            for counts, types in focals
        )
        return [self._catalogue.names[bit] for bit in used], shape

    def _unpack_focals_uncached(
        self, level: str, object_level: str, shape: str, *names: str
    ) -> tuple[tuple[Focal, ...], list[int] | None]:
        """The sorted focal elements, and their stored positions if those differ.

        There are none if the catalogue no longer has their types. The member then counts as
        ignorance until its object sends its evidence again.
        """
        own, parent = self._catalogue.by_key.get(object_level), self._catalogue.by_key.get(level)
        if own is None or parent is None or own.rank >= parent.rank:
            return (), None
        focals = []
        for text in shape.split():
            if text == "*":
                focals.append(IGNORANCE)
                continue
            counts, types = (int(part, 16) for part in text.split(":"))
            types = self._catalogue.types_of((names[bit] for bit in elements(types)), own)
            if not types or (counts, types) in focals:
                return (), None
            focals.append((counts, types))
        order = sorted(range(len(focals)), key=focals.__getitem__)
        return tuple(sorted(focals)), None if order == sorted(order) else order


def unpack_move(ids: list[Any], stored: list[Any]) -> MemberMoved:
    level, cluster_id, object_level, object_id = ids
    place, ingest_time = stored
    if place is not None:
        lat, lon, time = place
        place = TimedPosition(LatLon(lat, lon), time)
    return MemberMoved(level, cluster_id, object_level, object_id, place, ingest_time)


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
