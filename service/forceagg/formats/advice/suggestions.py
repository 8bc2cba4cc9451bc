"""Suggest a mapping from a sample of a feed. It is a start for a person to check."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from datetime import datetime
from typing import Any

from forceagg.catalogue.model import Catalogue
from forceagg.contract.fields import as_name, as_number
from forceagg.formats.envelopes import deepstream
from forceagg.formats.envelopes.unwrapping import Message
from forceagg.formats.readers.unused_fields import (
    ID_NAMES,
    PLACE_NAMES,
    TIME_NAMES,
    coordinate_pairs,
    could_be_position,
    is_of_sensor,
)
from forceagg.formats.values.field_map import ABSENT, field_mapper, rivals_of, squash
from forceagg.formats.values.parsing import is_absent
from forceagg.formats.values.times import EXCEL_DAYS, looks_like_time, read_time

Columns = dict[str, list[Any]]
"""Each path, with its values in the sample."""

_MOT_COLUMNS = ["frame", "object_id", "left", "top", "width", "height", "confidence"]
"""Of the tables that trackers' benchmarks write with no header."""
_MOST_PATHS = 500
_SENSOR_IDS = re.compile(r"(.*(sensor|camera|cam|device|stream)(id|name)?|source)")
_CLUSTER_IDS = re.compile(r"(cluster|group|unit|platoon)(id|no|name)?")
_CONFIDENCES = re.compile(r".*(conf|score|prob|certainty).*")
_LABELS = re.compile(r".*(label|class|category|type|kind|name)")


def table_layout(line: str) -> dict[str, Any]:
    """A mapping under which a table that has no column of ids can be read, by its first line."""
    separator = max(",;\t|", key=line.count)
    cells = [cell.strip() for cell in next(csv.reader([line[:10_000]], delimiter=separator), [])]
    numbers = sum(as_number(cell) is not None for cell in cells)
    if numbers < 2:
        return {"fields": {"object_id": next(filter(None, cells), "id")}}
    known = [*_MOT_COLUMNS, "label"] if numbers == len(cells) > len(_MOT_COLUMNS) else []
    return {"columns": known + [f"column{at + 1}" for at in range(len(known), len(cells))]}


def suggest(messages: list[Message], catalogue: Catalogue) -> dict[str, Any]:
    """The keys of an `[[inputs]]` entry. A field that is read rightly already is left out."""
    if any(map(deepstream.is_deepstream, messages)):
        return {"format": "deepstream"}
    if any(field_mapper()(tuple(message)).is_sapient for message in messages):
        return {"format": "sapient"}
    mapping: dict[str, Any] = {}
    if each := _list_of_detections(messages):
        mapping["each"], messages = each
    columns = _columns(messages)
    keys = field_mapper()(tuple({key: None for message in messages for key in message}))
    fields = {}
    if object_id := _object_id(columns, keys.object_id):
        fields["object_id"] = object_id
    has_evidence = keys.propositions is not ABSENT or keys.scores is not ABSENT
    if not has_evidence and (label := _label(columns, catalogue)) and (label,) != keys.labels[:1]:
        fields["label"] = label
    if keys.confidence is ABSENT and not has_evidence:
        fields |= _first(
            columns, "confidence", _CONFIDENCES, lambda one: as_number(one) is not None
        )
    if keys.cluster_id is ABSENT:
        fields |= _first(columns, "cluster_id", _CLUSTER_IDS, as_name)
    if not keys.has_position:
        fields |= _position(columns)
    if keys.time is ABSENT:
        fields |= _first(
            columns, "time", TIME_NAMES, lambda one: looks_like_time(one) or _is_serial(one)
        )
    confidences = columns.get(fields.get("confidence", keys.confidence), [])
    if 1.01 < max((as_number(one) or 0 for one in confidences), default=0) <= 100:
        mapping["confidence_scale"] = 100
    times = columns.get(fields.get("time", keys.time), [])
    if keys.date and times and all(re.fullmatch(r"\d{4}", str(one)) for one in times):
        fields["time"] = f"{{{keys.date}}} {{{keys.time}}}"
        mapping["time_format"] = "%Y-%m-%d %H%M"
    elif time_format := _time_format(times):
        mapping["time_format"] = time_format
    return mapping | ({"fields": fields} if fields else {})


