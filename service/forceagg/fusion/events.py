"""What the two stages tell each other, and what a step leaves for its caller to commit."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from forceagg.contract.errors import InputError, WarningCounts
from forceagg.contract.events import (
    Assignment,
    MembershipSnapshot,
    Position,
    PositionUpdate,
    SensorPosition,
    Version,
)
from forceagg.engine.evidence.masses import Evidence

Identity = tuple[str, str]
"""The level and the id of an object or cluster."""


class MemberUpdated(NamedTuple):
    """An object with evidence is in this cluster."""

    level: str
    cluster_id: str
    object_level: str
    object_id: str
    version: Version
    """That of its assignment."""
    time: int | None
    cause: int
    """When the message behind this change was received; 0 if there was none."""
    reports: int
    evidence: Evidence


class MemberRemoved(NamedTuple):
    """An object has left this cluster, or lost its last evidence."""

    level: str
    cluster_id: str
    object_level: str
    object_id: str
    time: int | None
    cause: int


class AssignmentDropped(NamedTuple):
    """A roster has dropped this object, unless its assignment is as new as `version`."""

    object_level: str
    object_id: str
    level: str
    cluster_id: str
    version: Version


class TimedPosition(NamedTuple):
    position: Position
    time: int | None


class MemberMoved(NamedTuple):
    """A member of this cluster is here; or nowhere that is known."""

    level: str
    cluster_id: str
    object_level: str
    object_id: str
    place: TimedPosition | None
    cause: int


Beliefs = tuple[tuple[tuple[str, ...], float], ...]
"""Sets of templates, each with its mass."""


class UnitReport(NamedTuple):
    """A cluster's classification, as a report about the unit that it is."""

    beliefs: Beliefs
    time: int | None


class UnitClassified(NamedTuple):
    """From a cluster to the object that it is: its new report, or None if it has dissolved."""

    level: str
    cluster_id: str
    report: UnitReport | None
    cause: int


class UnitMoved(NamedTuple):
    """From a cluster to the object that it is: where its members are."""

    level: str
    cluster_id: str
    place: TimedPosition | None
    cause: int


Event = (
    Assignment
    | PositionUpdate
    | AssignmentDropped
    | UnitClassified
    | UnitMoved
    | MembershipSnapshot
    | MemberUpdated
    | MemberMoved
    | MemberRemoved
    | SensorPosition
)
"""Each begins with the level and id of its receiver, but a `SensorPosition` goes to all."""


class Result(NamedTuple):
    key: str
    value: bytes | None
    """The classification as JSON; None for a tombstone."""
    cause: int


class Scoring(NamedTuple):
    """One run of the engine."""

    sampled: bool
    seconds: float
    probability: float
    """That of the likeliest template."""


@dataclass(slots=True)
class Changes:
    """One partition's part of a transaction."""

    state: dict[bytes, bytes | None] = field(default_factory=dict)
    added_keys: int = 0
    events: list[Event] = field(default_factory=list)
    """Still to be delivered. None is left at a commit."""
    forwards: list[tuple[int, bytes, bytes]] = field(default_factory=list)
    """(partition, key, value) of events that go through Kafka."""
    latest: dict[str, list[Result]] = field(default_factory=dict)
    """By key: the last record, and the tombstone if one follows it."""
    result_bytes: int = 0
    outcomes: Counter[tuple[str, str]] = field(default_factory=Counter)
    """Messages by (kind, outcome)."""
    refusals: Counter[str] = field(default_factory=Counter)
    """Refused messages, by reason."""
    doubts: WarningCounts = field(default_factory=Counter)
    dropped: Counter[str] = field(default_factory=Counter)
    """Stored reports that were dropped, by cause."""
    conflicts: list[float] = field(default_factory=list)
    scorings: list[Scoring] = field(default_factory=list)

    def store(self, key: bytes, value: bytes | None, existed: bool) -> None:
        """Write a state record, or delete it with None."""
        self.state[key] = value
        self.added_keys += (value is not None) - existed

    def publish(self, result: Result) -> None:
        earlier = self.latest.pop(result.key, [])
        if result.value is None:
            self.latest[result.key] = [*earlier, result]
        else:
            cause = (earlier and earlier[0].cause) or result.cause
            self.latest[result.key] = [Result(result.key, result.value, cause)]
            self.result_bytes += len(result.value)

    @property
    def results(self) -> list[Result]:
        return [result for results in self.latest.values() for result in results]

    def refuse(self, kind: str, error: InputError) -> None:
        self.outcomes[kind, "refused"] += 1
        self.refusals[error.reason] += 1


class TaskStats(NamedTuple):
    """What one partition holds."""

    objects: Mapping[str, int] = {}
    clusters: Mapping[tuple[str, str], int] = {}
    """By (level, status)."""
    lacking: Mapping[str | None, int] = {}
    """Objects that have had only reports, or only an assignment, by what they lack."""
    left_out: int = 0
    """Stored reports that this catalogue cannot use."""
    keys: int = 0
    pending: int = 0
    """Objects and clusters still to be worked out again."""
