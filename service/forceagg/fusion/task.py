"""A task is the state of one partition: its objects and its clusters, on every level.

An object or a cluster belongs to the partition that its id hashes to, whatever its level. So a
cluster and the object that stands for it on the next level are always in the same task.

Under a backlog, combining and scoring are deferred, so that each covers more changes. That is
safe, because a restore scores every cluster again, and if any object was still waiting, it sends
every object's evidence again.
"""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from forceagg.catalogue.model import Catalogue
from forceagg.contract.settings import RetentionSettings
from forceagg.contract.times import SECOND
from forceagg.fusion.changes import Changes, TaskStats
from forceagg.fusion.clusters.processor import ClusterProcessor
from forceagg.fusion.events import ClusterEvent, Event, Identity, KeyedEvent
from forceagg.fusion.objects.processor import ObjectProcessor
from forceagg.fusion.serde import changelog
from forceagg.fusion.serde.event_order import EventOrder
from forceagg.fusion.serde.keys import owner_of


class Task:
    """Joins the two processors, and owns the `changes` that both write to.

    A new task is empty. To resume a partition, call `restore` and then `finish_restore`.
    """

    def __init__(
        self,
        catalogue: Catalogue,
        retention: RetentionSettings,
        number: int = 0,
        publish_objects: bool = False,
        publish_interval: float = 0,
    ) -> None:
        lifetime = round((retention.expire_after or 0) * SECOND) or None
        self.number = number
        self.changes = Changes()
        self.order = EventOrder()
        self.codec = changelog.ChangelogCodec(catalogue)
        self.objects = ObjectProcessor(
            catalogue, retention.max_reports, lifetime, self.changes, publish_objects
        )
        self.clusters = ClusterProcessor(
            catalogue,
            self.codec,
            lifetime,
            self.changes,
            round(publish_interval * SECOND),
            self.objects.context_of,
        )
        self._key_count = 0
        self._basis = [catalogue.version, retention.max_reports, "last_seen", "centres"]
        """The settings that an object's combined evidence depends on. A release adds a word to
        have all that was sent by earlier ones sent again."""
        if publish_objects:
            self._basis.append("objects")
        self._stored_basis: list[Any] | None = None

    def apply(self, event: Event, now: int, value: bytes | None = None) -> None:
        """`value` is the event's bytes, if it came through Kafka."""
        if isinstance(event, ClusterEvent):
            self.clusters.apply(event, value)
        else:
            self.objects.apply(event, now)

    def take_events(self) -> list[KeyedEvent]:
        """The events to deliver next. If there are none, the task is ready for a checkpoint."""
        if not self.changes.events:
            self.objects.flush()
        events, self.changes.events = self.changes.events, []
        return events

    def expire_next(self, now: int) -> bool:
        """Fire one timer. False if none is due."""
        return self.objects.expire_next(now) or self.clusters.expire_next(now)

    def update_objects(self, now: int, limit: int) -> bool:
        """Fire up to `limit` timers, or else combine as many objects. False if none is left."""
        if all(self.expire_next(now) for _ in range(limit)):
            return True
        self.objects.update_next(now, limit)
        return bool(self.objects.pending)

    def has_work(self, now: int) -> bool:
        due = self.objects.store.timers.has_due(now) or self.clusters.has_due(now)
        return due or bool(self.objects.pending or self.clusters.pending)

    @property
    def can_score(self) -> bool:
        """Restored clusters wait until the objects have sent their evidence again."""
        if self.objects.is_rechecking:
            return bool(self.clusters.dirty)
        return bool(self.clusters.pending)

    def collect(self) -> Changes:
        """All that has changed since the last call. The caller must commit it, or drop the task."""
        self.objects.prepare_checkpoint()
        # An empty basis makes a restore send all evidence again.
        basis = [] if self.objects.pending else self._basis
        if basis != self._stored_basis:
            self.changes.store(*changelog.basis_record(basis), self._stored_basis is not None)
            self._stored_basis = basis
        self._key_count += self.changes.added_keys
        return self.changes.drain()

    def stats(self) -> TaskStats:
        objects, clusters = self.objects, self.clusters
        return TaskStats(
            objects=dict(objects.store.by_level),
            clusters=dict(clusters.by_status),
            unexplained=dict(clusters.unexplained),
            lacking=dict(objects.store.lacking),
            left_out=objects.left_out,
            keys=self._key_count,
            pending=objects.pending + clusters.pending + clusters.in_flight + clusters.held,
        )

    def restore(self, records: Iterable[tuple[bytes, bytes]]) -> None:
        """Load live changelog records, in any order. Raises `StateFormatError`."""
        for key, value in records:
            entry = self.codec.decode(key, value)
            if isinstance(entry, changelog.ObjectEntry):
                self.objects.restore(entry)
            elif isinstance(entry, changelog.Basis):
                self._stored_basis = entry.settings
            else:
                self.clusters.restore(entry)
            self._key_count += 1

    def finish_restore(self) -> None:
        units = self.clusters.finish_restore()
        self.objects.finish_restore(units, resend_all=self._stored_basis != self._basis)

    def reconcile(self, on_topic: Mapping[Identity, changelog.Published]) -> None:
        """After a restore from a copy, which the other tasks' state may not agree with.

        `on_topic` is the last classification of each of its clusters that the copy holds.
        """
        self.objects.reconcile()
        self.clusters.reconcile(on_topic)


class TaskSet:
    """The tasks that one instance runs, and the clock that expires their evidence."""

    def __init__(self, partitions: int) -> None:
        self.partitions = partitions
        """How many there are over all instances."""
        self.by_number: dict[int, Task] = {}
        self.now = 0

    def __iter__(self) -> Iterator[Task]:
        return iter(self.by_number.values())

    def owner_of(self, identifier: str) -> int:
        return owner_of(identifier, self.partitions)

    def advance_clock(self, now: int) -> None:
        self.now = max(self.now, now)
