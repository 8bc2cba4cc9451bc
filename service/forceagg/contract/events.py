"""Accepted input, with defaults filled in and names checked. Levels are named in folded form."""

from dataclasses import dataclass
from typing import NamedTuple


class Version(NamedTuple):
    """Orders the versions of a message: the greater stamp wins."""

    revision: int
    time: int
    received: int
    offset: int
    dated: bool
    """False if `time` only stands in for a missing one, and must not be published."""

    @property
    def stated(self) -> tuple[int, int]:
        """What the sender said, as against how the message arrived."""
        return self.revision, self.time

    @property
    def date(self) -> int | None:
        return self.time if self.dated else None


@dataclass(slots=True)
class Arrival:
    """How a message came in. Times are in microseconds."""

    received: int
    offset: int
    dated: bool
    """Whether `received` is a real timestamp, which serves as the message's default time."""
    now: int


Proposition = tuple[int, tuple[str, ...] | None, float]
"""A proposition: the bitset of counts, the names of types or groups (None for any), the mass."""


@dataclass(slots=True)
class Report:
    object_level: str
    object_id: str
    report_id: str
    version: Version
    source: str | None
    reliability: float
    propositions: list[Proposition] | None
    """None if the report is retracted."""


class Assignment(NamedTuple):
    object_level: str
    object_id: str
    level: str
    cluster_id: str | None
    version: Version
    listed: bool = False
    """True if it is no message of its own, but part of a roster or of a report."""


WEAKEST_REVISION = -2
"""Of a report that only stands in until its sender has something to say."""

ANY_REVISION = -1
"""A null record cannot state a revision, so it takes that of the assignment which it ends."""


class MembershipSnapshot(NamedTuple):
    """A cluster's whole membership at one object level."""

    level: str
    cluster_id: str
    object_level: str
    members: list[str]
    version: Version


class Position(NamedTuple):
    """WGS 84 degrees."""

    lat: float
    lon: float


class Bearing(NamedTuple):
    """A place as a SAPIENT node sees it."""

    node: str
    degrees: float
    """Clockwise from true north."""
    metres: float


class Fix(NamedTuple):
    """Where something was, and when. Of two, the greater wins."""

    time: int
    arrival: int
    """Orders fixes that have no time of their own; 0 for those that have."""
    dated: bool
    """As in `Version`."""
    relative: bool
    """Whether `place` is a `Bearing`."""
    place: Position | Bearing


class PositionUpdate(NamedTuple):
    """An object is here."""

    object_level: str
    object_id: str
    fix: Fix
    cause: int
    """When its message was received."""
    alone: bool = False
    """True if its message says nothing else."""


class SensorPosition(NamedTuple):
    """A SAPIENT node is here."""

    node: str
    time: int
    position: Position


Input = Report | Assignment | MembershipSnapshot | PositionUpdate | SensorPosition
