"""The reports held on one object, and their combination.

A few short reports are combined when asked for, which is quicker than keeping up with each
change, and takes less memory. Beyond that a running combination is kept, so that a report's
cost does not grow with their number. Both give the same result to the last bit.
"""

from bisect import bisect_left, insort
from dataclasses import dataclass, replace
from operator import attrgetter

from forceagg.catalogue.model import Catalogue
from forceagg.contract import limits
from forceagg.engine.evidence.dempster import TooManyFocalsError, combined
from forceagg.engine.evidence.masses import Evidence, Masses
from forceagg.engine.evidence.pools import PooledCombination, Repeat
from forceagg.fusion.events import UnitReport
from forceagg.fusion.serde.changelog import unpack_opinion

_age_of = attrgetter("time", "report_id")
_FEW_REPORTS = 4
_FEW_PROPOSITIONS = 16


@dataclass(slots=True, eq=False)
class StoredReport:
    """The latest version of a report. It stays in its stored form, which is the smallest."""

    time: int
    report_id: str
    value: bytes
    revision: int
    dated: bool
    focals: int
    """Its propositions and theta; 0 if it is no evidence."""
    left_out: bool = False
    """True if this catalogue cannot use it. A retraction is no evidence, but not left out."""


class ReportSet:
    __slots__ = ("_by_id", "_catalogue", "_level", "_running", "by_age", "unit")

    def __init__(self, catalogue: Catalogue, level: str) -> None:
        self._catalogue = catalogue
        self._level = catalogue.by_key.get(level)
        self._running: PooledCombination | None = None
        self._by_id: dict[str, StoredReport] | None = None
        self.by_age: list[StoredReport] = []
        self.unit: UnitReport | None = None
        """What the object's own members show, if it is a unit. Change it with `set_unit`."""

    def find(self, report_id: str) -> StoredReport | None:
        if self._by_id is not None:
            return self._by_id.get(report_id)
        for filed in self.by_age:
            if filed.report_id == report_id:
                return filed
        return None

    def file(self, filed: StoredReport, earlier: StoredReport | None) -> None:
        """Add a report in place of its `earlier` version.

        Past the limit on focal elements, `TooManyFocalsError` is raised and nothing changes.
        """
        if filed.focals and (self._running is not None or self._outgrown(filed.focals, earlier)):
            self._combine(filed, earlier)
        if earlier is not None:
            self.remove(earlier)
        by_age = self.by_age
        if by_age and filed.time <= by_age[-1].time:
            insort(by_age, filed, key=_age_of)
        else:
            by_age.append(filed)
        if self._by_id is not None:
            self._by_id[filed.report_id] = filed
        elif len(self.by_age) > _FEW_REPORTS:
            self._by_id = {held.report_id: held for held in self.by_age}

    def file_stored(self, filed: StoredReport, surely_usable: bool) -> bool:
        """False if it is left out, because it names a type that is gone or passes the limit."""
        try:
            if surely_usable or not filed.focals or self._masses(filed) is not None:
                self.file(filed, None)
                return True
        except TooManyFocalsError:
            pass
        self.file(replace(filed, focals=0, left_out=True), None)
        return False

    def _outgrown(self, focals: int, replaced: StoredReport | None) -> bool:
        """Whether one more report makes them many, or might pass the limit."""
        if replaced is not None and focals <= replaced.focals:
            return False
        for filed in self.by_age:
            if filed is not replaced:
                focals *= filed.focals or 1
        many = replaced is None and len(self.by_age) >= _FEW_REPORTS
        return many or 2 * focals > limits.FOCAL_ELEMENTS

    def _combine(self, filed: StoredReport, replaced: StoredReport | None) -> None:
        report = self._usable(filed)
        running = self._running or self._combined()
        try:
            running.add(*report, limits.FOCAL_ELEMENTS)
        except TooManyFocalsError:
            # Reports that have gone or are going leave intersections, which must not count.
            running = self._combined(without=replaced)
            running.add(*report, limits.FOCAL_ELEMENTS)
            if replaced is not None and replaced.focals:
                running.add(*self._usable(replaced))
        self._running = running

    def remove(self, filed: StoredReport) -> None:
        if filed.focals and self._running is not None:
            self._running.remove(*self._usable(filed))
        if self._by_id is None:
            self.by_age.remove(filed)
        else:
            del self._by_id[filed.report_id]
            del self.by_age[bisect_left(self.by_age, _age_of(filed), key=_age_of)]

    def set_unit(self, unit: UnitReport | None) -> None:
        if self._running is not None:
            if self.unit is not None:
                self._running.remove(self._catalogue.unit_masses(self._level, self.unit.beliefs))
            if unit is not None:
                self._running.add(self._catalogue.unit_masses(self._level, unit.beliefs))
        self.unit = unit

    def evidence(self) -> tuple[int, Evidence]:
        """How many reports there are, and their combination."""
        if self._running is None and not self._catalogue.has_repeats:
            reports = [self._usable(filed)[0] for filed in self.by_age if filed.focals]
            if self.unit is not None:
                reports.append(self._catalogue.unit_masses(self._level, self.unit.beliefs))
            if sum(map(len, reports)) <= _FEW_PROPOSITIONS:
                return len(reports), combined(reports)
        combination = self._running or self._combined()
        return combination.size, combination.evidence()

    def newest_time(self) -> int | None:
        for filed in reversed(self.by_age):
            if filed.dated:
                return filed.time
        return None

    def _combined(self, without: StoredReport | None = None) -> PooledCombination:
        combination = PooledCombination()
        for filed in self.by_age:
            if filed.focals and filed is not without:
                combination.add(*self._usable(filed))
        if self.unit is not None:
            combination.add(self._catalogue.unit_masses(self._level, self.unit.beliefs))
        return combination

    def _masses(self, filed: StoredReport) -> tuple[Masses, Repeat | None] | None:
        propositions, source, reliability = unpack_opinion(filed.value)
        catalogue = self._catalogue
        if self._level is None:
            return None
        masses = catalogue.masses(self._level, propositions or (), source, reliability)
        if masses is None:
            return None
        age = filed.time, filed.report_id
        return masses, catalogue.repeat(source, age) if catalogue.has_repeats else None

    def _usable(self, filed: StoredReport) -> tuple[Masses, Repeat | None]:
        report = self._masses(filed)
        assert report is not None, "it was found usable under this same catalogue"
        return report
