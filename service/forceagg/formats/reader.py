"""Check one message against a catalogue, and turn it into events.

To add a format of reports, write a class like `SapientReader`, and give it a line in `_FORMATS`
and a name in `ReportFormat`.
"""

from collections.abc import Callable
from typing import Protocol

from forceagg.catalogue.model import OBJECT_LEVEL, Catalogue
from forceagg.contract.errors import InputError
from forceagg.contract.events import ANY_REVISION, Arrival, Assignment, Input
from forceagg.contract.fields import fold, parse_id
from forceagg.contract.settings import InputSettings, ReportFormat
from forceagg.contract.text import decode
from forceagg.contract.times import SECOND
from forceagg.formats.envelopes import Message
from forceagg.formats.field_map import field_mapper
from forceagg.formats.native import NativeReader
from forceagg.formats.sapient import SapientReader
from forceagg.formats.tracker_rows import TrackerRowReader
from forceagg.formats.values import Warnings, required


class ForeignFormat(Protocol):
    def object_id(self, data: Message) -> str | None: ...

    def report(self, data: Message, arrival: Arrival, warnings: Warnings) -> list[Input]: ...


_FORMATS: dict[ReportFormat, Callable[[Catalogue, InputSettings], ForeignFormat]] = {
    ReportFormat.SAPIENT: SapientReader,
}


class Reader:
    """Holds no state but caches. Every method raises `InputError` to refuse its message."""

    def __init__(self, catalogue: Catalogue, settings: InputSettings) -> None:
        self._catalogue = catalogue
        self._map_fields = field_mapper(settings.field)
        self._native = NativeReader(catalogue, settings, self._map_fields)
        self._tracker_rows = TrackerRowReader(catalogue, settings)
        foreign = _FORMATS.get(settings.report_format)
        self._foreign = foreign(catalogue, settings) if foreign else None
        self._skew = round(settings.max_clock_skew * SECOND)

    def peek_object_id(self, data: Message) -> str | None:
        """The object that a message may hold a report on, if that shows without reading it."""
        keys = self._map_fields(tuple(data))
        if keys.is_assignment and keys.only_assigns:
            return None
        if self._foreign and not keys.is_assignment:
            return self._foreign.object_id(data)
        object_id = data.get(keys.object_id)
        return object_id if type(object_id) is str and object_id.isascii() else None

    def read(self, data: Message, arrival: Arrival, warnings: Warnings) -> list[Input]:
        """The message's events, with any `Report` first. A skipped message has none."""
        keys = self._map_fields(tuple(data))
        if not self._foreign and (events := self._tracker_rows.read(data, keys, arrival)):
            return events
        if keys.is_assignment:
            return self._native.assignment(data, keys, arrival, warnings)
        if self._foreign:
            return self._foreign.report(data, arrival, warnings)
        if keys.is_sapient:
            raise InputError("message", "looks like SAPIENT; give --report-format sapient")
        return self._native.report(data, keys, arrival, warnings)

    def unassignment(self, key: bytes | None, arrival: Arrival) -> Assignment:
        """For a record with a null value. Its key is an object's id, or `level/id`."""
        if key is None:
            raise InputError("key", "is required with a null value, to name the object")
        object_id = decode(key, "key")
        level, slash, rest = object_id.partition("/")
        if slash and fold(level) in self._catalogue.by_key:
            object_id = rest
        else:
            level = OBJECT_LEVEL
        version = arrival.version(ANY_REVISION, None, self._skew)
        return Assignment(fold(level), required("key", parse_id, object_id), "", None, version)
