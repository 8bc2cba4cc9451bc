"""One partition's state: both stages, on every level. `share.py` drives it.

An object or cluster belongs to the partition that its id hashes to, whatever its level. So a
cluster and the unit that it is share a partition, and a result climbs a level with no hop.

Under a backlog, combining and scoring are put off, so that each covers more changes. That is
safe: a restore scores every cluster again, and if any object was waiting, tells of all again.
"""

from collections.abc import Callable, Iterable
from typing import Any

import orjson

from forceagg.catalogue.model import Catalogue
from forceagg.contract.events import Assignment, MembershipSnapshot, PositionUpdate, SensorPosition
from forceagg.contract.settings import RetentionSettings
from forceagg.contract.times import SECOND
from forceagg.fusion.clusters.processor import ClusterProcessor
from forceagg.fusion.events import (
    Changes,
    Event,
    MemberMoved,
    MemberRemoved,
    MemberUpdated,
    TaskStats,
    UnitClassified,
    UnitMoved,
)
from forceagg.fusion.objects.processor import ObjectProcessor
from forceagg.fusion.objects.store import ObjectStore
from forceagg.fusion.serde import changelog as codec
from forceagg.fusion.serde.repartition import EventCodec


class Task:
    def __init__(self, catalogue: Catalogue, retention: RetentionSettings, number: int = 0) -> None:
        lifetime = round((retention.expire_after or 0) * SECOND) or None
        self.number = number
        self.events = EventCodec(catalogue)
        self.register = ObjectStore(catalogue, lifetime)
        self.objects = ObjectProcessor(catalogue, self.register, retention.max_reports)
        self.clusters = ClusterProcessor(catalogue, self.events, lifetime)
        self.out = Changes()
        """All that has happened since the last `collect`."""
        self._keys = 0
        self._basis = [catalogue.version, retention.max_reports]
        """What the evidence sent to clusters depends on, besides the reports."""
        self._stored_basis: list[Any] | None = None

    def apply(self, event: Event, now: int, record: tuple[bytes, bytes] | None = None) -> None:
        """`record` is the event's stored form, if that is at hand."""
        objects, clusters, out = self.objects, self.clusters, self.out
        if isinstance(event, MemberUpdated):
            clusters.admit(event, record, out)
        elif isinstance(event, UnitClassified):
            objects.set_unit(event, now, out)
        elif isinstance(event, MemberMoved):
            clusters.move(event, out)
        elif isinstance(event, PositionUpdate):
            out.outcomes["report", objects.sight(event, out)] += event.alone
        elif isinstance(event, UnitMoved):
            objects.set_centre(event)
        elif isinstance(event, Assignment):
            out.outcomes["assignment", objects.assign(event, now, out)] += not event.listed
        elif isinstance(event, MemberRemoved):
            clusters.dismiss(event, out)
        elif isinstance(event, MembershipSnapshot):
            out.outcomes["assignment", clusters.enrol(event, out)] += 1
        elif isinstance(event, SensorPosition):
            objects.add_station(event, out)
        else:
            objects.release(event, now, out)

    def tend(self, now: int, most: int) -> bool:
        """Bring up to `most` objects up to date. False if none is left to do."""
        objects, out = self.objects, self.out
        expiring = self.register.lifetime is not None
        for _ in range(most):
            if expiring and self.expire_next(now):
                continue
            if objects.reported:
                objects.tell_next(out)
            elif objects.unchecked:
                objects.recheck_next(now, out)
            else:
                return False
        return True

    def has_due(self, now: int) -> bool:
        return self.register.agenda.has_due(now) or self.clusters.agenda.has_due(now)

    def expire_next(self, now: int) -> bool:
        """False if nothing was due."""
        if self.register.agenda.has_due(now):
            self.objects.expire_next(now, self.out)
        elif self.clusters.agenda.has_due(now):
            self.clusters.expire_next(now, self.out)
        else:
            return False
        return True

    @property
    def can_score(self) -> bool:
        clusters = self.clusters
        return bool(clusters.changed or (clusters.unchecked and not self.objects.unchecked))

    @property
    def pending(self) -> int:
        """Objects and clusters still to be worked out again, but for jobs that are out."""
        objects, clusters = self.objects, self.clusters
        queues = clusters.changed, clusters.unchecked, objects.reported, objects.unchecked
        return sum(map(len, queues))

    def collect(self) -> Changes:
        # While objects wait, the clusters hold evidence of no one basis.
        basis = [] if self.objects.unchecked or self.objects.reported else self._basis
        if basis != self._stored_basis:
            self.out.store(codec.key("basis"), codec.pack(*basis), self._stored_basis is not None)
            self._stored_basis = basis
        changes, self.out = self.out, Changes()
        self._keys += changes.added_keys
        return changes

    def stats(self) -> TaskStats:
        """A copy, which another thread may read."""
        register, clusters = self.register, self.clusters
        pending = self.pending + len(clusters.away)
        counts = dict(register.by_level), dict(clusters.publisher.by_status), dict(register.lacking)
        return TaskStats(*counts, register.left_out, self._keys, pending)

    def restore(self, records: Iterable[tuple[bytes, bytes]]) -> None:
        """Load live state records; the order is free. Raises `StateFormatError`."""
        register, clusters = self.register, self.clusters
        restorers: dict[str, Callable[[list[Any], bytes], None]] = {
            "report": register.restore_report,
            "assignment": register.restore_assignment,
            "position": register.restore_position,
            "station": register.stations.restore,
            "member": clusters.restore_member,
            "move": clusters.restore_move,
            "roster": clusters.restore_roster,
            "cluster": clusters.restore_cluster,
            "versions": clusters.restore_versions,
            "basis": self._restore_basis,
        }
        for key, value in records:
            kind, identity = codec.parse_key(key)
            try:
                restorers[kind](identity, value)
            except (LookupError, TypeError, ValueError) as error:
                raise codec.StateFormatError(key) from error
            self._keys += 1

    def _restore_basis(self, _: list[Any], value: bytes) -> None:
        self._stored_basis = orjson.loads(value)

    def finish_restore(self) -> None:
        for cluster in self.clusters:
            self.clusters.unchecked.append(cluster.identity)
            if cluster.published or cluster.places:
                subject = self.register.get(*cluster.identity)
                subject.centre = cluster.centre = cluster.find_centre() if cluster.places else None
                subject.dossier.set_unit(cluster.published and cluster.published.unit)
        for subject in self.register:
            self.register.review(subject)
        if self._stored_basis != self._basis:
            self.objects.unchecked = [subject.identity for subject in self.register]
