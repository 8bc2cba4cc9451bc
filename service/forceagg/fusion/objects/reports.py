"""The reports on one object, and their combination by Dempster's rule.

A few short reports are combined on demand, which is quicker and smaller than keeping a running
combination. Beyond that a running combination is kept, so that the cost of a report does not
grow with their number. Both ways give the same result to the last bit.
"""

from bisect import bisect_left, insort
from dataclasses import replace
from operator import attrgetter

from forceagg.catalogue.model import Catalogue
from forceagg.contract import limits
from forceagg.engine.evidence.dempster import TooManyFocalsError
from forceagg.engine.evidence.masses import Evidence, Masses
from forceagg.engine.evidence.pools import PooledCombination, Repeat, combine_pooled
from forceagg.fusion.events import UnitReport
from forceagg.fusion.serde.changelog import StoredReport

_age_of, _rank_of = attrgetter("age"), attrgetter("rank")
_FEW_REPORTS = 4


class ReportSet:
    """The latest version of each report on an object. It does not judge versions."""

    __slots__ = (
        "_by_id",
        "_by_source",
        "_catalogue",
        "_evidence",
        "_level",
        "_running",
        "by_age",
        "dropped",
        "unit",
    )

    def __init__(self, catalogue: Catalogue, level: str) -> None:
        self._catalogue = catalogue
        self._level = catalogue.by_key.get(level)
        self._running: PooledCombination | None = None
        self._by_id: dict[str, StoredReport] | None = None
        self._by_source: dict[str, list[StoredReport]] | None = None
        """Each source's reports by rank. It is built when first needed."""
        self._evidence: tuple[int, Evidence] | None = None
        self.by_age: list[StoredReport] = []
        self.dropped: tuple[StoredReport, ...] = ()
        """Evicted revisions, which still overrule the lower revisions that may come late."""
        self.unit: UnitReport | None = None
        """For a unit, the classification of its own members. Change it with `set_unit`."""

    def find(self, report_id: str) -> StoredReport | None:
        for report in self.dropped:
            if report.report_id == report_id:
                return report
        if self._by_id is not None:
            return self._by_id.get(report_id)
        for report in self.by_age:
            if report.report_id == report_id:
                return report
        return None

    def add(self, report: StoredReport, earlier: StoredReport | None) -> None:
        """Add a report in place of its `earlier` version.

        Past the limit on focal elements, it raises `TooManyFocalsError` and changes nothing.
        """
        counted = None if earlier is None or earlier.is_dropped else earlier
        if report.focals and (self._running is not None or self._needs_running(report, counted)):
            self._combine(report, counted)
        self._evidence = None
        if earlier is not None:
            self.remove(earlier)
        _insert(self.by_age, report)
        if self._by_source is not None:
            insort(self._by_source.setdefault(report.source, []), report, key=_rank_of)
        if self._by_id is not None:
            self._by_id[report.report_id] = report
        elif len(self.by_age) > _FEW_REPORTS:
            self._by_id = {held.report_id: held for held in self.by_age}

    def restore(self, report: StoredReport, names_are_known: bool) -> bool:
        """False if it is left out, because it names a type that is gone or passes the limit."""
        if report.is_dropped:
            self.dropped += (report,)
            return True
        try:
            if names_are_known or self.is_usable(report):
                self.add(report, None)
                return True
        except TooManyFocalsError:
            pass
        self.add(replace(report, focals=0, left_out=True), None)
        return False

    def remove(self, report: StoredReport) -> None:
        if report.is_dropped:
            self.dropped = tuple([other for other in self.dropped if other is not report])
            return
        self._evidence = None
        if report.focals and self._running is not None:
            self._running.remove(*self._usable(report))
        _delete(self.by_age, report)
        if self._by_id is not None:
            del self._by_id[report.report_id]
        if self._by_source is not None:
            self._by_source[report.source].remove(report)
            if not self._by_source[report.source]:
                del self._by_source[report.source]

    def outside_window(self, source: str) -> list[StoredReport]:
        """The source's reports that its window has no room for."""
        window = self._catalogue.source(source).window
        if window is None or len(self.by_age) <= window:
            return []
        return self._sources().get(source, [])[:-window]

    def next_to_evict(self) -> StoredReport:
        """The oldest report of the source that has the most, so that none can push out another.

        That keeps the same reports in whatever order they arrive.
        """
        return min(self._sources().values(), key=lambda own: (-len(own), own[0].rank))[0]

    def _sources(self) -> dict[str, list[StoredReport]]:
        if self._by_source is None:
            self._by_source = {}
            for report in sorted(self.by_age, key=_rank_of):
                self._by_source.setdefault(report.source, []).append(report)
        return self._by_source

    def set_unit(self, unit: UnitReport | None) -> None:
        if self._running is not None:
            if self.unit is not None:
                self._running.remove(self._catalogue.unit_masses(self._level, self.unit.beliefs))
            if unit is not None:
                self._running.add(self._catalogue.unit_masses(self._level, unit.beliefs))
        self.unit = unit
        self._evidence = None

    def evidence(self) -> tuple[int, Evidence]:
        """How many reports count as evidence, and their combination. It is cached."""
        if self._evidence is None:
            self._evidence = self._compute_evidence()
        return self._evidence

    def _compute_evidence(self) -> tuple[int, Evidence]:
        if self._running is not None:
            return self._running.size, self._running.evidence()
        reports = [self._usable(report) for report in self.by_age if report.focals]
        if self.unit is not None:
            reports.append((self._catalogue.unit_masses(self._level, self.unit.beliefs), None))
        return len(reports), combine_pooled(reports)

    def direct_evidence(self) -> tuple[int, Evidence]:
        """As `evidence`, but without the unit's own classification."""
        reports = [self._usable(report) for report in self.by_age if report.focals]
        return len(reports), combine_pooled(reports)

    def reported_at(self) -> int | None:
        """The time of the newest evidence, also below a unit. A retraction is no sighting."""
        below = self.unit.reported_at if self.unit else None
        for report in reversed(self.by_age):
            if report.dated and report.focals:
                return max(report.time, below or 0)
        return below

    def newest_time(self) -> int | None:
        for report in reversed(self.by_age):
            if report.dated:
                return report.time
        return None

    def _needs_running(self, report: StoredReport, replaced: StoredReport | None) -> bool:
        """Whether this report makes the reports many, or might take them past the limit."""
        if replaced is not None and report.focals <= replaced.focals:
            return False
        focals = report.focals
        for held in self.by_age:
            if held is not replaced:
                focals *= held.focals or 1
        many = replaced is None and len(self.by_age) >= _FEW_REPORTS
        return many or 2 * focals > limits.FOCAL_ELEMENTS

    def _combine(self, report: StoredReport, replaced: StoredReport | None) -> None:
        masses = self._usable(report)
        running = self._running or self._combine_all()
        try:
            running.add(*masses, limits.FOCAL_ELEMENTS)
        except TooManyFocalsError:
            # Removed reports leave their intersections behind. Count again without those.
            running = self._combine_all(without=replaced)
            running.add(*masses, limits.FOCAL_ELEMENTS)
            if replaced is not None and replaced.focals:
                running.add(*self._usable(replaced))
        self._running = running

    def _combine_all(self, without: StoredReport | None = None) -> PooledCombination:
        combination = PooledCombination()
        for report in self.by_age:
            if report.focals and report is not without:
                combination.add(*self._usable(report))
        if self.unit is not None:
            combination.add(self._catalogue.unit_masses(self._level, self.unit.beliefs))
        return combination

    def is_usable(self, report: StoredReport) -> bool:
        return not report.focals or self._masses(report) is not None

    def _masses(self, report: StoredReport) -> tuple[Masses, Repeat | None] | None:
        """None if the catalogue lacks the object's level, or one of the report's types."""
        if self._level is None:
            return None
        propositions, source, reliability = report.content()
        catalogue = self._catalogue
        masses = catalogue.masses(self._level, propositions or (), source, reliability)
        if masses is None:
            return None
        return masses, catalogue.repeat(source, report.age) if catalogue.has_repeats else None

    def _usable(self, report: StoredReport) -> tuple[Masses, Repeat | None]:
        masses = self._masses(report)
        assert masses is not None, "it was found usable under this same catalogue"
        return masses


def _insert(by_age: list[StoredReport], report: StoredReport) -> None:
    if by_age and report.time <= by_age[-1].time:
        insort(by_age, report, key=_age_of)
    else:
        by_age.append(report)


def _delete(by_age: list[StoredReport], report: StoredReport) -> None:
    if len(by_age) <= _FEW_REPORTS or by_age[0] is report:
        by_age.remove(report)
    else:
        del by_age[bisect_left(by_age, report.age, key=_age_of)]
