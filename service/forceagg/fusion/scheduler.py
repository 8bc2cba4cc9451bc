"""The partitions that one instance holds, and the events between them.

The caller feeds in events, lets `work` run, and commits all that `collect` returns in one
transaction. So an event for another partition of the same share needs no trip through Kafka.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING
from zlib import crc32

from forceagg.contract.events import Input, Report, SensorPosition
from forceagg.fusion.clusters.scoring import Job, Outcome, run_all
from forceagg.fusion.events import Changes, Event, UnitClassified, UnitMoved
from forceagg.fusion.serde import changelog as codec
from forceagg.fusion.task import Task

if TYPE_CHECKING:
    from forceagg.engine.scoring import Engine

_OBJECTS_AT_A_TIME = 16
_CLUSTERS_AT_A_TIME = 8
_TURNS_PER_EARLY_SCORING = 4
"""While objects wait, a scoring is likely to be done again, so few are made."""
_MAX_RESULT_BYTES = 4 << 20
"""In one partition. Work on a budget stops here, so that a transaction stays small."""


def owner_of(identifier: str, partitions: int) -> int:
    """Part of the state format: stored records stay where this puts them."""
    return crc32(identifier.encode()) % partitions


class Scheduler:
    """`size` counts all partitions, here or not. `timer` gives seconds, and times only work.

    `offload` is offered each job. If it takes one, the caller must hand its outcome to `finish`.
    """

    def __init__(
        self,
        engine: "Engine",
        size: int = 1,
        timer: Callable[[], float] = float,
        offload: Callable[[Job], bool] | None = None,
    ) -> None:
        self._engine, self.size, self._timer, self.offload = engine, size, timer, offload
        self.partitions: dict[int, Task] = {}
        self.direct = False
        """Whether its partitions hear each other at once. It must not overtake events in Kafka."""
        self.now = 0
        self._turns = 0

    def set_clock(self, now: int) -> None:
        """Microseconds since 1970. Evidence expires by this clock, which never goes back."""
        self.now = max(self.now, now)

    def reach(self, sender: Task, owner: int) -> Task | None:
        """The owner, if the sender can tell it something without Kafka."""
        if owner == sender.number:
            return sender
        return self.partitions.get(owner) if self.direct else None

    def take(self, event: Input, reader: Task) -> None:
        """`reader` must own a report's object. Raises `InputError` for one that passes a limit."""
        if isinstance(event, Report):
            reader.out.outcomes["report", reader.objects.report(event, self.now, reader.out)] += 1
        elif isinstance(event, SensorPosition):
            reader.out.outcomes["report", "applied"] += 1
            for owner in range(self.size):
                self._send(event, reader, owner)
        else:
            self._route(event, reader)

    def receive(self, partition: Task, key: bytes, value: bytes) -> None:
        """Apply an event that came through Kafka. Raises `StateFormatError`."""
        try:
            event = partition.events.decode(*codec.parse_key(key), value)
        except (LookupError, TypeError, ValueError) as error:
            raise codec.StateFormatError(key) from error
        partition.apply(event, self.now, (key, value))

    def _route(self, event: Event, sender: Task) -> None:
        owner = sender.number
        if self.size > 1 and not isinstance(event, UnitClassified | UnitMoved):
            _, receiver, *_ = event
            owner = owner_of(str(receiver), self.size)
        self._send(event, sender, owner)

    def _send(self, event: Event, sender: Task, owner: int) -> None:
        if receiver := self.reach(sender, owner):
            receiver.apply(event, self.now)
        else:
            sender.out.forwards.append((owner, *sender.events.encode(event)))

    def flush(self) -> None:
        """Pass on what cannot wait, and all that follows from it."""
        stirred = True
        while stirred:
            stirred = False
            for partition in self.partitions.values():
                objects, out = partition.objects, partition.out
                if not out.events and (objects.changed or objects.moved):
                    objects.flush(out)
                if out.events:
                    stirred, events, out.events = True, out.events, []
                    for event in events:
                        if isinstance(event, UnitClassified) and event.report is None:
                            self._engine.forget((event.level, event.cluster_id))
                        self._route(event, partition)

    def expire(self) -> None:
        for partition in self.partitions.values():
            while partition.expire_next(self.now):
                self.flush()

    @property
    def busy(self) -> bool:
        """Whether `work` has something to do even with no new events."""
        return any([held.pending or held.has_due(self.now) for held in self.partitions.values()])

    def tend(self) -> bool:
        """Bring some objects up to date, and tell their clusters. False if none is left."""
        more = [held.tend(self.now, _OBJECTS_AT_A_TIME) for held in self.partitions.values()]
        self.flush()
        return any(more)

    def work(self, budget: float | None = None) -> None:
        """Work out what the events so far lead to, for about `budget` seconds if one is given."""
        deadline = None if budget is None else self._timer() + budget
        self.flush()
        while True:
            # With a budget the kinds of work take turns, so that none starves. Without one,
            # objects go first, so that no result rests on evidence that is about to go.
            while (more := self.tend()) and deadline is None:
                pass
            self._turns += 1
            waits = more and self._turns % _TURNS_PER_EARLY_SCORING
            scored = not waits and self._score(1 if more else _CLUSTERS_AT_A_TIME)
            self.flush()
            if not (more or scored) or (deadline is not None and self._spent(deadline)):
                return

    def _spent(self, deadline: float) -> bool:
        return self._timer() > deadline or self.full

    @property
    def full(self) -> bool:
        """Whether it is time to `collect`."""
        return any([held.out.result_bytes > _MAX_RESULT_BYTES for held in self.partitions.values()])

    def _score(self, most: int) -> bool:
        """Up to `most` clusters of each partition. False if none was waiting."""
        taken = [
            (partition, partition.clusters.next_job(partition.out))
            for partition in self.partitions.values()
            for _ in range(min(most, partition.pending))
            if partition.can_score
        ]
        kept = [
            (held, job) for held, job in taken if job and not (self.offload and self.offload(job))
        ]
        outcomes = run_all([job for _, job in kept], self._engine, self._timer) if kept else []
        for (partition, job), outcome in zip(kept, outcomes, strict=True):
            self.finish(partition, job, outcome)
        return bool(taken)

    def finish(self, partition: Task, job: Job, outcome: Outcome) -> None:
        partition.out.scorings.append(outcome.scoring)
        partition.clusters.finish(job, outcome.draft, partition.out)

    def collect(self) -> dict[int, Changes]:
        """By partition. Moves are shown only now, so that a burst of them costs one record."""
        self.flush()
        while moved := [held for held in self.partitions.values() if held.clusters.moved]:
            for partition in moved:
                partition.clusters.show_moves(partition.out)
            self.flush()
        return {number: partition.collect() for number, partition in self.partitions.items()}
