"""One partition's share of the work: both stages, on every level.

An object or cluster belongs to the partition that its id hashes to, whatever its level. So a
cluster and the unit that it is share a partition, and a result climbs a level with no hop.

The caller feeds in events, calls `settle`, and commits the `Changes` that it returns. Under a
backlog, combining and scoring are put off, so that each covers more changes. That is safe: a
restore scores every cluster again, and if any object was waiting, tells of every object again.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any
from zlib import crc32

import orjson

from forceagg.catalogue.model import Catalogue
from forceagg.contract.errors import InputError
from forceagg.contract.events import Assignment, Report, Roster
from forceagg.contract.settings import EngineSettings, RetentionSettings
from forceagg.contract.times import SECOND
from forceagg.engine.fitness.scoring import Engine
from forceagg.fusion.clusters import Clusters
from forceagg.fusion.context import Context
from forceagg.fusion.events import Census, Changes, Departure, Event, Member
from forceagg.fusion.objects import Objects
from forceagg.fusion.stored import codec

_OBJECTS_AT_A_TIME = 100
_MAX_RESULT_BYTES = 16 << 20
"""A step stops scoring here, so that a transaction stays small."""


def new_engine(settings: EngineSettings) -> Engine:
    return Engine(settings.state_budget, settings.error_bound, settings.cache_mb << 20)


def owner_of(identifier: str, partitions: int) -> int:
    """Part of the state format: stored records stay where this puts them."""
    return crc32(identifier.encode()) % partitions


class Partition:
    """`timer` gives seconds. It times the engine and the budget of `settle`, and nothing else."""

    def __init__(
        self,
        catalogue: Catalogue,
        retention: RetentionSettings,
        engine: Engine,
        number: int = 0,
        partitions: int = 1,
        timer: Callable[[], float] = float,
    ) -> None:
        self._number, self._partitions, self._timer = number, partitions, timer
        lifetime = retention.expire_after and round(retention.expire_after * SECOND)
        self._context = Context(catalogue, codec.EventCodec(catalogue), self.send, lifetime or None)
        self._objects = Objects(self._context, retention.max_reports)
        self._clusters = Clusters(self._context, engine, timer, self._objects.set_unit)
        self._basis = [catalogue.version, retention.max_reports]
        """What the evidence sent to clusters depends on, besides the reports."""
        self._stored_basis: list[Any] | None = None
        self._restorers: dict[str, Callable[[list[Any], bytes], None]] = {
            "report": self._objects.restore_report,
            "assignment": self._objects.restore_assignment,
            "member": self._clusters.restore_member,
            "roster": self._clusters.restore_roster,
            "cluster": self._clusters.restore_cluster,
            "versions": self._clusters.restore_versions,
            "basis": self._restore_basis,
        }

    def set_clock(self, now: int) -> None:
        """Microseconds since 1970. Evidence expires by this clock, which never goes back."""
        self._context.now = max(self._context.now, now)

    def report(self, report: Report) -> None:
        """Take a report whose object this partition owns. Raises `InputError` past a limit."""
        outcome = self._objects.report(report)
        self._context.changes.outcomes["report", outcome] += 1

    def pass_over(self, kind: str, error: InputError | None = None) -> None:
        """Count a message that was refused; or, with no error, skipped."""
        changes = self._context.changes
        changes.outcomes[kind, "refused" if error else "skipped"] += 1
        if error:
            changes.refusals[error.reason] += 1

    def send(self, event: Event) -> None:
        """Apply an event here, or pass it on to its owner."""
        owner = owner_of(event[1], self._partitions)
        if owner == self._number:
            self._apply(event, None)
        else:
            self._context.changes.forwards.append((owner, *self._context.codec.encode(event)))

    def receive(self, key: bytes, value: bytes) -> None:
        """Apply an event that another partition passed on. Raises `StateFormatError`."""
        try:
            event = self._context.codec.decode(codec.parse_key(key), value)
        except (LookupError, TypeError, ValueError) as error:
            raise codec.StateFormatError(key) from error
        self._apply(event, (key, value))

    def _apply(self, event: Event, record: tuple[bytes, bytes] | None) -> None:
        outcomes = self._context.changes.outcomes
        if isinstance(event, Member):
            self._clusters.admit(event, record or self._context.codec.encode(event))
        elif isinstance(event, Assignment):
            outcome = self._objects.assign(event)
            outcomes["assignment", outcome] += not event.listed
        elif isinstance(event, Departure):
            self._clusters.dismiss(event)
        elif isinstance(event, Roster):
            outcomes["assignment", self._clusters.enrol(event)] += 1
        else:
            self._objects.release(event)

    @property
    def busy(self) -> bool:
        """Whether `settle` has work left even with no new events."""
        now, objects, clusters = self._context.now, self._objects, self._clusters
        waiting = clusters.changed or clusters.unchecked or objects.unchecked or objects.reported
        return bool(waiting) or objects.agenda.has_due(now) or clusters.agenda.has_due(now)

    def settle(self, budget: float | None = None) -> Changes:
        """Work out what the events so far lead to, for about `budget` seconds if one is given."""
        context, objects, clusters = self._context, self._objects, self._clusters
        objects.flush()
        deadline = None if budget is None else self._timer() + budget
        results, counted, size = context.changes.results, 0, 0
        # With a budget the kinds of work take turns, so that none starves. Without one,
        # objects go first, so that no result rests on evidence that is about to go.
        while self._tend_objects() and deadline is None:
            pass
        while self.busy:
            if clusters.changed or (clusters.unchecked and not objects.unchecked):
                clusters.score_next()
            self._tend_objects()
            size += sum([len(result.value or b"") for result in results[counted:]])
            counted = len(results)
            if deadline is not None and (self._timer() > deadline or size > _MAX_RESULT_BYTES):
                break
        # While objects wait, the clusters hold evidence of no one basis.
        basis = [] if objects.unchecked or objects.reported else self._basis
        if basis != self._stored_basis:
            context.store(codec.key("basis"), codec.pack(*basis), self._stored_basis is not None)
            self._stored_basis = basis
        changes, context.changes = context.changes, Changes()
        return changes

    def _tend_objects(self) -> bool:
        """Bring some up to date, and tell their clusters. False if none is left to do."""
        now, objects, clusters = self._context.now, self._objects, self._clusters
        more = True
        for _ in range(_OBJECTS_AT_A_TIME):
            if objects.agenda.has_due(now):
                objects.expire_next()
            elif clusters.agenda.has_due(now):
                clusters.expire_next()
            elif objects.reported:
                objects.tell_next()
            elif objects.unchecked:
                objects.recheck_next()
            else:
                more = False
                break
        objects.flush()
        return more

    def census(self) -> Census:
        """A copy, which another thread may read."""
        own, clusters = self._context.census, self._clusters
        queues = (
            clusters.changed,
            clusters.unchecked,
            self._objects.reported,
            self._objects.unchecked,
        )
        pending = sum(map(len, queues))
        return replace(
            own, objects=own.objects.copy(), clusters=own.clusters.copy(), pending=pending
        )

    def restore(self, key: bytes, value: bytes) -> None:
        """Load one live state record; the order is free. Raises `StateFormatError`."""
        parts = codec.parse_key(key)
        try:
            self._restorers[parts[0]](parts, value)
        except (LookupError, TypeError, ValueError) as error:
            raise codec.StateFormatError(key) from error
        self._context.census.keys += 1

    def _restore_basis(self, _: list[Any], value: bytes) -> None:
        self._stored_basis = orjson.loads(value)

    def finish_restore(self) -> None:
        self._objects.finish_restore(recheck=self._stored_basis != self._basis)
        self._clusters.finish_restore()
