"""Read our own messages: reports, assignments, positions, and rows that hold several of those.

A message's fields decide what it is (see `FieldMap.is_assignment`), never its topic or file.

- A report is refused if its evidence cannot be read. A bad position or cluster gets a warning.
- So is a row with a cluster, but its position and its cluster still count: see `PartlyRefused`.
"""

import re
from dataclasses import dataclass, replace
from functools import partial

import orjson

from forceagg.catalogue.model import Catalogue, Level
from forceagg.contract import limits
from forceagg.contract.errors import InputError, InputWarning, quoted
from forceagg.contract.events import (
    Arrival,
    Assignment,
    Input,
    LatLon,
    MembershipSnapshot,
    PositionUpdate,
    Report,
    Version,
)
from forceagg.contract.fields import (
    as_number,
    parse_flag,
    parse_fraction,
    parse_id,
    parse_whole,
)
from forceagg.contract.settings import InputSettings
from forceagg.contract.times import SECOND, YEAR
from forceagg.formats.envelopes import debezium
from forceagg.formats.envelopes.unwrapping import Message
from forceagg.formats.readers.propositions import PropositionReader
from forceagg.formats.readers.report_ids import content_id
from forceagg.formats.values.field_map import ABSENT, FieldMap, FieldMapper
from forceagg.formats.values.json_text import check_size
from forceagg.formats.values.parsing import (
    NO_IDS,
    Skipped,
    Warnings,
    bounded,
    is_absent,
    named,
    optional,
    required,
)
from forceagg.formats.values.positions import (
    NULL_ISLAND,
    is_geometry,
    read_coordinates,
    read_geometry,
    read_text,
)
from forceagg.formats.values.times import EXCEL_DAYS, read_time, stated_time

NOISE = "-1"
LEFT_OUT = "a row's evidence is left out"
_UNTRACKED = InputWarning.NO_ID, "a detection with no id (a tracker's -1 or 2^64-1) is skipped"
_SAYS_NOTHING = (
    InputWarning.UNREADABLE_FIELD,
    "a row that has only an empty cluster_id is skipped; to unassign its object, write -1",
)
_parse_revision = partial(parse_whole, least=0, most=limits.REVISION)


@dataclass(slots=True)
class _Row:
    """A message about one object, with the fields that all its parts share already read."""

    data: Message
    keys: FieldMap
    level: Level
    object_id: str
    version: Version


class PartlyRefused(InputError):
    """A row's evidence is refused, and its other `events` count."""

    def __init__(self, error: InputError, events: list[Input]) -> None:
        super().__init__(error.field, error.cause, error.reason)
        self.events = events


