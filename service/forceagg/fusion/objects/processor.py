"""The first stage: each object's latest reports, place and assignment, and what its cluster hears.

A method that takes `out` adds its state records and events there. `now` is the expiry clock.
"""

from collections import OrderedDict
from sys import intern

from forceagg.catalogue.model import Catalogue
from forceagg.contract import limits
from forceagg.contract.errors import InputError, InputWarning, Reason
from forceagg.contract.events import (
    ANY_REVISION,
    WEAKEST_REVISION,
    Assignment,
    Bearing,
    Fix,
    PositionUpdate,
    Report,
    SensorPosition,
)
from forceagg.engine.evidence.dempster import TooManyFocalsError
from forceagg.fusion.events import (
    AssignmentDropped,
    Changes,
    Identity,
    MemberMoved,
    MemberRemoved,
    MemberUpdated,
    UnitClassified,
    UnitMoved,
)
from forceagg.fusion.objects.reports import StoredReport
from forceagg.fusion.objects.state import ObjectState
from forceagg.fusion.objects.store import ObjectStore
from forceagg.fusion.serde import changelog as codec


class ObjectProcessor:
    def __init__(self, catalogue: Catalogue, register: ObjectStore, max_reports: int) -> None:
        self._levels, self._register, self._max_reports = catalogue.by_key, register, max_reports
        self.changed: dict[Identity, int] = {}
        """With the time at which the first message behind the change was received."""
        self.moved: dict[Identity, int] = {}
        """Likewise, but changed only in place."""
        self.reported: OrderedDict[Identity, int] = OrderedDict()
        """Likewise, but changed only by reports. Their clusters can be told in a later step."""
        self.unchecked: list[Identity] = []
        """Restored under other settings, so their clusters must be told again."""

    def report(self, report: Report, now: int, out: Changes) -> str:
        """Returns the outcome. Raises `InputError` past the limit on focal elements."""
        level, object_id, report_id = report.object_level, report.object_id, report.report_id
        version, propositions = report.version, report.propositions
        subject, value = self._register.get(level, object_id), codec.pack_report(report)
        earlier = subject.dossier.find(report_id)
        if earlier is not None and (earlier.revision, earlier.time) >= (
            version.revision,
            version.time,
        ):
            held_stamp, held = (
                codec.unpack_stamp(earlier.value),
                codec.unpack_opinion(earlier.value),
            )
            if held_stamp.stated == version.stated and held == codec.unpack_opinion(value):
                return "duplicate"
            if held_stamp > version:
                return "applied" if version.revision == WEAKEST_REVISION else "stale"
        focals = 0 if propositions is None else len(propositions) + 1
        try:
            filed = StoredReport(
                version.time, report_id, value, version.revision, version.dated, focals
            )
            subject.dossier.file(filed, earlier)
        except TooManyFocalsError:
            self._register.review(subject)
            cause = f"with the object's other reports they make more than {limits.FOCAL_ELEMENTS}"
            raise InputError("propositions", f"{cause} focal elements", Reason.LIMIT) from None
        out.store(codec.report_key(level, object_id, report_id), value, earlier is not None)
        self.reported.setdefault(subject.identity, version.received)
        if earlier is None:
            self._trim(subject, now, out)
        elif earlier.left_out:
            self._register.left_out -= 1
        return "applied"

    def assign(self, assignment: Assignment, now: int, out: Changes) -> str:
        """Returns the outcome."""
        subject = self._register.get(assignment.object_level, assignment.object_id)
        version, earlier, cluster_id = assignment.version, subject.version, assignment.cluster_id
        if version.revision == ANY_REVISION:
            version = version._replace(revision=earlier.revision if earlier else 0)
        cluster = None if cluster_id is None else (intern(assignment.level), cluster_id)
        repeated = earlier and cluster == subject.cluster and earlier.stated == version.stated
        if earlier is not None and version < earlier:
            return "duplicate" if repeated else "stale"
        # A repeat still counts as the later arrival, because a repeated roster does.
        subject.cluster, subject.version = cluster, version
        _store_assignment(subject, earlier is not None, now, out)
        self.changed.setdefault(subject.identity, version.received)
        return "duplicate" if repeated else "applied"

    def release(self, release: AssignmentDropped, now: int, out: Changes) -> None:
        """Forget a dropped assignment, or it would count again once the roster has expired."""
        subject = self._register.find((release.object_level, release.object_id))
        if (
            subject is not None
            and subject.version is not None
            and subject.cluster == (release.level, release.cluster_id)
            and subject.version < release.version
        ):
            subject.cluster = None
            _store_assignment(subject, True, now, out)
            self.changed.setdefault(subject.identity, 0)

    def sight(self, sighting: PositionUpdate, out: Changes) -> str:
        """Returns the outcome."""
        subject, fix = self._register.get(sighting.object_level, sighting.object_id), sighting.fix
        if subject.fix is not None and fix <= subject.fix:
            return "duplicate" if fix == subject.fix else "stale"
        if isinstance(fix.place, Bearing) and not self._register.stations.knows(fix.place.node):
            text = "a bearing waits for a status report with its node's location"
            out.doubts[InputWarning.UNREADABLE_POSITION, text] += 1
        self._set_fix(subject, fix, sighting.cause, out)
        return "applied"

    def _set_fix(self, subject: ObjectState, fix: Fix | None, cause: int, out: Changes) -> None:
        value = fix and codec.pack(*fix)
        out.store(codec.key("position", *subject.identity), value, subject.fix is not None)
        self._register.stations.follow(subject.identity, subject.fix, fix)
        subject.fix = fix
        self.moved.setdefault(subject.identity, cause)

    def add_station(self, station: SensorPosition, out: Changes) -> None:
        for identity in self._register.stations.add(station, out):
            self.moved.setdefault(identity, 0)

    def set_unit(self, unit: UnitClassified, now: int, out: Changes) -> None:
        """Take in the classification of the cluster that this object is."""
        subject = self._register.get(unit.level, unit.cluster_id)
        subject.dossier.set_unit(unit.report)
        _note_if_idle(subject, now, out)
        self.changed.setdefault(subject.identity, unit.cause)

    def set_centre(self, centre: UnitMoved) -> None:
        subject = self._register.get(centre.level, centre.cluster_id)
        subject.centre = centre.place
        self.moved.setdefault(subject.identity, centre.cause)

    def flush(self, out: Changes) -> None:
        """Tell the clusters what cannot wait, because a restore would not know whom to tell."""
        changed, moved, self.changed, self.moved = self.changed, self.moved, {}, {}
        for identity, cause in changed.items():
            self._catch_up(identity, self.reported.pop(identity, cause), out)
        for identity, cause in moved.items():
            if subject := self._register.find(identity):
                self._tell_place(subject, cause, out)
                self._register.review(subject)

    def tell_next(self, out: Changes) -> None:
        self._catch_up(*self.reported.popitem(last=False), out)

    def _catch_up(self, identity: Identity, cause: int, out: Changes) -> None:
        if subject := self._register.find(identity):
            self._tell(subject, cause, out)
            self._register.review(subject)

    def _tell(self, subject: ObjectState, cause: int, out: Changes) -> None:
        cluster, told = subject.cluster if self._may_join(subject) else None, subject.told
        if subject.version is None or not (cluster or told):
            return
        reports, evidence = subject.dossier.evidence() if cluster else (0, None)
        subject.told, time = cluster if reports else None, subject.newest_time()
        if told is not None and told != subject.told:
            out.events.append(MemberRemoved(*told, *subject.identity, time, cause))
        if subject.told is not None and evidence is not None:
            out.conflicts.append(evidence.conflict)
            seat = *subject.told, *subject.identity
            out.events.append(MemberUpdated(*seat, subject.version, time, cause, reports, evidence))
            # A roster may have unseated it meanwhile, and then its place was dropped too.
            if subject.fix or subject.centre:
                self._tell_place(subject, cause, out)

    def _tell_place(self, subject: ObjectState, cause: int, out: Changes) -> None:
        if subject.told is not None:
            place = subject.centre or (subject.fix and self._register.stations.place(subject.fix))
            out.events.append(MemberMoved(*subject.told, *subject.identity, place, cause))

    def _may_join(self, subject: ObjectState) -> bool:
        """False for a stored assignment whose level a changed catalogue has removed or moved."""
        if subject.cluster is None:
            return False
        (host_level, _), (home_level, _) = subject.cluster, subject.identity
        host, home = self._levels.get(host_level), self._levels.get(home_level)
        return host is not None and home is not None and host.rank > home.rank

    def expire_next(self, now: int, out: Changes) -> None:
        """Look at the first object on the agenda, and drop what has grown too old."""
        due, identity = self._register.agenda.pop()
        subject, lifetime = self._register.find(identity), self._register.lifetime
        if subject is None or subject.due != due or lifetime is None:
            return
        subject.due = None
        horizon, by_age = now - lifetime, subject.dossier.by_age
        while by_age and by_age[0].time <= horizon:
            self._drop_oldest(subject, "expired", now, out)
        if subject.fix is not None and subject.fix.time <= horizon:
            self._set_fix(subject, None, 0, out)
        if (since := subject.assigned_since()) is not None and since <= horizon:
            self._tell(subject, 0, out)
            subject.cluster = subject.version = None
            out.store(codec.key("assignment", *identity), None, True)
        self._register.review(subject)

    def recheck_next(self, now: int, out: Changes) -> None:
        if subject := self._register.find(self.unchecked.pop()):
            self._trim(subject, now, out)
            self.changed.setdefault(subject.identity, 0)

    def _trim(self, subject: ObjectState, now: int, out: Changes) -> None:
        while len(subject.dossier.by_age) > self._max_reports:
            self._drop_oldest(subject, "surplus", now, out)

    def _drop_oldest(self, subject: ObjectState, why: str, now: int, out: Changes) -> None:
        filed = subject.dossier.by_age[0]
        subject.dossier.remove(filed)
        out.store(codec.report_key(*subject.identity, filed.report_id), None, True)
        self._register.left_out -= filed.left_out
        out.dropped[why] += 1
        _note_if_idle(subject, now, out)
        self.reported.setdefault(subject.identity, 0)


def _note_if_idle(subject: ObjectState, now: int, out: Changes) -> None:
    """An assignment outlives the object's evidence by one more lifetime."""
    if subject.version is not None and not subject.has_evidence:
        _store_assignment(subject, True, now, out)


def _store_assignment(subject: ObjectState, existed: bool, now: int, out: Changes) -> None:
    subject.idle_since = now
    value = codec.pack(subject.cluster, subject.version, now)
    out.store(codec.key("assignment", *subject.identity), value, existed)
