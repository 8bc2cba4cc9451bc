"""The reports held on one object, and their running combination."""

from bisect import bisect_left, insort
from typing import NamedTuple

from forceagg.contract import limits
from forceagg.contract.catalogue import Catalogue
from forceagg.contract.events import Report
from forceagg.engine.dempster import Combination, TooManyFocalsError
from forceagg.engine.evidence import Masses, discounted
from forceagg.fusion.codec import unpack_report
from forceagg.fusion.events import UnitReport


class Filed(NamedTuple):
    """The latest version of a report. It stays in its stored form, which is the smallest."""

    time: int
    report_id: str
    value: bytes
    dated: bool
    combined: bool
    left_out: bool
    """True if this catalogue cannot use it. A retraction is neither combined nor left out."""


class Dossier:
    __slots__ = ("_catalogue", "_level", "_unit", "by_age", "by_id", "combination")

    def __init__(self, catalogue: Catalogue, level: str) -> None:
        self._catalogue = catalogue
        self._level = catalogue.by_key.get(level)
        self._unit: Masses | None = None
        self.by_id: dict[str, Filed] = {}
        self.by_age: list[Filed] = []
        self.combination = Combination()

    def file(self, report: Report, value: bytes, strict: bool) -> Filed:
        """Add a report in place of its earlier version, if there is one.

        Past the limit on focal elements it is left out; or, if `strict`, `TooManyFocalsError`
        is raised and nothing changes.
        """
        masses = self._masses(report)
        if masses is not None:
            try:
                self._combine(masses, report.report_id)
            except TooManyFocalsError:
                if strict:
                    raise
                masses = None
        elif earlier := self.by_id.get(report.report_id):
            self.remove(earlier)
        stamp, combined = report.stamp, masses is not None
        left_out = not combined and report.claims is not None
        filed = Filed(stamp.time, report.report_id, value, stamp.dated, combined, left_out)
        self.by_id[filed.report_id] = filed
        insort(self.by_age, filed)
        return filed

    def _combine(self, masses: Masses, report_id: str) -> None:
        earlier = self.by_id.get(report_id)
        try:
            self.combination.add(masses, limits.FOCAL_ELEMENTS)
        except TooManyFocalsError:
            # Removed reports leave their intersections behind, and those must not count.
            fresh = Combination()
            for filed in self.by_age:
                if filed.combined and filed is not earlier:
                    fresh.add(self._stored_masses(filed))
            fresh.add(masses, limits.FOCAL_ELEMENTS)
            if self._unit is not None:
                fresh.add(self._unit)
            self.combination = fresh
            earlier = earlier and earlier._replace(combined=False)
        if earlier is not None:
            self.remove(earlier)

    def remove(self, filed: Filed) -> None:
        if filed.combined:
            self.combination.remove(self._stored_masses(filed))
        del self.by_id[filed.report_id]
        del self.by_age[bisect_left(self.by_age, filed[:2])]

    def set_unit(self, unit: UnitReport | None) -> None:
        """Replace what the unit's own members show."""
        if self._unit is not None:
            self.combination.remove(self._unit)
            self._unit = None
        if unit is not None and self._level is not None:
            types = self._catalogue.types_of(unit.templates, self._level)
            self._unit = discounted([((0b10, types), unit.mass)] if types else [])
            self.combination.add(self._unit)

    def newest_time(self) -> int | None:
        for filed in reversed(self.by_age):
            if filed.dated:
                return filed.time
        return None

    def _masses(self, report: Report) -> Masses | None:
        if report.claims is None or self._level is None:
            return None
        return self._catalogue.masses(report.claims, self._level, report.source, report.reliability)

    def _stored_masses(self, filed: Filed) -> Masses:
        masses = self._masses(unpack_report("", "", "", filed.value))
        assert masses is not None, "it was combined under this same catalogue"
        return masses
