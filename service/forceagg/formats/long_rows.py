"""In a long table, the rows that share a `report_id` are the propositions of one report."""

from array import array
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from forceagg.contract.errors import InputError
from forceagg.formats.envelopes import Message
from forceagg.formats.field_map import ABSENT, FieldMap
from forceagg.formats.tables import Row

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


def joined(
    rows: Iterable[Row], keys: FieldMap, warn: Callable[[str], None], id_columns: list[str]
) -> Iterator[Row]:
    """Each run of a report's rows as one message, which also holds its earlier runs."""
    if keys.report_id is ABSENT or not keys.labels:
        yield from rows
        return
    identity = (
        *id_columns,
        keys.object_id,
        keys.report_id,
        keys.object_level,
        keys.time,
        keys.revision,
    )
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
        has_proposition = keys.report_id in row and not row.keys().isdisjoint(keys.labels)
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
