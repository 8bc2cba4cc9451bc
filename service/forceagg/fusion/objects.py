"""The first stage: each object's latest reports and assignment, and what its cluster is told."""

from collections import OrderedDict
from sys import intern
from typing import Any

import orjson

from forceagg.contract import limits
from forceagg.contract.errors import InputError, Reason
from forceagg.contract.events import ANY_REVISION, Assignment, Report, Stamp
from forceagg.engine.evidence.dempster import TooManyFocalsError
from forceagg.fusion.context import Agenda, Context
from forceagg.fusion.dossier import Dossier, Filed
from forceagg.fusion.events import Departure, Identity, Member, Release, UnitReport
from forceagg.fusion.stored import codec


class _Object:
    __slots__ = ("cluster", "dossier", "due", "identity", "idle_since", "stamp", "told", "unit")

    def __init__(self, identity: Identity, dossier: Dossier) -> None:
        self.identity = identity
        self.dossier = dossier
        self.unit: UnitReport | None = None
        self.cluster: Identity | None = None
        self.stamp: Stamp | None = None
        self.told: Identity | None = None
        """The cluster that may hold it as a member."""
        self.idle_since = 0
        """When it was last left, or assigned, with nothing reported."""
        self.due: int | None = None


class Objects:
    def __init__(self, context: Context, max_reports: int) -> None:
        self._context = context
        self._max_reports = max_reports
        self._objects: dict[Identity, _Object] = {}
        self._changed: dict[Identity, int] = {}
        """With the time at which the first message behind the change was received."""
        self.reported: OrderedDict[Identity, int] = OrderedDict()
        """Likewise, but changed only by reports. Their clusters can be told in a later step."""
        self.agenda = Agenda()
        self.unchecked: list[Identity] = []
        """Restored under other settings, so their clusters must be told again."""

    def report(self, report: Report) -> str:
        """Returns the outcome. Raises `InputError` past the limit on focal elements."""
        subject = self._object(report.object_level, report.object_id)
        dossier = subject.dossier
        earlier = dossier.find(report.report_id)
        value = codec.pack_report(report)
        if earlier is not None and (earlier.revision, earlier.time) >= report.stamp[:2]:
            held = orjson.loads(earlier.value)
            stamp = tuple(held[0])
            if stamp[:2] == report.stamp[:2] and held[1:] == orjson.loads(value)[1:]:
                return "duplicate"
            if stamp > report.stamp:
                return "stale"
        try:
            filed = dossier.file(report, value, earlier, fresh=True)
        except TooManyFocalsError:
            self._review(subject)
            cause = (
                "with the object's other reports they make more than "
                f"{limits.FOCAL_ELEMENTS} focal elements"
            )
            raise InputError("propositions", cause, Reason.LIMIT) from None
        self._context.census.left_out -= earlier is not None and earlier.left_out
        key = codec.key("report", *subject.identity, filed.report_id)
        self._context.store(key, value, earlier is not None)
        self.reported.setdefault(subject.identity, report.stamp.received)
        if len(dossier.by_age) > self._max_reports:
            self._trim(subject)
        return "applied"

    def assign(self, assignment: Assignment) -> str:
        """Returns the outcome."""
        subject = self._object(assignment.object_level, assignment.object_id)
        stamp, earlier = assignment.stamp, subject.stamp
        if stamp.revision == ANY_REVISION:
            stamp = stamp._replace(revision=earlier.revision if earlier else 0)
        cluster_id = assignment.cluster_id
        cluster = None if cluster_id is None else (intern(assignment.level), cluster_id)
        repeated = earlier is not None and earlier[:2] == stamp[:2] and cluster == subject.cluster
        if earlier is not None and stamp < earlier:
            return "duplicate" if repeated else "stale"
        # A repeat still counts as the later arrival, because a repeated roster does.
        subject.cluster, subject.stamp = cluster, stamp
        self._store_assignment(subject, earlier is not None)
        self._changed.setdefault(subject.identity, stamp.received)
        return "duplicate" if repeated else "applied"

    def release(self, release: Release) -> None:
        """Forget a dropped assignment, or it would count again once the roster has expired."""
        subject = self._objects.get((release.object_level, release.object_id))
        if (
            subject is not None
            and subject.stamp is not None
            and subject.cluster == (release.level, release.cluster_id)
            and subject.stamp < release.stamp
        ):
            subject.cluster = None
            self._store_assignment(subject, True)
            self._changed.setdefault(subject.identity, 0)

    def set_unit(self, identity: Identity, unit: UnitReport | None, cause: int | None) -> None:
        """Take in the classification of the cluster that this object is. No cause: a restore."""
        subject = self._object(*identity)
        if unit != subject.unit:
            subject.unit = unit
            subject.dossier.set_unit(unit)
            if cause is not None:
                self._note_if_idle(subject)
                self._changed.setdefault(subject.identity, cause)

    def flush(self) -> None:
        """Tell the clusters what cannot wait, because a restore would not know whom to tell."""
        while self._changed:
            changed, self._changed = self._changed, {}
            for identity, cause in changed.items():
                self._catch_up(identity, self.reported.pop(identity, cause))

    def tell_next(self) -> None:
        self._catch_up(*self.reported.popitem(last=False))

    def _catch_up(self, identity: Identity, cause: int) -> None:
        if subject := self._objects.get(identity):
            self._tell(subject, cause)
            self._review(subject)

    def _tell(self, subject: _Object, cause: int) -> None:
        context, dossier, stamp = self._context, subject.dossier, subject.stamp
        if stamp is None:
            return
        times = (dossier.newest_time(), stamp.time if stamp.dated else None)
        if subject.unit is not None:
            times += (subject.unit.time,)  # type: ignore[assignment]
        time = max([own for own in times if own is not None], default=None)
        reports, evidence = dossier.evidence()
        cluster = subject.cluster if reports and self._may_join(subject) else None
        told, subject.told = subject.told, cluster
        if told is not None and told != cluster:
            context.send(Departure(*told, *subject.identity, time, cause))
        if cluster is not None:
            context.changes.conflicts.append(evidence.conflict)
            context.send(Member(*cluster, *subject.identity, stamp, time, cause, reports, evidence))

    def _may_join(self, subject: _Object) -> bool:
        """False for a stored assignment whose level a changed catalogue has removed or moved."""
        levels = self._context.catalogue.by_key
        host = levels.get(subject.cluster[0]) if subject.cluster else None
        home = levels.get(subject.identity[0])
        return host is not None and home is not None and host.rank > home.rank

    def _review(self, subject: _Object) -> None:
        """Free an object that holds nothing; else make sure that it is looked at in time."""
        context, by_age = self._context, subject.dossier.by_age
        if by_age:
            since = by_age[0].time
        elif subject.unit is not None:
            return
        elif subject.stamp is not None:
            since = max(subject.stamp.time, subject.idle_since)
        else:
            del self._objects[subject.identity]
            context.census.objects[subject.identity[0]] -= 1
            return
        if context.lifetime is not None:
            due = since + context.lifetime
            if subject.due is None or due < subject.due:
                subject.due = due
                self.agenda.add(due, subject.identity)

    def expire_next(self) -> None:
        """Look at the first object on the agenda, and drop what has grown too old."""
        context = self._context
        due, identity = self.agenda.pop()
        subject = self._objects.get(identity)
        if subject is None or subject.due != due or context.lifetime is None:
            return
        subject.due = None
        horizon, by_age = context.now - context.lifetime, subject.dossier.by_age
        while by_age and by_age[0].time <= horizon:
            self._drop(subject, by_age[0], "expired")
        stamp = subject.stamp
        if (
            stamp
            and not (by_age or subject.unit)
            and max(stamp.time, subject.idle_since) <= horizon
        ):
            self._tell(subject, 0)
            subject.cluster = subject.stamp = None
            context.store(codec.key("assignment", *identity), None, True)
        self._review(subject)

    def recheck_next(self) -> None:
        if subject := self._objects.get(self.unchecked.pop()):
            self._trim(subject)
            self._changed.setdefault(subject.identity, 0)

    def _trim(self, subject: _Object) -> None:
        while len(subject.dossier.by_age) > self._max_reports:
            self._drop(subject, subject.dossier.by_age[0], "surplus")

    def _drop(self, subject: _Object, filed: Filed, why: str) -> None:
        context = self._context
        subject.dossier.remove(filed)
        context.store(codec.key("report", *subject.identity, filed.report_id), None, True)
        context.census.left_out -= filed.left_out
        context.changes.dropped[why] += 1
        self._note_if_idle(subject)
        self._changed.setdefault(subject.identity, 0)

    def _note_if_idle(self, subject: _Object) -> None:
        """An assignment outlives the object's evidence by one more lifetime."""
        if subject.stamp is not None and not subject.dossier.by_age and subject.unit is None:
            self._store_assignment(subject, True)

    def _store_assignment(self, subject: _Object, existed: bool) -> None:
        subject.idle_since = self._context.now
        value = codec.pack(subject.cluster, subject.stamp, subject.idle_since)
        self._context.store(codec.key("assignment", *subject.identity), value, existed)

    def _object(self, level: str, object_id: str) -> _Object:
        subject = self._objects.get((level, object_id))
        if subject is None:
            identity = (intern(level), object_id)
            subject = _Object(identity, Dossier(self._context.catalogue, level))
            self._objects[identity] = subject
            self._context.census.objects[level] += 1
        return subject

    def restore_report(self, parts: list[Any], value: bytes) -> None:
        report = codec.unpack_report(parts[1], parts[2], parts[3], value)
        dossier = self._object(report.object_level, report.object_id).dossier
        self._context.census.left_out += dossier.file(report, value, None, fresh=False).left_out

    def restore_assignment(self, parts: list[Any], value: bytes) -> None:
        subject = self._object(parts[1], parts[2])
        cluster, stamp, subject.idle_since = orjson.loads(value)
        subject.told = subject.cluster = (intern(cluster[0]), cluster[1]) if cluster else None
        subject.stamp = Stamp(*stamp)

    def finish_restore(self, recheck: bool) -> None:
        for subject in list(self._objects.values()):
            self._review(subject)
        if recheck:
            self.unchecked = list(self._objects)