def leaves(value: Message, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each value that is no object, with its path."""
    for key, part in value.items():
        if isinstance(part, dict):
            yield from leaves(part, f"{prefix}{key}.")
        else:
            yield prefix + key, part


def _columns(messages: Iterable[Message]) -> Columns:
    columns: Columns = {}
    for message in messages:
        for path, value in leaves(message):
            if not is_absent(value) and (path in columns or len(columns) < _MOST_PATHS):
                columns.setdefault(path, []).append(value)
    return columns


def _list_of_detections(messages: list[Message]) -> tuple[str, list[Message]] | None:
    lists: dict[str, list[Message]] = {}
    for message in messages:
        if field_mapper()(tuple(message)).object_id is not ABSENT:
            continue
        found = dict(leaves(message))
        for path, value in found.items():
            if type(value) is list and value and all(type(item) is dict for item in value):
                outer = {key: part for key, part in found.items() if key != path}
                lists.setdefault(path, []).extend(outer | item for item in value[:20])
    return max(lists.items(), key=lambda pair: len(pair[1]), default=None)


def _name_of(path: str) -> str:
    return squash(path.rpartition(".")[2])


def _first(
    columns: Columns, field: str, names: re.Pattern[str], fits: Callable[[Any], object]
) -> dict[str, str]:
    for path, values in columns.items():
        match = names.search if names in (TIME_NAMES, PLACE_NAMES) else names.fullmatch
        if match(_name_of(path)) and fits(values[0]):
            return {field: path}
    return {}


def _object_id(columns: Columns, found: str) -> str | None:
    ids = [path for path in columns if as_name(columns[path][0]) and not is_of_sensor(path)]
    ranked = [
        *(path for path in ids if ID_NAMES.fullmatch(_name_of(path))),
        *(
            path
            for path in ids
            if squash(path).endswith("objectid") or ID_NAMES.search(squash(path))
        ),
        *(path for path in ids if squash(path) in ("id", "uid", "track", "callsign")),
    ]
    path = found if found == "object_id" else next(iter(ranked), None)
    sensors = [one for one in columns if _SENSOR_IDS.fullmatch(squash(one))]
    # Our own object_id is meant to be the same for all sensors, and a tracker's id is not.
    if path and path != found and sensors and len(set(map(str, columns[sensors[0]]))) > 1:
        return f"{{{sensors[0]}}}/{{{path}}}"
    return None if path == found else path


def _label(columns: Columns, catalogue: Catalogue) -> str | None:
    """The text that the catalogue knows most often, or else one that is named like a label."""
    texts = {
        path: sum(bool(catalogue.find(value[:200])) for value in values)
        for path, values in columns.items()
        if all(type(value) is str and not value.isdigit() for value in values)
    }
    if texts and texts[best := max(texts, key=texts.__getitem__)]:
        return best
    named = [path for path in texts if _LABELS.fullmatch(_name_of(path))]
    return min(named, key=lambda path: _name_of(path) not in rivals_of("label"), default=None)


def _position(columns: Columns) -> dict[str, str]:
    own = {path: values for path, values in columns.items() if not is_of_sensor(path)}
    for lat, lon in coordinate_pairs({squash(path): path for path in own}):
        if all(abs(as_number(one) or 0) <= 90 for one in own[lat]):
            return {"lat": lat, "lon": lon}
    for path in _first(own, "position", PLACE_NAMES, could_be_position).values():
        is_pair = isinstance(own[path][0], list)  # GeoJSON's order is the usual one.
        return {"lon": f"{path}.0", "lat": f"{path}.1"} if is_pair else {"position": path}
    return {}


def _is_serial(value: object) -> bool:
    return EXCEL_DAYS.start <= (as_number(value) or 0) < EXCEL_DAYS.stop


def _time_format(times: list[Any]) -> str | None:
    if times and all(map(_is_serial, times)):
        return "excel"
    for time in times:
        try:
            read_time(time)
        except ValueError as error:
            if example := re.search(r'such as "(%d.*)"', str(error)):
                swapped = example[1].replace("%d", "\0").replace("%m", "%d").replace("\0", "%m")
                return next((one for one in (example[1], swapped) if _all_fit(times, one)), None)
    return None


def _all_fit(times: list[Any], pattern: str) -> bool:
    with suppress(ValueError):
        return all(datetime.strptime(str(time), pattern) for time in times)
    return False