class NativeReader:
    """Both public methods raise `InputError` or `Skipped`, and add to `warnings`."""

    def __init__(
        self,
        catalogue: Catalogue,
        settings: InputSettings,
        mapper: FieldMapper,
        skips_foreign_labels: bool = False,
    ) -> None:
        self._catalogue = catalogue
        self._map_fields = mapper
        self._propositions = PropositionReader(catalogue, mapper, skips_foreign_labels)
        self._skew = round(settings.max_clock_skew * SECOND)
        self._noise = None if settings.keep_noise else NOISE

    def report(
        self, data: Message, keys: FieldMap, arrival: Arrival, warnings: Warnings
    ) -> list[Input]:
        if keys.report_error:
            raise keys.report_error.within("")
        object_id = required("object_id", _parse_object_id, data.get(keys.object_id))
        level = self._catalogue.levels[0]
        if keys.object_level in data:
            level = self._level("object_level", data[keys.object_level], level)
        row = _Row(data, keys, level, object_id, self._version(data, keys, arrival, warnings))
        if (object_id in NO_IDS or debezium.MARK in data) and (
            gone := self._withdrawn(row, warnings)
        ):
            return gone
        report = self._evidence(row, warnings)
        events: list[Input] = [report] if report else []
        if keys.has_position:
            events += self._position_update(row, warnings, alone=not report)
        if not events:
            if warnings and warnings[-1] is NULL_ISLAND:
                raise Skipped
            if keys.assignment_error:
                raise keys.assignment_error.within("")
            cause = "is required, unless there is a label, scores, a position or a cluster_id"
            raise InputError("propositions", "; ".join([cause, *(text for _, text in warnings)]))
        if keys.assignment_error and keys.cluster_id is ABSENT:
            _note_ignored(keys.assignment_error, warnings)
        # Clients that are generated from the schema write null for a report that has no cluster.
        if keys.cluster_id in data and not is_absent(data[keys.cluster_id]):
            try:
                events.append(self._assignment(row, secondary=True))
            except InputError as error:
                _note_unassigned(error, warnings)
        return events

    def assignment(
        self, data: Message, keys: FieldMap, arrival: Arrival, warnings: Warnings
    ) -> list[Input]:
        """A whole membership, or a row that assigns one object and may describe it too."""
        if keys.version_error:
            raise keys.version_error.within("")
        object_id = optional("object_id", _parse_object_id, data.get(keys.object_id))
        version = self._version(data, keys, arrival, warnings)
        if object_id is None:
            return self._membership(data, keys, _assignment_version(data, keys, version), warnings)
        row = _Row(data, keys, self._member_level(data, keys), object_id, version)
        if (object_id in NO_IDS or debezium.MARK in data) and (
            gone := self._withdrawn(row, warnings)
        ):
            return gone
        try:
            report = self._evidence(row, warnings)
        except InputError as error:
            warnings.append((InputWarning.UNREADABLE_FIELD, f"{LEFT_OUT}: {error}"))
            try:
                others = self._placed(row, [], warnings, is_counted=True)
            except (InputError, Skipped):
                raise error from None
            raise PartlyRefused(error, others) from None
        return self._placed(row, [report] if report else [], warnings, report is not None)

    def _placed(
        self, row: _Row, events: list[Input], warnings: Warnings, is_counted: bool
    ) -> list[Input]:
        """`events`, and the row's position and cluster. The metrics count each message once."""
        data, keys = row.data, row.keys
        moves = self._position_update(row, warnings, alone=False) if keys.has_position else []
        if not (events or moves):
            if is_absent(data[keys.cluster_id]) and data[keys.cluster_id] is not None:
                raise Skipped(*_SAYS_NOTHING)
            return [self._bare_assignment(row)._replace(secondary=is_counted)]
        for near_miss in filter(None, (keys.report_error, keys.assignment_error)):
            _note_ignored(near_miss, warnings)
        if isinstance(data.get(keys.members), list):
            _note_ignored(InputError("members", "cannot stand beside object_id"), warnings)
        cluster = data[keys.cluster_id]
        # NaN is a table's empty cell: this row has no cluster yet. Null unassigns the object.
        if cluster is None or not is_absent(cluster):
            try:
                return [*events, *moves, self._assignment(row, secondary=is_counted)]
            except InputError as error:
                _note_unassigned(error, warnings)
        return [*events, *(move._replace(alone=not is_counted) for move in moves)]

    def _withdrawn(self, row: _Row, warnings: Warnings) -> list[Input]:
        """The events of a withdrawn row; none for a live one. Skips an untracked detection."""
        data, keys = row.data, row.keys
        if row.object_id in NO_IDS and not row.level.rank:
            raise Skipped(*_UNTRACKED)
        if not debezium.is_withdrawn(data):
            return []
        has_only_key = bool(keys.labels) and all(debezium.is_blank(data[k]) for k in keys.labels)
        if has_only_key and row.object_id == "0":
            warnings.append(debezium.FILLED_IN)
        if not is_absent(data.get(keys.report_id)):
            return [_withdrawal(row)]
        if not has_only_key and (report := self._evidence(row, [])):
            return [replace(report, propositions=None)]
        if debezium.is_replaced(data):
            raise Skipped
        if keys.labels or not keys.is_assignment:
            warnings.append(debezium.NO_REPORT)
        time = max(row.version.time, row.version.received)
        return [Assignment(row.level.key, row.object_id, "", None, row.version._replace(time=time))]

    def _bare_assignment(self, row: _Row) -> Assignment:
        data, keys = row.data, row.keys
        if keys.assignment_error:
            raise keys.assignment_error.within("")
        if not is_absent(data.get(keys.members)):
            raise InputError("members", "stands in place of object_id; give only one of them")
        return self._assignment(row, secondary=False, default_rank=1)

    def _assignment(self, row: _Row, secondary: bool, default_rank: int = 0) -> Assignment:
        """Without `default_rank`, a cluster of no stated level is one level above its object."""
        above = min(row.level.rank + 1, len(self._catalogue.levels) - 1)
        parent = self._cluster_level(row.data, row.keys, default_rank or above)
        cluster_id = self._cluster_id(row.data, row.keys)
        if cluster_id is not None:
            _check_ranks(row.level, parent)
        version = _assignment_version(row.data, row.keys, row.version)
        return Assignment(row.level.key, row.object_id, parent.key, cluster_id, version, secondary)

    def _membership(
        self, data: Message, keys: FieldMap, version: Version, warnings: Warnings
    ) -> list[Input]:
        """A snapshot for the cluster, and an assignment for each member."""
        if keys.assignment_error:
            raise keys.assignment_error.within("")
        if keys.cluster_id is ABSENT:
            raise InputError("cluster_id", "is required")
        if is_absent(data.get(keys.members)):
            raise InputError("object_id", "is required, unless members is given")
        parent = self._cluster_level(data, keys, 1)
        below = self._catalogue.levels[parent.rank - 1]
        level = self._level("object_level", data.get(keys.object_level), below)
        listed = enumerate(bounded("members", data[keys.members], limits.MEMBERS))
        members = [*dict.fromkeys(required(f"members[{at}]", parse_id, one) for at, one in listed)]
        check_size(len(orjson.dumps(members)), "members")
        named_id = optional("cluster_id", parse_id, data[keys.cluster_id])
        if named_id is None:
            raise InputError("cluster_id", "must name the cluster that members belong to")
        cluster_id = self._cluster_id(data, keys)
        if cluster_id is not None:
            _check_ranks(level, parent)
        kept, probability = members if cluster_id else [], None
        try:
            stated = data.get(keys.cluster_probability)
            probability = optional("cluster_probability", parse_fraction, stated)
        except InputError as error:
            _note_ignored(error, warnings)
        return [
            MembershipSnapshot(parent.key, named_id, level.key, kept, version, probability),
            *(Assignment(level.key, one, parent.key, cluster_id, version, True) for one in members),
        ]

    def _member_level(self, data: Message, keys: FieldMap) -> Level:
        """An assigned object's level: as stated, or else just below its cluster's.

        A row whose label names a vehicle is about a vehicle, whatever its cluster's level.
        """
        levels = self._catalogue.levels
        if not is_absent(stated := data.get(keys.object_level)):
            return self._level("object_level", stated, levels[0])
        try:
            below = levels[self._cluster_level(data, keys, 1).rank - 1]
        except InputError:
            return levels[0]  # The assignment's own reading reports this error.
        if below.rank and self._propositions.names_types_of(data, keys, levels[0]):
            return levels[0]
        return below

    def _evidence(self, row: _Row, warnings: Warnings) -> Report | None:
        data, keys, level = row.data, row.keys, row.level
        propositions, is_change = None, debezium.MARK in data
        report_id: str | None
        if keys.retracted in data and optional("retracted", parse_flag, data[keys.retracted]):
            report_id = required("report_id", parse_id, data.get(keys.report_id))
        elif (propositions := self._propositions.read(data, keys, level, warnings)) is None:
            had_evidence = is_change and not is_absent(data.get(keys.report_id))
            return _withdrawal(row) if had_evidence else None
        else:
            report_id = optional("report_id", parse_id, data.get(keys.report_id))
        source, reliability = None, 1.0
        if keys.source in data:
            source = optional("source", parse_id, data[keys.source])
        if keys.reliability in data and not is_absent(data[keys.reliability]):
            reliability = required("reliability", parse_fraction, data[keys.reliability])
        if report_id is None:
            report_id = content_id(data, keys, row.version, (source, reliability), propositions)
        about = level.key, row.object_id, report_id, row.version
        return Report(*about, source, reliability, propositions, is_change)

    def _position_update(self, row: _Row, warnings: Warnings, alone: bool) -> list[PositionUpdate]:
        try:
            position = self._position(row.data, row.keys)
        except ValueError as error:
            # The value is left out of the text, so that a feed of bad values gives one warning.
            text = str(named("position", error)).partition(", not ")[0]
            warnings.append((InputWarning.UNREADABLE_POSITION, text))
            return []
        if position is None:
            return []
        if not (position.lat or position.lon):
            warnings.append(NULL_ISLAND)
            return []
        fix = row.version.fix(position)
        return [PositionUpdate(row.level.key, row.object_id, fix, row.version.received, alone)]

    def _position(self, data: Message, keys: FieldMap) -> LatLon | None:
        given = data.get(keys.position)
        if isinstance(given, dict):
            if is_geometry(given):
                return read_geometry(given)
            data, keys = given, self._map_fields(tuple(given))
        elif not is_absent(given):
            return read_text(given)
        lat, lon = data.get(keys.lat), data.get(keys.lon)
        if is_absent(lat) and is_absent(lon) and (data is not given or keys.lat is not ABSENT):
            return None
        return read_coordinates(lat, lon)

    def _cluster_id(self, data: Message, keys: FieldMap) -> str | None:
        cluster_id = optional("cluster_id", parse_id, data[keys.cluster_id])
        return None if cluster_id == self._noise else cluster_id

    def _cluster_level(self, data: Message, keys: FieldMap, default_rank: int) -> Level:
        level = self._level("level", data.get(keys.level), self._catalogue.levels[default_rank])
        if level.rank == 0:
            raise InputError("level", "must be a level of units; 'object' holds no clusters")
        return level

    def _level(self, field: str, name: object, default: Level) -> Level:
        if is_absent(name):
            return default
        if not isinstance(name, str):
            raise InputError(field, f"must be a level's name, not {quoted(name)}")
        return self._catalogue.level(name, field)

    def _version(
        self, data: Message, keys: FieldMap, arrival: Arrival, warnings: Warnings
    ) -> Version:
        revision = None
        if keys.revision in data:
            revision = optional("revision", _parse_revision, data[keys.revision])
        if keys.time not in data:
            return arrival.version(revision or 0, None, self._skew)
        field = keys.time[:60] if keys.time_is_guessed else "time"
        try:
            time = optional(field, read_time, stated_time(data, keys))
            if time is not None and time < YEAR:
                warnings.append(_doubtful_time(field, data[keys.time]))
                time = None if keys.time_is_guessed else time
            return arrival.version(revision or 0, time, self._skew, field)
        except InputError as error:
            if not keys.time_is_guessed:
                raise
            cause = re.sub(r"'.*'|\d{4}-\S+Z", "its value", error.cause.partition(", not ")[0])
            warnings.append((InputWarning.DOUBTFUL_TIME, f"{field} is not used: {cause}"))
            return arrival.version(revision or 0, None, self._skew)


