"""Our own messages, in whatever words they come: reports, assignments, positions, or all in one.

A message is first of all a report, or first of all an assignment. A fault in that part refuses
it. A fault in any other part is noted, and the message still counts.
"""

import json
from functools import partial
from hashlib import blake2b
from typing import Any

from forceagg.catalogue.model import Catalogue, Level
from forceagg.contract import limits
from forceagg.contract.errors import InputError, InputWarning, quoted
from forceagg.contract.events import (
    Arrival,
    Assignment,
    Input,
    MembershipSnapshot,
    Position,
    PositionUpdate,
    Proposition,
    Report,
    Version,
)
from forceagg.contract.fields import (
    parse_flag,
    parse_fraction,
    parse_id,
    parse_position,
    parse_whole,
)
from forceagg.contract.settings import InputSettings
from forceagg.contract.times import SECOND, parse_time
from forceagg.formats.field_map import ABSENT, FieldMap, FieldMapper
from forceagg.formats.propositions import PropositionReader
from forceagg.formats.values import Warnings, bounded, is_absent, named, optional, required
from forceagg.formats.versions import fix_of, version_of

_NOISE = "-1"
_parse_revision = partial(parse_whole, least=0, most=limits.REVISION)
Data = dict[str, Any]


class NativeReader:
    def __init__(
        self, catalogue: Catalogue, settings: InputSettings, map_fields: FieldMapper
    ) -> None:
        self._catalogue, self._map_fields = catalogue, map_fields
        self._propositions = PropositionReader(catalogue, map_fields)
        self._skew = round(settings.max_clock_skew * SECOND)
        self._noise = None if settings.keep_noise else _NOISE

    def report(
        self, data: Data, keys: FieldMap, arrival: Arrival, warnings: Warnings
    ) -> list[Input]:
        if keys.report_error:
            raise keys.report_error.within("")
        object_id = required("object_id", parse_id, data.get(keys.object_id))
        level = self._catalogue.levels[0]
        if keys.object_level is not ABSENT:
            level = self._level("object_level", data[keys.object_level], level)
        version = self._stamp(data, keys, arrival)
        report = self._report(data, keys, level, object_id, version, warnings)
        events: list[Input] = [report] if report else []
        if keys.position is not ABSENT or keys.lat is not ABSENT or keys.lon is not ABSENT:
            events += self._sighting(data, keys, level, object_id, version, warnings, not report)
        if not events:
            cause = "is required, unless there is a label, scores, a position or a retraction"
            raise InputError("propositions", "; ".join([cause, *(text for _, text in warnings)]))
        if keys.cluster_id is not ABSENT and not is_absent(data[keys.cluster_id]):
            try:
                host = self._host(data, keys, min(level.rank + 1, len(self._catalogue.levels) - 1))
                _check_ranks(level, host)
                cluster_id = self._cluster_id(data, keys)
                events.append(Assignment(level.key, object_id, host.key, cluster_id, version))
            except InputError as error:
                warnings.append(
                    (InputWarning.UNREADABLE_FIELD, f"a report is left unassigned: {error}")
                )
        return events

    def assignment(
        self, data: Data, keys: FieldMap, arrival: Arrival, warnings: Warnings
    ) -> list[Input]:
        """One assignment; or, for a whole membership, its roster and one for each member."""
        if keys.assignment_error:
            raise keys.assignment_error.within("")
        if keys.cluster_id is ABSENT:
            raise InputError("cluster_id", "is required")
        cluster_id, host = self._cluster_id(data, keys), self._host(data, keys, 1)
        below = self._catalogue.levels[host.rank - 1]
        level = self._level("object_level", data.get(keys.object_level), below)
        if cluster_id is not None:
            _check_ranks(level, host)
        version = self._stamp(data, keys, arrival)
        object_id = optional("object_id", parse_id, data.get(keys.object_id))
        if not is_absent(data.get(keys.members)):
            if object_id is not None:
                raise InputError("members", "stands in place of object_id; give only one of them")
            return self._roster(data, keys, level, host, version)
        if object_id is None:
            raise InputError("object_id", "is required, unless members is given")
        events: list[Input] = []
        try:
            if report := self._report(data, keys, level, object_id, version, warnings):
                events.append(report)
        except InputError as error:
            warnings.append(
                (InputWarning.UNREADABLE_FIELD, f"a row's evidence is left out: {error}")
            )
        events += self._sighting(data, keys, level, object_id, version, warnings, False)
        # A row that says something else may well have no cluster yet.
        if not (
            events and type(data[keys.cluster_id]) is float and is_absent(data[keys.cluster_id])
        ):
            events.append(Assignment(level.key, object_id, host.key, cluster_id, version))
        return events

    def _roster(
        self, data: Data, keys: FieldMap, level: Level, host: Level, version: Version
    ) -> list[Input]:
        listed = enumerate(bounded("members", data[keys.members], limits.MEMBERS))
        members = [
            *dict.fromkeys(required(f"members[{at}]", parse_id, name) for at, name in listed)
        ]
        named_id = optional("cluster_id", parse_id, data[keys.cluster_id])
        if named_id is None:
            raise InputError("cluster_id", "must name the cluster that members belong to")
        cluster_id = self._cluster_id(data, keys)
        return [
            MembershipSnapshot(
                host.key, named_id, level.key, members if cluster_id else [], version
            ),
            *(Assignment(level.key, name, host.key, cluster_id, version, True) for name in members),
        ]

    def _report(
        self,
        data: Data,
        keys: FieldMap,
        level: Level,
        object_id: str,
        version: Version,
        warnings: Warnings,
    ) -> Report | None:
        propositions, get = None, data.get
        if keys.retracted is not ABSENT and optional("retracted", parse_flag, data[keys.retracted]):
            report_id = required("report_id", parse_id, get(keys.report_id))
        elif (propositions := self._propositions.read(data, keys, level, warnings)) is None:
            return None
        else:
            report_id = optional("report_id", parse_id, get(keys.report_id)) or ""
        source, reliability = None, None
        if keys.source is not ABSENT:
            source = optional("source", parse_id, data[keys.source])
        if keys.reliability is not ABSENT:
            reliability = optional("reliability", parse_fraction, data[keys.reliability])
        reliability = 1.0 if reliability is None else reliability
        report_id = report_id or _content_id(
            data, keys, version, (source, reliability), propositions
        )
        return Report(level.key, object_id, report_id, version, source, reliability, propositions)

    def _sighting(
        self,
        data: Data,
        keys: FieldMap,
        level: Level,
        object_id: str,
        version: Version,
        warnings: Warnings,
        alone: bool,
    ) -> list[PositionUpdate]:
        try:
            position = self._position(data, keys)
        except ValueError as error:
            # The value is left out, so that a feed of bad ones gives one warning.
            text = str(named("position", error)).partition(", not ")[0]
            warnings.append((InputWarning.UNREADABLE_POSITION, text))
            return []
        if position is None:
            return []
        fix = fix_of(position, version, not is_absent(data.get(keys.time)))
        return [PositionUpdate(level.key, object_id, fix, version.received, alone)]

    def _position(self, data: Data, keys: FieldMap) -> Position | None:
        given = data.get(keys.position)
        if isinstance(given, dict):
            point = given.get("coordinates") if given.get("type") == "Point" else None
            if isinstance(point, list) and len(point) > 1:
                return parse_position(point[1], point[0])
            data, keys = given, self._map_fields(tuple(given))
        elif not is_absent(given):
            raise ValueError('must be such as {"lat": 59.3, "lon": 18.1}')
        lat, lon = data.get(keys.lat), data.get(keys.lon)
        if is_absent(lat) and is_absent(lon) and (data is not given or keys.lat is not ABSENT):
            return None
        return parse_position(lat, lon)

    def _cluster_id(self, data: Data, keys: FieldMap) -> str | None:
        cluster_id = optional("cluster_id", parse_id, data[keys.cluster_id])
        return None if cluster_id == self._noise else cluster_id

    def _host(self, data: Data, keys: FieldMap, usual_rank: int) -> Level:
        level = self._level("level", data.get(keys.level), self._catalogue.levels[usual_rank])
        if level.rank == 0:
            raise InputError("level", "must be a level of units; 'object' holds no clusters")
        return level

    def _level(self, field: str, name: object, usual: Level) -> Level:
        if name is None or is_absent(name):
            return usual
        if not isinstance(name, str):
            raise InputError(field, f"must be a level's name, not {quoted(name)}")
        return self._catalogue.level(name, field)

    def _stamp(self, data: Data, keys: FieldMap, arrival: Arrival) -> Version:
        revision = time = None
        if keys.revision is not ABSENT:
            revision = optional("revision", _parse_revision, data[keys.revision])
        if keys.time is not ABSENT:
            time = optional("time", parse_time, data[keys.time])
        return version_of(revision or 0, time, arrival, self._skew)


def _check_ranks(level: Level, host: Level) -> None:
    if level.rank >= host.rank:
        cause = f"{level.name!r} must be lower than the cluster's level, {host.name!r}"
        raise InputError("object_level", cause)


def _content_id(
    data: Data,
    keys: FieldMap,
    version: Version,
    trust: object,
    propositions: list[Proposition] | None,
) -> str:
    """The same for rows that differ only in their cluster or revision. Stored state holds it."""
    time = None if is_absent(data.get(keys.time)) else version.time
    unread = (*keys.others, keys.position, keys.lat, keys.lon)
    rest = {key: data[key] for key in unread if not is_absent(data.get(key))}
    content = f"{time} {trust} {propositions} {json.dumps(rest, sort_keys=True) if rest else ''}"
    return "#" + blake2b(content.encode(), digest_size=10).hexdigest()
