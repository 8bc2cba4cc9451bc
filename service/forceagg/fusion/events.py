"""What the two stages tell each other, and what a step leaves for its caller to commit."""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from forceagg.contract.events import Assignment, Roster, Stamp
from forceagg.engine.evidence.masses import Evidence

Identity = tuple[str, str]
"""The level and the id of an object or cluster."""


class Member(NamedTuple):
    """An object with evidence is in this cluster."""

    level: str
    cluster_id: str
    object_level: str
    object_id: str
    stamp: Stamp
    """That of its assignment."""
    time: int | None
    cause: int
    """When the message behind this change was received; 0 if there was none."""
    reports: int
    evidence: Evidence


class Departure(NamedTuple):
    """An object has left this cluster, or lost its last evidence."""

    level: str
    cluster_id: str
    object_level: str
    object_id: str
    time: int | None
    cause: int


class Release(NamedTuple):
    """A roster has dropped this object, unless its assignment is as new as `stamp`."""

    object_level: str
    object_id: str
    level: str
    cluster_id: str
    stamp: Stamp


Event = Assignment | Release | Roster | Member | Departure
"""Each begins with the level and the id of the object or cluster that it goes to."""


class UnitReport(NamedTuple):
    """A cluster's classification, as a report about the unit that it is."""

    templates: tuple[str, ...]
    mass: float
    time: int | None


class Result(NamedTuple):
    key: str
    value: bytes | None
    """The classification as JSON; None for a tombstone."""
    cause: int


@dataclass
class Changes:
    """To be committed together, or not at all."""

    state: dict[bytes, bytes | None] = field(default_factory=dict)
    forwards: list[tuple[int, bytes, bytes]] = field(default_factory=list)
    """(partition, key, value) of events for other partitions."""
    results: list[Result] = field(default_factory=list)
    outcomes: Counter[tuple[str, str]] = field(default_factory=Counter)
    """Messages by (kind, outcome)."""
    refusals: Counter[str] = field(default_factory=Counter)
    """Refused messages, by reason."""
    dropped: Counter[str] = field(default_factory=Counter)
    """Stored reports that were dropped, by cause."""
    conflicts: list[float] = field(default_factory=list)
    scorings: list[tuple[str, float]] = field(default_factory=list)
    """(path, seconds) of each run of the engine."""


@dataclass
class Census:
    """What one partition holds."""

    objects: Counter[str] = field(default_factory=Counter)
    clusters: Counter[tuple[str, str]] = field(default_factory=Counter)
    """By (level, status)."""
    left_out: int = 0
    """Stored reports that this catalogue cannot use."""
    keys: int = 0
    pending: int = 0
    """Objects and clusters still to be worked out again."""
    largest_cluster: int = 0
    """The most members that any has had since the restore."""
