"""What a task hands to its caller: the changes to commit, and counts for the metrics."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import NamedTuple

from forceagg.contract.errors import InputError, WarningCounts
from forceagg.contract.records import InRecord, OutRecord
from forceagg.fusion.events import KeyedEvent


class Result(NamedTuple):
    key: str
    value: bytes | None
    """The classification as JSON; None for a tombstone."""
    ingest_time: int


class Refusal(NamedTuple):
    record: InRecord
    error: InputError


class EngineRun(NamedTuple):
    """The scoring of one cluster, for the metrics."""

    sampled: bool
    seconds: float
    probability: float
    """The probability of the likeliest template."""


@dataclass(slots=True)
class Changes:
    """All that one task has done since its last checkpoint. It commits in one transaction."""

    state: dict[bytes, bytes | None] = field(default_factory=dict)
    """Changelog records. A value of None deletes its key."""
    added_keys: int = 0
    events: list[KeyedEvent] = field(default_factory=list)
    """Events that the router has yet to deliver. Empty at a checkpoint."""
    repartition: list[tuple[int, OutRecord]] = field(default_factory=list)
    """Records for the internal topic, each with the number of the task that must read it."""
    latest: dict[str, list[Result]] = field(default_factory=dict)
    """By key: the last classification, and the tombstone if one follows it."""
    result_bytes: int = 0
    objects: dict[str, bytes | None] = field(default_factory=dict)
    """Records for the objects topic, by key."""
    refusals: list[Refusal] = field(default_factory=list)
    outcomes: Counter[tuple[str, str]] = field(default_factory=Counter)
    """Messages by (kind, outcome)."""
    warnings: WarningCounts = field(default_factory=Counter)
    dropped: Counter[str] = field(default_factory=Counter)
    """Stored reports that were dropped, by cause."""
    conflicts: list[float] = field(default_factory=list)
    engine_runs: list[EngineRun] = field(default_factory=list)

    def store(self, key: bytes, value: bytes | None, existed: bool) -> None:
        """Write a changelog record. `existed` says whether the key had a value before."""
        self.state[key] = value
        if value is None and existed:
            self.added_keys -= 1
        elif value is not None and not existed:
            self.added_keys += 1

    def refuse(self, record: InRecord, error: InputError, kind: str) -> None:
        self.outcomes[kind, "refused"] += 1
        self.refusals.append(Refusal(record, error))

    def publish(self, result: Result) -> None:
        """A later classification replaces an earlier one, but keeps its ingest time."""
        earlier = self.latest.pop(result.key, [])
        if result.value is None:
            self.latest[result.key] = [*earlier, result]
            return
        if earlier and earlier[0].ingest_time:
            result = result._replace(ingest_time=earlier[0].ingest_time)
        self.latest[result.key] = [result]
        self.result_bytes += len(result.value or b"")

    @property
    def results(self) -> list[Result]:
        return [result for results in self.latest.values() for result in results]

    def drain(self) -> "Changes":
        """Return the contents, and start again empty. The processors keep writing to this one."""
        drained, empty = replace(self), Changes()
        for one in fields(self):
            setattr(self, one.name, getattr(empty, one.name))
        return drained


class TaskStats(NamedTuple):
    """A snapshot of what one task holds."""

    objects: Mapping[str, int] = {}
    """By level."""
    clusters: Mapping[tuple[str, str], int] = {}
    """By (level, status)."""
    unexplained: Mapping[str, float] = {}
    """By level: the sum of `Scoring.unexplained`."""
    lacking: Mapping[str | None, int] = {}
    """Objects that have had only reports, or only an assignment, by what they lack."""
    left_out: int = 0
    """Stored reports that this catalogue cannot use."""
    keys: int = 0
    pending: int = 0
    """Objects waiting to be combined, and clusters waiting to be scored or being scored."""
