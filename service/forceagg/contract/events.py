"""Accepted input, with defaults filled in and names checked. Levels are named in folded form."""

from typing import NamedTuple


class Stamp(NamedTuple):
    """Orders the versions of a message: the greater stamp wins."""

    revision: int
    time: int
    received: int
    offset: int
    dated: bool
    """False if `time` only stands in for a missing one, and must not be published."""


class Arrival(NamedTuple):
    """How a message came in. Times are in microseconds."""

    received: int
    offset: int
    dated: bool
    """Whether `received` is a real timestamp, which serves as the message's default time."""
    now: int


Claim = tuple[int, tuple[str, ...] | None, float]
"""A proposition: the bitset of counts, the names of types or groups (None for any), the mass."""


class Report(NamedTuple):
    object_level: str
    object_id: str
    report_id: str
    stamp: Stamp
    source: str | None
    reliability: float
    claims: list[Claim] | None
    """None if the report is retracted."""


class Assignment(NamedTuple):
    object_level: str
    object_id: str
    level: str
    cluster_id: str | None
    stamp: Stamp
    listed: bool = False
    """True if it stands for one name in a roster, and is no message of its own."""


ANY_REVISION = -1
"""A null record cannot state a revision, so it takes that of the assignment which it ends."""


class Roster(NamedTuple):
    """A cluster's whole membership at one object level."""

    level: str
    cluster_id: str
    object_level: str
    members: list[str]
    stamp: Stamp
