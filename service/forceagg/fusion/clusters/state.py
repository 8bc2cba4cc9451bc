"""The state of one cluster."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from cramjam import snappy

from forceagg.catalogue.model import OBJECT_LEVEL
from forceagg.contract.events import TimeSource, Version
from forceagg.engine.evidence.bitsets import lowest
from forceagg.engine.evidence.masses import Evidence
from forceagg.fusion.events import (
    NO_CONTEXT,
    Beliefs,
    Identity,
    ParentPrior,
    TimedPosition,
    UnitContext,
    UnitReport,
)
from forceagg.fusion.serde.changelog import Published, Snapshot
from forceagg.geodesy.outliers import outliers
from forceagg.geodesy.sphere import mean_position

_OBJECT_PREFIX = f"{OBJECT_LEVEL}/"
_NO_VERSION = Version(0, 0, 0, 0, TimeSource.NONE)


@dataclass(slots=True, eq=False)
class Member:
    """An object, as its cluster holds it. A change makes a new one, so threads can share it."""

    level: str
    object_id: str
    evidence: Evidence
    reports: int
    time: int | None = None
    version: Version = _NO_VERSION
    """The version of its assignment."""
    reported_at: int | None = None
    objects: int = 1
    """How many plain objects it most likely is, or has below it."""
    encoded: bytes | None = None
    """A cache of the start of its JSON in the classification."""
    detail: Evidence | None = None
    """Under context, a unit's evidence with its very small shares, which `evidence` leaves out.
    Only the probability uses them, because fitness costs more with every focal element."""

    @property
    def full_evidence(self) -> Evidence:
        return self.detail or self.evidence


def likeliest_count(evidence: Evidence) -> int:
    if evidence.largest_count <= 1:
        return 1
    pairs = zip(evidence.masses, evidence.focals, strict=True)
    return max(
        ((mass, lowest(counts)) for mass, (counts, _) in pairs if counts > 0), default=(0, 1)
    )[1]


def member_name(object_level: str, object_id: str) -> str:
    return f"{object_level}/{object_id}"


class Draft(NamedTuple):
    """A classification as JSON, still without its positions, time and version."""

    level_name: str
    body: bytes
    status: str
    beliefs: Beliefs
    listed: Sequence[Member]
    expected: tuple[int, int] | None = None
    """The fewest and the most plain objects in a whole unit of its likeliest template."""
    unexplained: float = 0.0
    """The chance that it is of no template, by its members alone."""
    downwards: Sequence[tuple[Identity, tuple[float, ...]]] = ()
    """Under context, the prior for each member that is a unit."""

    def compressed(self) -> "Draft":
        return self._replace(body=bytes(snappy.compress_raw(self.body)))

    def decompressed(self) -> "Draft":
        return self._replace(body=bytes(snappy.decompress_raw(self.body)))


@dataclass(slots=True, eq=False)
class ClusterState:
    identity: Identity
    members: dict[str, Member] = field(default_factory=dict)
    """By `member_name`, as are `places`."""
    places: dict[str, TimedPosition] = field(default_factory=dict)
    centre: TimedPosition | None = None
    """The centre that was last sent to the next level."""
    left_out: dict[str, str] = field(default_factory=dict)
    """The members whose positions `find_centre` left out, each with the reason."""
    snapshots: dict[str, Snapshot] = field(default_factory=dict)
    """For each object level, the latest membership snapshot."""
    timer: int | None = None
    """The time of its live entry in the timer queue, when a snapshot will expire."""
    draft: Draft | None = None
    """Its last scoring, compressed, until its evidence changes. A move then needs no scoring."""
    published: Published | None = None
    context: UnitContext = NO_CONTEXT
    """That of its last scoring."""
    sent_priors: dict[Identity, ParentPrior] = field(default_factory=dict)
    """What each present member has been sent since it joined, or since the restore."""
    unexplained: float = 0.0
    quiet_until: int = 0
    """With a publish interval, the earliest time for its next record."""
    left_at: int | None = None
    """When a member last left. This is the time of a `dissolved` record."""

    def find_centre(self) -> TimedPosition | None:
        """It also updates `left_out`."""
        places = self.places
        are_vehicles = all(name.startswith(_OBJECT_PREFIX) for name in places)
        left_out = self.left_out = outliers(places, are_vehicles)
        position = mean_position([places[name].position for name in places if name not in left_out])
        times = [place.time for place in places.values() if place.time is not None]
        return position and TimedPosition(position, max(times, default=None))

    def probability(self) -> float | None:
        """That of the newest snapshot."""
        if not self.snapshots:
            return None
        return max(self.snapshots.values(), key=lambda snapshot: snapshot.version).probability

    def report(self, beliefs: Beliefs) -> UnitReport:
        members = self.members.values()
        times = [member.time for member in members if member.time is not None]
        reported = [member.reported_at for member in members if member.reported_at is not None]
        objects = sum([member.objects for member in members])
        return UnitReport(beliefs, max(times, default=None), max(reported, default=None), objects)
