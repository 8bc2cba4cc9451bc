"""Keep each object's latest reports, position and assignment, and notify its cluster."""

from collections import OrderedDict
from collections.abc import Iterable
from sys import intern

from forceagg.catalogue.model import OBJECT_LEVEL, Catalogue
from forceagg.contract import limits
from forceagg.contract.errors import InputError, InputWarning, Reason
from forceagg.contract.events import (
    ANY_REVISION,
    WEAKEST_REVISION,
    Assignment,
    Fix,
    PositionUpdate,
    Report,
    SensorEvent,
    SensorPosition,
    SensorSetting,
    TimeSource,
)
from forceagg.engine.evidence.dempster import TooManyFocalsError
from forceagg.fusion.changes import Changes
from forceagg.fusion.events import (
    NO_CONTEXT,
    AssignmentDropped,
    ContextTouched,
    Identity,
    MemberChecked,
    MemberMoved,
    MemberRemoved,
    MemberUpdated,
    ObjectEvent,
    ParentPrior,
    PriorUpdated,
    TimedPosition,
    UnitClassified,
    UnitContext,
    UnitMoved,
    UnitReport,
)
from forceagg.fusion.objects import anomalies
from forceagg.fusion.objects.publisher import ObjectPublisher
from forceagg.fusion.objects.sensors import SensorTracks
from forceagg.fusion.objects.state import ObjectState
from forceagg.fusion.objects.store import ObjectStore
from forceagg.fusion.serde import changelog
from forceagg.fusion.serde.changelog import StoredReport


