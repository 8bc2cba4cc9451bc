"""In a long table, the rows that share a `report_id` are the propositions of one report."""

from array import array
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from io import StringIO
from typing import Any

from forceagg.contract.errors import InputError, InputWarning
from forceagg.contract.inputs import InputSpec
from forceagg.contract.text import decode
from forceagg.formats.envelopes.unwrapping import Message
from forceagg.formats.files import tables
from forceagg.formats.files.tables import Row
from forceagg.formats.mapping.paths import locate, parse_expression
from forceagg.formats.values.field_map import ABSENT, FieldMap
from forceagg.formats.values.parsing import Warnings

REMEMBERED = 20_000
"""Reports whose rows can still be joined by later ones."""
_TRACES = 1 << 20

_Propositions = dict[str, dict[str, Any]]


class _Memory:
    """The propositions of recent reports, and hashes of older ones, in bounded memory."""

    def __init__(self, warn: Callable[[str], None]) -> None:
        self._recent: OrderedDict[object, _Propositions] = OrderedDict()
        self._traces, self._warn = array("q"), warn

    def propositions_of(self, report: object) -> _Propositions:
        propositions = self._recent.get(report)
        if propositions is None:
            propositions = self._recent[report] = {}
            if self._traces and self._traces[hash(report) % _TRACES] == hash(report):
                self._warn(
                    f"rows of one report lie over {REMEMBERED:,} reports apart, so the later "
                    "replace the earlier; sort the file by object_id and report_id"
                )
            if len(self._recent) > REMEMBERED:
                trace = hash(self._recent.popitem(last=False)[0])
                self._traces = self._traces or array("q", bytes(8 * _TRACES))
                self._traces[trace % _TRACES] = trace
        return propositions


def rows_of_record(
    record: bytes, spec: InputSpec, warnings: Warnings
) -> list[Message | InputError]:
    """The reports of a table with no header, in a record of a topic. Raises `InputError`."""

    def warn(text: str) -> None:
        warnings.append((InputWarning.UNREADABLE_FIELD, text))

    lines = list(StringIO(decode(record, "message"), newline=None))
    header = tables.given_header("".join(lines[:1]), spec)
    return [row for _, row in joined(tables.rows(header, lines, 0, warn), header, warn)]


def _columns_of(field: str, header: tables.Header) -> list[str]:
    """The column of one of our fields, or all those that its template names."""
    theirs = dict(header.spec.fields).get(field)
    places = [locate(path, header.names) for path in parse_expression(theirs or "").paths]
    if theirs and all(places):
        return [place[0] for place in places if place]
    return [column] if (column := getattr(header.keys, field)) is not ABSENT else []


def joined(
    rows: Iterable[Row], header: tables.Header, warn: Callable[[str], None]
) -> Iterator[Row]:
    """Each run of a report's rows as one message, which also holds its earlier runs."""
    keys, id_columns = header.keys, _columns_of("report_id", header)
    if not (id_columns and keys.labels):
        yield from rows
        return
    fields = ("object_id", "report_id", "object_level", "time", "revision")
    identity = [column for field in fields for column in _columns_of(field, header)]
    identity += [keys.date] if keys.date else []
    stated = (*keys.labels, keys.count)
    parts = (*stated, keys.confidence)
    memory, report, propositions = _Memory(warn), None, _Propositions()
    held: tuple[int, Message] | None = None

    def whole(line: int, message: Message) -> Row:
        if len(propositions) > 1:
            message = {key: value for key, value in message.items() if key not in parts}
            message["propositions"] = [_proposition(row, keys) for row in propositions.values()]
        return line, message

    for line, row in rows:
        if isinstance(row, InputError):
            yield line, row
            continue
        has_id = all(column in row for column in id_columns)
        has_proposition = has_id and not row.keys().isdisjoint(keys.labels)
        name = str(list(map(row.get, identity))) if has_proposition else None
        if held and name != report:
            yield whole(*held)
            held = None
        if not has_proposition:
            yield line, row
            continue
        if held is None:
            report, propositions = name, memory.propositions_of(name)
        held = (held[0], held[1] | row) if held else (line, row)
        propositions[str(list(map(row.get, stated)))] = row
    if held:
        yield whole(*held)


def _proposition(row: Message, keys: FieldMap) -> dict[str, Any]:
    return {key: row[key] for key in (*keys.labels, keys.count, keys.confidence) if key in row}
