"""The rows of a file that is one JSON object: GeoJSON's features, or pandas' `to_json`."""

import json
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

from forceagg.contract.errors import InputError
from forceagg.formats.envelopes.unwrapping import features_of

_FEATURE = re.compile(rb'"type"\s*:\s*"Feature"')


def spread(records: Iterator[tuple[int, bytes]]) -> Iterator[tuple[int, bytes | InputError]]:
    """A file's records. If the first is a whole table, each of its rows becomes one."""
    for line, text in islice(records, 1):
        try:
            rows = [json.dumps(row).encode() for row in _rows(json.loads(text))]
        except InputError as error:
            yield line, error
            continue
        except (ValueError, TypeError, RecursionError):
            rows = []
        lines = _lines_of_features(text, line)
        if rows and len(lines) == len(rows):
            yield from zip(lines, rows, strict=True)
        else:
            yield from ((line, row) for row in rows or [text])
    yield from records


def _lines_of_features(text: bytes, line: int) -> list[int]:
    lines, counted = [], 0
    for feature in _FEATURE.finditer(text):
        line += text.count(b"\n", counted, feature.start())
        counted = feature.start()
        lines.append(line)
    return lines


def _rows(frame: Any) -> list[Any]:
    """By pandas' `orient`: split, table, index or columns. Empty if it is no frame."""
    if not isinstance(frame, dict):
        return []
    if frame.get("type") == "FeatureCollection":
        return features_of(frame)
    if frame.keys() - {"index"} == {"columns", "data"}:
        return [dict(zip(frame["columns"], row, strict=True)) for row in frame["data"]]
    if frame.keys() == {"schema", "data"} and isinstance(frame["data"], list):
        return frame["data"]
    if not all(isinstance(part, dict) for part in frame.values()):
        return []
    if all(map(str.isdecimal, frame)):
        return list(frame.values())
    rows: dict[str, dict[str, Any]] = {}
    for name, column in frame.items():
        for label, cell in column.items():
            rows.setdefault(label, {})[name] = cell
    return list(rows.values()) if all(map(str.isdecimal, rows)) else []
