"""The state of one object: a vehicle, or a unit as a member of the next level."""

from dataclasses import dataclass
from typing import Literal

from forceagg.contract.events import Fix, Version
from forceagg.fusion.events import Identity, ParentPrior
from forceagg.fusion.objects.reports import ReportSet

Lack = Literal["assignment", "report"]


@dataclass(slots=True, eq=False)
class ObjectState:
    identity: Identity
    rank: int
    """That of its level."""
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
    """Its last reported position. For a unit, the centre of its members takes precedence."""
    prior: ParentPrior | None = None
    """For a unit, what `notified_cluster` last sent down."""
    counted_lack: Lack | None = None
    """What `lack` gave when the store last counted it."""
    pages: dict[int, int] | None = None
    """The number of reports in each of its stored pages."""
    is_stored: bool = False
    """Whether the changelog has a record of it."""

    @property
    def has_evidence(self) -> bool:
        return self.reports.count > 0 or self.reports.unit is not None

    @property
    def has_input(self) -> bool:
        """Whether it holds anything that a message has said. The rest follows from its cluster."""
        return bool(self.version or self.reports.windows or self.fix)

    def lack(self) -> Lack | None:
        """What is missing, if the object has only reports or only an assignment."""
        if self.version is None:
            return "assignment" if self.reports.count and self.reports.unit is None else None
        return "report" if self.cluster is not None and not self.has_evidence else None

    def assignment_age(self) -> int | None:
        """The time from which its assignment expires. That waits until its evidence is gone."""
        if self.version is None or self.has_evidence:
            return None
        return max(self.version.time, self.idle_since)

    def oldest_time(self) -> int | None:
        """The time of the report, position or assignment that will expire first."""
        times = self.reports.oldest_time(), self.assignment_age(), self.fix and self.fix.time
        return min([time for time in times if time is not None], default=None)
