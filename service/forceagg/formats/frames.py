"""The rows of a DataFrame that pandas' `to_json` wrote as one object."""

import json
from collections.abc import Iterator
from itertools import islice
from typing import Any


def spread(records: Iterator[tuple[int, bytes]]) -> Iterator[tuple[int, bytes]]:
    """A file's records. If the first is a whole frame, each of its rows becomes one."""
    for line, text in islice(records, 1):
        try:
            rows = [json.dumps(row).encode() for row in _rows(json.loads(text))]
        except (ValueError, TypeError, RecursionError):
            rows = []
        yield from ((line, row) for row in rows or [text])
    yield from records


def _rows(frame: Any) -> list[Any]:
    """By pandas' `orient`: split, table, index or columns. Empty if it is no frame."""
    if not isinstance(frame, dict):
        return []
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
