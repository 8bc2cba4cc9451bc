"""All that is held on one object."""

from typing import Literal

from forceagg.contract.events import Fix, Version
from forceagg.fusion.events import Identity, TimedPosition
from forceagg.fusion.objects.reports import ReportSet

Lack = Literal["assignment", "report"]


class ObjectState:
    __slots__ = (
        "centre",
        "cluster",
        "dossier",
        "due",
        "fix",
        "identity",
        "idle_since",
        "lack",
        "told",
        "version",
    )

    def __init__(self, identity: Identity, dossier: ReportSet) -> None:
        self.identity = identity
        self.dossier = dossier
        self.cluster: Identity | None = None
        self.version: Version | None = None
        """That of its assignment."""
        self.told: Identity | None = None
        """The cluster that may hold it as a member."""
        self.idle_since = 0
        """When it was last left, or assigned, with nothing reported."""
        self.due: int | None = None
        self.fix: Fix | None = None
        """Where it was last reported to be."""
        self.centre: TimedPosition | None = None
        """Where its own members are, if it is a unit. This goes before `fix`."""
        self.lack: Lack | None = None
        """As last counted."""

    @property
    def has_evidence(self) -> bool:
        return bool(self.dossier.by_age) or self.dossier.unit is not None

    def lacks(self) -> Lack | None:
        """The half that has never come, if the other has."""
        if self.version is None:
            return "assignment" if self.dossier.by_age and self.dossier.unit is None else None
        return "report" if self.cluster is not None and not self.has_evidence else None

    def newest_time(self) -> int | None:
        unit, version = self.dossier.unit, self.version
        times = [self.dossier.newest_time(), version and version.date, unit and unit.time]
        return max([time for time in times if time is not None], default=None)

    def assigned_since(self) -> int | None:
        """From when its assignment ages; None if it has none, or while it has evidence."""
        if self.version is None or self.has_evidence:
            return None
        return max(self.version.time, self.idle_since)

    def oldest_time(self) -> int | None:
        """That of whatever will expire first."""
        by_age = self.dossier.by_age
        since = by_age[0].time if by_age else self.assigned_since()
        if self.fix is not None and (since is None or self.fix.time < since):
            return self.fix.time
        return since