class ObjectProcessor:
    """Owns the objects of one task. Its changelog records and events go to `changes`.

    Input changes an object at once, but its cluster is notified later, so that a burst costs
    one combination. `flush` sends what must commit with the change: a restore could not tell
    which cluster an object has left. `update_next` sends the rest, when there is time.

    `now` is the expiry clock. Only `add_report` raises.
    """

    def __init__(
        self,
        catalogue: Catalogue,
        max_reports: int,
        lifetime: int | None,
        changes: Changes,
        publish_objects: bool = False,
    ) -> None:
        self._catalogue = catalogue
        self._levels = catalogue.by_key
        self._max_reports = max_reports
        self._most_without_eviction = min(max_reports, catalogue.smallest_window or max_reports)
        self._lifetime = lifetime
        self._changes = changes
        self._sensors = SensorTracks()
        self._publisher = ObjectPublisher(catalogue, changes)
        self._publishes = publish_objects
        self._known_names = {
            level.key: {name for name, types in catalogue.sets.items() if types & level.kinds}
            for level in catalogue.levels
        }
        self.store = ObjectStore(catalogue, lifetime)
        self.left_out = 0
        """The number of stored reports that this catalogue cannot use."""

        # Each of these maps an object to the ingest time of its first change that is not yet sent.
        self._urgent: dict[Identity, int] = {}
        self._moved: dict[Identity, int] = {}
        self._deferred: OrderedDict[Identity, int] = OrderedDict()
        self._unchecked: list[Identity] = []
        """Objects restored under other settings, whose evidence must be sent again."""
        self._unpublished: dict[Identity, None] = {}
        """Objects that have changed since their last record on the objects topic."""
        # A tracker changes these two on every frame, so they are encoded only at a checkpoint.
        # Each maps an object to whether it had such a changelog record at the last one.
        self._unstored_assignments: dict[Identity, bool] = {}
        self._unstored_fixes: dict[Identity, bool] = {}
        self._uncommitted_reports: set[bytes] = set()
        """The keys that are new since the last checkpoint, of objects that are evicting reports."""

    @property
    def pending(self) -> int:
        """How many objects wait for `update_next`."""
        return len(self._deferred) + len(self._unchecked)

    @property
    def is_rechecking(self) -> bool:
        return bool(self._unchecked)

    def add_report(self, report: Report, now: int) -> None:
        """Raises `InputError` past the limit on focal elements, and then changes nothing."""
        state = self.store.get(report.object_level, report.object_id)
        version, stored = report.version, StoredReport.of(report)
        earlier = state.reports.find(report.report_id)
        outcome = "applied"
        if report.is_table_change:
            if earlier is not None:
                self._withdraw(state, earlier, now)
                earlier = None
            if report.propositions is None:
                self._changes.outcomes["report", outcome] += 1
                self._deferred.setdefault(state.identity, version.received)
                return
        if earlier is not None:
            self._note(anomalies.replaced_alternative(earlier, report))
        if earlier is not None and (earlier.revision, earlier.time) >= version.stated:
            held = earlier.version()
            if held.stated == version.stated and earlier.content() == stored.content():
                outcome = "duplicate"
            elif held > version and version.revision != WEAKEST_REVISION:
                outcome = "stale"
            # A duplicate with no time of its own is still the later arrival, so it is stored.
            if held >= version or (outcome == "duplicate" and not version.sequence):
                if stored.rank <= earlier.rank or not self._can_use(state, earlier):
                    self._changes.outcomes["report", outcome] += 1
                    return
                stored = earlier.restated(stored.rank[:2], False)
        if earlier is not None and earlier.rank > stored.rank:
            stored = stored.restated(earlier.rank[:2], False)
        try:
            state.reports.add(stored, earlier)
        except TooManyFocalsError:
            self.store.review(state)
            cause = f"with the object's other reports they make more than {limits.FOCAL_ELEMENTS}"
            raise InputError("propositions", f"{cause} focal elements", Reason.LIMIT) from None
        key = changelog.report_key(state.identity, report.report_id)
        is_full = len(state.reports.by_age) > self._most_without_eviction
        if is_full and earlier is None and key not in self._changes.state:
            self._uncommitted_reports.add(key)
        self._changes.store(key, stored.value, earlier is not None)
        self._changes.outcomes["report", outcome] += 1
        self._deferred.setdefault(state.identity, version.received)
        if earlier is not None and earlier.left_out:
            self.left_out -= 1
        if is_full:
            self._evict(state, [stored.source], now)
        elif len(state.reports.by_age) in anomalies.CHECKED_COUNTS:
            self._note(anomalies.repeated_source(state, report, self._catalogue))
        self.store.set_timer(state)

    def _withdraw(self, state: ObjectState, row: StoredReport, now: int) -> None:
        """The row's position and cluster then count only as of the newest report that is left.

        So the row that replaces it has its say, even if it puts the time back.
        """
        self._delete(state, row)
        self._restart_idle_time(state, now)
        version, fix, left = row.version(), state.fix, state.reports.by_age
        time = min(version.time, left[-1].time if left else 0)
        if fix is not None and fix == version.fix(fix.place):
            self._set_fix(state, fix._replace(time=time, tiebreak=-1) if left else None, 0)
        if state.version == version:
            source = version.time_source if left else TimeSource.NONE
            state.version = version._replace(revision=0, time=time, time_source=source)
            self._store_assignment(state, True, now)

    def _can_use(self, state: ObjectState, report: StoredReport) -> bool:
        return not report.left_out and state.reports.is_usable(report)

    def _note(self, anomaly: anomalies.Anomaly | None) -> None:
        if anomaly is not None:
            self._changes.warnings[anomaly] += 1

    def apply(self, event: ObjectEvent | SensorEvent, now: int) -> None:
        match event:
            case PositionUpdate():
                outcome = self._update_position(event)
                if event.alone:
                    self._changes.outcomes["report", outcome] += 1
            case Assignment():
                outcome = self._assign(event, now)
                if not event.secondary:
                    self._changes.outcomes["assignment", outcome] += 1
            case UnitClassified():
                state = self.store.get(event.level, event.cluster_id)
                state.reports.set_unit(event.report)
                self._restart_idle_time(state, now)
                self._urgent.setdefault(state.identity, event.ingest_time)
            case UnitMoved():
                state = self.store.get(event.level, event.cluster_id)
                state.centre = event.place
                self._moved.setdefault(state.identity, event.ingest_time)
            case PriorUpdated():
                # It is kept even with context off, which may be about to be turned on here too.
                unit = self.store.find((event.object_level, event.object_id))
                if unit and unit.notified_cluster == event.prior.parent:
                    self._set_prior(unit, event.prior, event.ingest_time)
            case AssignmentDropped():
                self._drop_assignment(event, now)
            case MemberChecked():
                self._answer_check(event)
            case SensorPosition():
                self._add_sensor_position(event)
            case SensorSetting():
                self._add_sensor_setting(event)

    def context_of(self, identity: Identity) -> UnitContext:
        state = self.store.find(identity)
        if state is None:
            return NO_CONTEXT
        count, evidence = state.reports.direct_evidence() if state.reports.by_age else (0, None)
        return UnitContext(state.prior, count, evidence if count else None)

    def _set_prior(self, state: ObjectState, prior: ParentPrior | None, ingest_time: int) -> None:
        if prior != state.prior:
            record = changelog.prior_record(state.identity, prior)
            self._changes.store(*record, state.prior is not None)
            state.prior = prior
            self._touch_context(state.identity, ingest_time)

    def _touch_context(self, identity: Identity, ingest_time: int) -> None:
        if self._catalogue.method.context:
            self._changes.events.append(ContextTouched(*identity, ingest_time))

    def _assign(self, assignment: Assignment, now: int) -> str:
        state = self.store.get(assignment.object_level, assignment.object_id)
        version, earlier, cluster_id = assignment.version, state.version, assignment.cluster_id
        if version.revision == ANY_REVISION:
            version = version._replace(revision=max(0, earlier.revision) if earlier else 0)
        cluster = None if cluster_id is None else (intern(assignment.level), cluster_id)
        repeated = earlier and cluster == state.cluster and earlier.stated == version.stated
        if earlier is not None and version < earlier:
            return "duplicate" if repeated else "stale"
        if assignment.secondary and cluster and state.cluster not in (None, cluster):
            self._note(anomalies.contradiction(state, assignment, self._catalogue))
        # A repeat is stored as the later arrival, because a repeated snapshot is too.
        # Only leaving a cluster must be sent at once. A tracker's rows mostly repeat theirs.
        is_leaving = state.notified_cluster not in (None, cluster)
        state.cluster = cluster
        state.version = version
        self._store_assignment(state, earlier is not None, now)
        (self._urgent if is_leaving else self._deferred).setdefault(
            state.identity, version.received
        )
        return "duplicate" if repeated else "applied"

    def _drop_assignment(self, drop: AssignmentDropped, now: int) -> None:
        """Forget the assignment, or it would count again once the snapshot has expired."""
        state = self.store.find((drop.object_level, drop.object_id))
        if state is None or state.version is None or state.version >= drop.version:
            return
        if state.cluster == (drop.level, drop.cluster_id):
            state.cluster = None
            self._store_assignment(state, True, now)
            self._urgent.setdefault(state.identity, 0)

    def _answer_check(self, check: MemberChecked) -> None:
        identity, cluster = (check.object_level, check.object_id), (check.level, check.cluster_id)
        state = self.store.find(identity)
        if state is not None and state.notified_cluster == cluster:
            self._send_position(state, 0)
        else:
            self._changes.events.append(MemberRemoved(*cluster, *identity, None, 0))

    def _store_assignment(self, state: ObjectState, existed: bool, now: int) -> None:
        state.idle_since = now
        self._unstored_assignments.setdefault(state.identity, existed)
        self.store.set_timer(state)

    def _restart_idle_time(self, state: ObjectState, now: int) -> None:
        """An assignment outlives the object's last evidence by one more lifetime."""
        if state.version is not None and not state.has_evidence:
            self._store_assignment(state, True, now)

    def _update_position(self, update: PositionUpdate) -> str:
        state, fix = self.store.get(update.object_level, update.object_id), update.fix
        if state.fix is not None:
            self._note(anomalies.jump(update.object_id, state.fix, fix))
            if fix <= state.fix:
                return "duplicate" if fix == state.fix else "stale"
        if fix.relative and (text := self._sensors.doubt(fix)):
            self._changes.warnings[InputWarning.UNREADABLE_POSITION, text] += 1
        self._set_fix(state, fix, update.ingest_time)
        return "applied"

    def _set_fix(self, state: ObjectState, fix: Fix | None, ingest_time: int) -> None:
        self._unstored_fixes.setdefault(state.identity, state.fix is not None)
        self._sensors.replace_fix(state.identity, state.fix, fix)
        state.fix = fix
        self.store.set_timer(state)
        if fix is not None and state.identity in self._deferred:
            return  # Its position goes with its evidence.
        self._moved.setdefault(state.identity, ingest_time)

    def _add_sensor_position(self, sensor: SensorPosition) -> None:
        tracks = self._sensors.tracks
        existed = sensor.node in tracks
        if (moved := self._sensors.add(sensor)) is not None:
            self._changes.store(*changelog.track_record(sensor.node, tracks[sensor.node]), existed)
            for identity in moved:
                self._moved.setdefault(identity, 0)

    def _add_sensor_setting(self, setting: SensorSetting) -> None:
        settings, which = self._sensors.settings, (setting.node, setting.name)
        existed = which in settings
        if (moved := self._sensors.add_setting(setting)) is not None:
            self._changes.store(*changelog.setting_record(*which, settings[which]), existed)
            for identity in moved:
                self._moved.setdefault(identity, 0)

    def flush(self) -> None:
        """Notify clusters of departures, classifications, and moves that came with no evidence."""
        if not (self._urgent or self._moved):
            return
        urgent, self._urgent = self._urgent, {}
        moved, self._moved = self._moved, {}
        for identity, ingest_time in urgent.items():
            self._update(identity, self._deferred.pop(identity, ingest_time))
        for identity, ingest_time in moved.items():
            if state := self.store.find(identity):
                self._send_position(state, ingest_time)
                self._review(state)

    def update_next(self, now: int, limit: int) -> None:
        """Combine the reports of up to `limit` objects, the longest waiting first."""
        taken = [self._deferred.popitem(last=False) for _ in range(min(limit, len(self._deferred)))]
        # All are combined before any is sent, which is quicker. The result is cached.
        for identity, _ in taken:
            if (state := self.store.find(identity)) and state.cluster:
                state.reports.evidence()
        for identity, ingest_time in taken:
            self._update(identity, ingest_time)
        for _ in range(min(limit - len(taken), len(self._unchecked))):
            if state := self.store.find(self._unchecked.pop()):
                self._evict(state, {report.source for report in state.reports.by_age}, now)
                self._urgent.setdefault(state.identity, 0)

    def update_if_waiting(self, identity: Identity) -> None:
        """Combine one object's reports out of turn."""
        if identity in self._deferred:
            self._update(identity, self._deferred.pop(identity))

    def _update(self, identity: Identity, ingest_time: int) -> None:
        if state := self.store.find(identity):
            self._send_evidence(state, ingest_time)
            self._review(state)
        if identity[0] != OBJECT_LEVEL:
            self._touch_context(identity, ingest_time)

    def _review(self, state: ObjectState) -> None:
        self.store.review(state)
        if self._publishes:
            self._unpublished[state.identity] = None

    def prepare_checkpoint(self) -> None:
        """Write the records that were put off, so that a burst of changes costs one of each."""
        find, store = self.store.find, self._changes.store
        for identity, existed in self._unstored_assignments.items():
            state = find(identity)
            stored = (state.cluster, state.version, state.idle_since) if state else (None, None, 0)
            store(*changelog.assignment_record(identity, *stored), existed)
        for identity, existed in self._unstored_fixes.items():
            state = find(identity)
            store(*changelog.position_record(identity, state.fix if state else None), existed)
        self._unstored_assignments = {}
        self._unstored_fixes = {}
        self._uncommitted_reports = set()
        unpublished, self._unpublished = self._unpublished, {}
        for identity in unpublished:
            state = self.store.find(identity)
            self._publisher.publish(identity, state, self._place_of(state) if state else None)

    def resend_all(self) -> None:
        """Send every object's evidence to its cluster again, and publish its record again."""
        self._unchecked = [state.identity for state in self.store]

    def reconcile(self) -> None:
        for state in self.store:
            if state.version is not None:
                state.version = state.version.before_move()
                self._unstored_assignments.setdefault(state.identity, True)
            if state.fix is not None:
                self._set_fix(state, state.fix.before_move(), 0)
            for report in [*state.reports.by_age, *state.reports.dropped]:
                moved = report.restated(
                    report.newest, report.is_dropped, report.version().before_move()
                )
                state.reports.remove(report)
                state.reports.restore(moved, True)
                key = changelog.report_key(state.identity, report.report_id)
                self._changes.store(key, moved.value, True)
        self.resend_all()

    def adopt(self, identity: Identity, level_name: str) -> None:
        """Take over a record of the objects topic. It gets a tombstone if the object is gone."""
        if identity not in self._publisher.on_topic:
            self._publisher.on_topic[identity] = level_name
            self._changes.store(*changelog.on_topic_record(identity, level_name), False)
            self._unpublished[identity] = None

    def _place_of(self, state: ObjectState) -> TimedPosition | None:
        return state.centre or (state.fix and self._sensors.resolve(state.fix))

    def _send_evidence(self, state: ObjectState, ingest_time: int) -> None:
        cluster = state.cluster if self._may_join(state) else None
        earlier = state.notified_cluster
        if state.version is None or not (cluster or earlier):
            return
        reports, evidence = state.reports.evidence() if cluster else (0, None)
        state.notified_cluster = cluster if reports else None
        time, events = state.newest_time(), self._changes.events
        if earlier is not None and earlier != state.notified_cluster:
            events.append(MemberRemoved(*earlier, *state.identity, time, ingest_time))
            self._set_prior(state, None, ingest_time)
        if state.notified_cluster is not None and evidence is not None:
            self._changes.conflicts.append(evidence.conflict)
            ids = *state.notified_cluster, *state.identity
            unit = state.reports.unit
            seen, objects = state.reports.reported_at(), unit.objects if unit else 0
            events.append(
                MemberUpdated(
                    *ids, state.version, time, ingest_time, reports, evidence, seen, objects
                )
            )
            # A snapshot may have removed the member meanwhile, and its position with it.
            if state.fix or state.centre:
                self._send_position(state, ingest_time)

    def _send_position(self, state: ObjectState, ingest_time: int) -> None:
        if state.notified_cluster is not None:
            place = self._place_of(state)
            move = MemberMoved(*state.notified_cluster, *state.identity, place, ingest_time)
            self._changes.events.append(move)

    def _may_join(self, state: ObjectState) -> bool:
        """False for a stored assignment whose level a changed catalogue has removed or moved."""
        if state.cluster is None:
            return False
        parent, own = self._levels.get(state.cluster[0]), self._levels.get(state.identity[0])
        return parent is not None and own is not None and parent.rank > own.rank

    def expire_next(self, now: int) -> bool:
        """Fire one timer, and drop what is too old of its object. False if none is due."""
        if self._lifetime is None or not self.store.timers.has_due(now):
            return False
        due, identity = self.store.timers.pop()
        state = self.store.find(identity)
        if state is None or state.timer != due:
            return True
        state.timer = None
        horizon, by_age = now - self._lifetime, state.reports.by_age
        while by_age and by_age[0].time <= horizon:
            self._drop(state, by_age[0], "expired", now)
        for report in state.reports.dropped:
            if report.time <= horizon:
                self._delete(state, report)
        if state.fix is not None and state.fix.time <= horizon:
            self._set_fix(state, None, 0)
        if (since := state.assignment_age()) is not None and since <= horizon:
            self._send_evidence(state, 0)
            state.cluster = None
            state.version = None
            self._store_assignment(state, True, now)
        self._review(state)
        return True

    def _evict(self, state: ObjectState, sources: Iterable[str], now: int) -> None:
        """Apply the windows of these sources, and then `max_reports`."""
        for source in sources:
            for report in state.reports.outside_window(source):
                self._drop(state, report, "window", now)
        while len(state.reports.by_age) > self._max_reports:
            self._drop(state, state.reports.next_to_evict(), "surplus", now)

    def _drop(self, state: ObjectState, report: StoredReport, cause: str, now: int) -> None:
        if cause == "expired" or report.revision <= 0 or report.left_out:
            self._delete(state, report)
        else:
            self._remember(state, report)
        self._changes.dropped[cause] += 1
        self._restart_idle_time(state, now)
        self._deferred.setdefault(state.identity, 0)

    def _remember(self, state: ObjectState, report: StoredReport) -> None:
        """A lower revision with a later time could otherwise take an evicted revision's place."""
        reports, dropped = state.reports, report.restated(report.newest, True)
        reports.remove(report)
        reports.dropped += (dropped,)
        key = changelog.report_key(state.identity, report.report_id)
        self._changes.store(key, dropped.value, True)
        if len(reports.dropped) > limits.DROPPED_REVISIONS:
            self._delete(state, min(reports.dropped, key=lambda one: one.rank))

    def _delete(self, state: ObjectState, report: StoredReport) -> None:
        state.reports.remove(report)
        key = changelog.report_key(state.identity, report.report_id)
        if key in self._uncommitted_reports:
            self._uncommitted_reports.remove(key)
            self._changes.discard(key)
        else:
            self._changes.store(key, None, True)
        if report.left_out:
            self.left_out -= 1

    def restore(self, entry: changelog.ObjectEntry) -> None:
        if isinstance(entry, changelog.TrackEntry):
            self._sensors.tracks[entry.node] = entry.track
            return
        if isinstance(entry, changelog.SettingEntry):
            self._sensors.settings[entry.node, entry.name] = entry.history
            return
        if isinstance(entry, changelog.OnTopicEntry):
            self._publisher.on_topic[entry.identity] = entry.level_name
            return
        state = self.store.get(*entry.identity)
        if isinstance(entry, changelog.ReportEntry):
            known = self._known_names.get(entry.identity[0])
            if not state.reports.restore(entry.report, known is not None and known >= entry.names):
                self.left_out += 1
        elif isinstance(entry, changelog.AssignmentEntry):
            _, state.cluster, state.version, state.idle_since = entry
            state.notified_cluster = state.cluster
        elif isinstance(entry, changelog.PriorEntry):
            state.prior = entry.prior
        else:
            state.fix = entry.fix
            self._sensors.replace_fix(state.identity, None, entry.fix)

    def finish_restore(
        self,
        units: Iterable[tuple[Identity, UnitReport | None, TimedPosition | None]],
        resend_all: bool,
    ) -> None:
        """`units` are the task's clusters, each with its last classification and its centre."""
        for identity, report, centre in units:
            state = self.store.get(*identity)
            state.reports.set_unit(report)
            state.centre = centre
        for state in self.store:
            self.store.review(state)
        if resend_all:
            self.resend_all()
        if self._publishes:
            gone = (one for one in self._publisher.on_topic if self.store.find(one) is None)
            self._unpublished = dict.fromkeys(gone)
