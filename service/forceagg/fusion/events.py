"""The events that objects and clusters send each other.

`ingest_time` is when the message behind an event was received, or 0 if no message caused it.
It travels with the event so that the latency of the final result can be measured.
"""

from typing import NamedTuple

from forceagg.contract.events import Identity as Identity
from forceagg.contract.events import LatLon, MembershipSnapshot, Observation, SensorEvent, Version
from forceagg.engine.evidence.masses import Evidence

Templates = tuple[tuple[str, ...], ...]
"""Sets of templates."""


class TimedPosition(NamedTuple):
    position: LatLon
    time: int | None


class UnitReport(NamedTuple):
    """A cluster's classification, as a report about that unit on the next level."""

    templates: Templates = ()
    masses: tuple[float, ...] = ()
    time: int | None = None
    reported_at: int | None = None
    """The time of the newest report below it. Assignments count only in `time`."""
    objects: int = 0
    """How many plain objects it has, on all levels below."""
    centre: TimedPosition | None = None


class Member(NamedTuple):
    """An object, as its cluster holds it. A change makes a new one, so threads can share it."""

    level: str
    object_id: str
    evidence: Evidence
    reports: int
    version: Version
    """The version of its assignment."""
    time: int | None
    reported_at: int | None
    objects: int
    """As in `UnitReport`. For a plain object, this is how many it most likely is."""
    place: TimedPosition | None


class ParentPrior(NamedTuple):
    """How likely a unit's parent finds each of its templates, given all but the unit itself."""

    parent: Identity
    cluster_probability: float | None
    templates: tuple[str, ...]
    shares: tuple[float, ...]


class UnitContext(NamedTuple):
    """What is known of a unit from outside its members."""

    prior: ParentPrior | None = None
    reports: int = 0
    evidence: Evidence | None = None
    """That of the reports on the unit itself."""


NO_CONTEXT = UnitContext()


class MemberUpdated(NamedTuple):
    """Object to cluster: this object is a member, with this evidence and position."""

    level: str
    cluster_id: str
    member: Member
    ingest_time: int


class MemberRemoved(NamedTuple):
    """Object to cluster: this object has left, or has lost its last evidence."""

    level: str
    cluster_id: str
    object_level: str
    object_id: str
    time: int | None
    ingest_time: int


class AssignmentDropped(NamedTuple):
    """Cluster to object: a membership snapshot of this `version` leaves the object out."""

    object_level: str
    object_id: str
    level: str
    cluster_id: str
    version: Version


class MemberChecked(NamedTuple):
    """Cluster to object: what it holds of this member may be out of date. Is it still one?"""

    object_level: str
    object_id: str
    level: str
    cluster_id: str


class UnitUpdated(NamedTuple):
    """Cluster to the object of the same identity: its new report, or None if it has dissolved."""

    level: str
    cluster_id: str
    report: UnitReport | None
    ingest_time: int


class PriorUpdated(NamedTuple):
    """Cluster to a member that is a unit: what its parent expects it to be."""

    object_level: str
    object_id: str
    prior: ParentPrior
    ingest_time: int


class ContextTouched(NamedTuple):
    """Object to the cluster of the same identity: its `UnitContext` may have changed."""

    level: str
    cluster_id: str
    ingest_time: int


ObjectEvent = AssignmentDropped | MemberChecked | UnitUpdated | PriorUpdated
ClusterEvent = MembershipSnapshot | MemberUpdated | MemberRemoved | ContextTouched
KeyedEvent = ObjectEvent | ClusterEvent
"""Each begins with the level and the id of its receiver."""
Event = KeyedEvent | Observation | SensorEvent
"""A `SensorEvent` goes to every task."""
