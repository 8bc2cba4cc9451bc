"""The reports held on one object, and their combination.

A few short reports are combined when asked for, which is quicker than keeping up with each
change, and takes less memory. Beyond that a running combination is kept, so that a report's
cost does not grow with their number. Both give the same result to the last bit.
"""

from bisect import bisect_left, insort
from typing import NamedTuple

from forceagg.catalogue.model import Catalogue
from forceagg.contract import limits
from forceagg.contract.events import Report
from forceagg.engine.evidence.dempster import Combination, TooManyFocalsError
from forceagg.engine.evidence.masses import Evidence, Masses, discounted
from forceagg.fusion.events import UnitReport
from forceagg.fusion.stored.codec import unpack_opinion

_FEW_REPORTS = 4


class Filed(NamedTuple):
    """The latest version of a report. It stays in its stored form, which is the smallest."""

    time: int
    report_id: str
    value: bytes
    revision: int
    dated: bool
    focals: int
    """Its propositions and theta; 0 if it is no evidence."""
    left_out: bool
    """True if this catalogue cannot use it. A retraction is no evidence, but not left out."""


class Dossier:
    __slots__ = ("_by_id", "_catalogue", "_level", "_running", "_unit", "by_age")

    def __init__(self, catalogue: Catalogue, level: str) -> None:
        self._catalogue = catalogue
        self._level = catalogue.by_key.get(level)
        self._unit: UnitReport | None = None
        self._running: Combination | None = None
        self._by_id: dict[str, Filed] | None = None
        self.by_age: list[Filed] = []

    def find(self, report_id: str) -> Filed | None:
        if self._by_id is not None:
            return self._by_id.get(report_id)
        for filed in self.by_age:
            if filed.report_id == report_id:
                return filed
        return None

    def file(self, report: Report, value: bytes, earlier: Filed | None, fresh: bool) -> Filed:
        """Add a report in place of its `earlier` version.

        A `fresh` one has been checked against this catalogue. If it passes the limit on focal
        elements, `TooManyFocalsError` is raised and nothing changes. A stored one is left out.
        """
        claims, stamp, focals = report.claims, report.stamp, 0
        if claims is not None and (fresh or self._masses(value) is not None):
            focals = len(claims) + 1
        if focals and (self._running is not None or self._outgrown(focals, earlier)):
            try:
                self._combine(value, earlier)
            except TooManyFocalsError:
                if fresh:
                    raise
                focals = 0
        if earlier is not None:
            self.remove(earlier)
        left_out = not focals and claims is not None
        filed = Filed(
            stamp.time, report.report_id, value, stamp.revision, stamp.dated, focals, left_out
        )
        insort(self.by_age, filed)
        if self._by_id is not None:
            self._by_id[report.report_id] = filed
        elif len(self.by_age) > _FEW_REPORTS:
            self._by_id = {own.report_id: own for own in self.by_age}
        return filed

    def _outgrown(self, focals: int, replaced: Filed | None) -> bool:
        """Whether one more report makes them many, or might pass the limit."""
        if replaced is not None and focals <= replaced.focals:
            return False
        for filed in self.by_age:
            if filed is not replaced:
                focals *= filed.focals or 1
        many = replaced is None and len(self.by_age) >= _FEW_REPORTS
        return many or 2 * focals > limits.FOCAL_ELEMENTS

    def _combine(self, value: bytes, replaced: Filed | None) -> None:
        masses = self._usable_masses(value)
        running = self._running or self._combined()
        try:
            running.add(masses, limits.FOCAL_ELEMENTS)
        except TooManyFocalsError:
            # Reports that have gone or are going leave intersections, which must not count.
            running = self._combined(without=replaced)
            running.add(masses, limits.FOCAL_ELEMENTS)
            if replaced is not None and replaced.focals:
                running.add(self._usable_masses(replaced.value))
        self._running = running

    def remove(self, filed: Filed) -> None:
        if filed.focals and self._running is not None:
            self._running.remove(self._usable_masses(filed.value))
        if self._by_id is not None:
            del self._by_id[filed.report_id]
        del self.by_age[bisect_left(self.by_age, filed)]

    def set_unit(self, unit: UnitReport | None) -> None:
        """Replace what the unit's own members show."""
        if self._running is not None:
            if self._unit is not None:
                self._running.remove(self._unit_masses(self._unit))
            if unit is not None:
                self._running.add(self._unit_masses(unit))
        self._unit = unit

    def evidence(self) -> tuple[int, Evidence]:
        """How many reports there are, and their combination."""
        combination = self._running or self._combined()
        return combination.size, combination.evidence()

    def newest_time(self) -> int | None:
        for filed in reversed(self.by_age):
            if filed.dated:
                return filed.time
        return None

    def _combined(self, without: Filed | None = None) -> Combination:
        reports = [
            self._usable_masses(filed.value)
            for filed in self.by_age
            if filed.focals and filed is not without
        ]
        if self._unit is not None:
            reports.append(self._unit_masses(self._unit))
        combination = Combination()
        for masses in reports:
            combination.add(masses)
        return combination

    def _unit_masses(self, unit: UnitReport) -> Masses:
        types = self._level and self._catalogue.types_of(unit.templates, self._level)
        return discounted([((0b10, types), unit.mass)] if types else [])

    def _masses(self, value: bytes) -> Masses | None:
        if self._level is None:
            return None
        return self._catalogue.masses(self._level, *unpack_opinion(value))

    def _usable_masses(self, value: bytes) -> Masses:
        masses = self._masses(value)
        assert masses is not None, "it was found usable under this same catalogue"
        return masses