def _withdrawal(row: _Row) -> Report:
    report_id = required("report_id", parse_id, row.data[row.keys.report_id])
    return Report(row.level.key, row.object_id, report_id, row.version, None, 1.0, None, True)


def _parse_object_id(value: object) -> str:
    """A table that has gaps holds a tracker's 2^64 - 1 as a float."""
    return "-1" if value == 2.0**64 else parse_id(value)


def _doubtful_time(field: str, value: object) -> tuple[InputWarning, str]:
    remedy = "set a time_format, join it to a date by a template, or ignore it"
    if int(as_number(value) or 0) in EXCEL_DAYS:
        remedy = 'if it is a spreadsheet\'s serial number, set time_format = "excel"'
    return InputWarning.DOUBTFUL_TIME, f"{field} reads as 1970; in --inputs, {remedy}"


def _assignment_version(data: Message, keys: FieldMap, version: Version) -> Version:
    if keys.overridable in data and optional("overridable", parse_flag, data[keys.overridable]):
        return version.as_overridable()
    return version


def _note_unassigned(error: InputError, warnings: Warnings) -> None:
    warnings.append((InputWarning.UNREADABLE_FIELD, f"a report is left unassigned: {error}"))


def _note_ignored(error: InputError, warnings: Warnings) -> None:
    warnings.append((InputWarning.UNKNOWN_FIELD, f"a field is ignored: {error}"))


def _check_ranks(level: Level, parent: Level) -> None:
    if level.rank >= parent.rank:
        cause = f"{level.name!r} must be lower than the cluster's level, {parent.name!r}"
        raise InputError("object_level", cause)
