"""Judge input messages against a catalogue, and turn them into events.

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
from forceagg.formats.values import Warnings, required
from forceagg.formats.versions import version_of


class ForeignFormat(Protocol):
    def subject(self, data: Message) -> str | None: ...

    def report(self, data: Message, arrival: Arrival, warnings: Warnings) -> list[Input]: ...


_FORMATS: dict[ReportFormat, Callable[[Catalogue, InputSettings], ForeignFormat]] = {
    ReportFormat.SAPIENT: SapientReader,
}


class Reader:
    """Every method raises `InputError` for a message that must be refused."""

    def __init__(self, catalogue: Catalogue, settings: InputSettings) -> None:
        self._catalogue = catalogue
        self._map_fields = field_mapper(settings.field)
        self._native = NativeReader(catalogue, settings, self._map_fields)
        foreign = _FORMATS.get(settings.report_format)
        self._foreign = foreign(catalogue, settings) if foreign else None
        self._skew = round(settings.max_clock_skew * SECOND)

    def subject(self, data: Message) -> str | None:
        """The object that a report is about, where that shows without reading the report."""
        if self._foreign:
            return self._foreign.subject(data)
        object_id = data.get(self._map_fields(tuple(data)).object_id)
        return object_id if type(object_id) is str and object_id.isascii() else None

    def read(
        self, data: Message, arrival: Arrival, warnings: Warnings, is_assignment: bool | None = None
    ) -> list[Input]:
        """The events, which are none for a message that is skipped. `warnings` gets any doubts.

        `is_assignment` is what the topic says. Without one, the message's fields decide.
        """
        keys = self._map_fields(tuple(data))
        if keys.is_assignment if is_assignment is None else is_assignment:
            return self._native.assignment(data, keys, arrival, warnings)
        if self._foreign:
            return self._foreign.report(data, arrival, warnings)
        if keys.is_sapient:
            raise InputError("message", "looks like SAPIENT; give --report-format sapient")
        return self._native.report(data, keys, arrival, warnings)

    def unassignment(self, key: bytes | None, arrival: Arrival) -> Assignment:
        """A null value: its key is an object's id, or `level/id`."""
        if key is None:
            raise InputError("key", "is required with a null value, to name the object")
        object_id = decode(key, "key")
        level, slash, rest = object_id.partition("/")
        if slash and fold(level) in self._catalogue.by_key:
            object_id = rest
        else:
            level = OBJECT_LEVEL
        version = version_of(ANY_REVISION, None, arrival, self._skew)
        return Assignment(fold(level), required("key", parse_id, object_id), "", None, version)
