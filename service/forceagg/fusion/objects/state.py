"""The state of one object: a vehicle, or a unit as a member of the next level."""

from dataclasses import dataclass
from typing import Literal

from forceagg.contract.events import Fix, Version
from forceagg.fusion.events import Identity, ParentPrior, TimedPosition
from forceagg.fusion.objects.reports import ReportSet

Lack = Literal["assignment", "report"]


@dataclass(slots=True, eq=False)
class ObjectState:
    identity: Identity
    reports: ReportSet
    cluster: Identity | None = None
    version: Version | None = None
    """The version of its assignment; None if it has never been assigned."""
    notified_cluster: Identity | None = None
    """The cluster that was last sent its evidence, and so may hold it as a member."""
    idle_since: int = 0
    """When it was last assigned, or last lost its evidence."""
    timer: int | None = None
    """The time of its live entry in the timer queue."""
    fix: Fix | None = None
    """Its last reported position."""
    centre: TimedPosition | None = None
    """For a unit, the centre of its members. This takes precedence over `fix`."""
    prior: ParentPrior | None = None
    """For a unit, what `notified_cluster` last sent down."""
    counted_lack: Lack | None = None
    """What `lack` gave when the store last counted it."""

    @property
    def has_evidence(self) -> bool:
        return bool(self.reports.by_age) or self.reports.unit is not None

    def lack(self) -> Lack | None:
        """What is missing, if the object has only reports or only an assignment."""
        if self.version is None:
            return "assignment" if self.reports.by_age and self.reports.unit is None else None
        return "report" if self.cluster is not None and not self.has_evidence else None

    def evidence_time(self) -> int | None:
        unit = self.reports.unit
        return _later(self.reports.newest_time(), unit.time if unit else None)

    def newest_time(self) -> int | None:
        return _later(self.evidence_time(), self.version.date if self.version else None)

    def assignment_age(self) -> int | None:
        """The time from which its assignment expires. That waits until its evidence is gone."""
        if self.version is None or self.has_evidence:
            return None
        return max(self.version.time, self.idle_since)

    def oldest_time(self) -> int | None:
        """The time of the report, position or assignment that will expire first."""
        by_age = self.reports.by_age
        since = by_age[0].time if by_age else self.assignment_age()
        times = [since, self.fix and self.fix.time, *(one.time for one in self.reports.dropped)]
        return min([time for time in times if time is not None], default=None)


def _later(first: int | None, second: int | None) -> int | None:
    return first if second is None or (first is not None and first > second) else second
