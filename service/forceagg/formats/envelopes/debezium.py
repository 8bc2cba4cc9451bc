"""Debezium's changes to a table: its envelope, and its flattened rows.

Each row is marked under `MARK`. The changes of one row come in order on one partition, so each
applies as it arrives, whatever its time. An update is the withdrawal of the row as it was, and
then the new row.
"""

from typing import Any

from forceagg.contract.errors import InputError, InputWarning, quoted
from forceagg.contract.fields import parse_flag
from forceagg.formats.values.json_text import parse_json
from forceagg.formats.values.parsing import Skipped, is_absent, optional

MARK = "__deleted"
"""Debezium itself writes this in a flattened row."""
_REPLACED = "replaced"
"""In place of true: the row as it was before an update."""
_REMEDY = "have the database send whole rows; in PostgreSQL, set REPLICA IDENTITY FULL"
NO_REPORT = (
    InputWarning.UNREADABLE_FIELD,
    "a deleted row names no report, so its object only leaves its cluster; "
    f"map report_id to the table's key, or {_REMEDY}",
)
FILLED_IN = (
    InputWarning.UNREADABLE_FIELD,
    f"a deleted row has only its key, so its object_id of 0 may be a default; {_REMEDY}",
)
_NO_OLD_ROW = (
    InputWarning.UNREADABLE_FIELD,
    f"an update lacks the old row, so what that said of another object still counts; {_REMEDY}",
)


def is_change(value: dict[str, Any]) -> bool:
    return "op" in value and ("after" in value or "before" in value)


def rows_of(change: dict[str, Any]) -> list[dict[str, Any]]:
    """The row that is withdrawn, and the row that now holds. Raises `InputError`."""
    operation = change["op"]
    if operation not in ("c", "r", "u", "d"):
        cause = f"{quoted(operation)} is not applied; only changes of single rows are"
        raise InputError("op", cause)
    before, after = _row(change.get("before")), _row(change.get("after"))
    if before is None and operation == "d":
        raise InputError("before", f"must hold the row; {_REMEDY}")
    if after is None and operation != "d":
        raise InputError("after", "must hold the row")
    rows = []
    if before is not None or operation == "u":
        rows.append((before or {}) | {MARK: _REPLACED if operation == "u" else "true"})
    return rows if after is None else [*rows, after | {MARK: "false"}]


def _row(value: object) -> dict[str, Any] | None:
    if isinstance(value, str):  # MongoDB's connector writes a document as text.
        value = parse_json(value.encode(errors="surrogatepass"))
    return value if isinstance(value, dict) else None


def is_withdrawn(row: dict[str, Any]) -> bool:
    return is_replaced(row) or bool(optional(MARK, parse_flag, row.get(MARK)))


def is_replaced(row: dict[str, Any]) -> bool:
    return row.get(MARK) == _REPLACED


def is_blank(value: object) -> bool:
    """Where the database sends only a row's key, the other columns are null, empty or 0."""
    return is_absent(value) or value == ""


def without_object(row: dict[str, Any], is_keyed_by_object: bool) -> Exception:
    """What to raise for a withdrawn row that names no object."""
    if not is_replaced(row):
        return InputError("object_id", f"is missing from a deleted row, which stays; {_REMEDY}")
    return Skipped() if is_keyed_by_object else Skipped(*_NO_OLD_ROW)
