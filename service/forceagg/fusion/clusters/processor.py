"""Keep each cluster's members and their positions, and decide which clusters need scoring."""

from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping
from itertools import islice
from sys import intern

from forceagg.catalogue.model import OBJECT_LEVEL, Catalogue
from forceagg.contract.events import MembershipSnapshot
from forceagg.engine.evidence.masses import summarised
from forceagg.engine.selection import LEAST_SHARE
from forceagg.fusion.changes import Changes
from forceagg.fusion.clusters.publisher import Publisher
from forceagg.fusion.clusters.scoring import Job
from forceagg.fusion.clusters.state import ClusterState, Draft, Member, likeliest_count, member_name
from forceagg.fusion.events import (
    NO_CONTEXT,
    AssignmentDropped,
    ClusterEvent,
    ContextTouched,
    Identity,
    MemberChecked,
    MemberMoved,
    MemberRemoved,
    MemberUpdated,
    ParentPrior,
    PriorUpdated,
    TimedPosition,
    UnitContext,
    UnitReport,
)
from forceagg.fusion.serde import changelog
from forceagg.fusion.serde.changelog import ChangelogCodec, Published, Snapshot
from forceagg.fusion.timers import TimerQueue

_JOBS_PER_CONTEXT_TURN = 8
_FEW_MEMBERS = 64


class ClusterProcessor:
    """Owns the clusters of one task. Its changelog records, events and results go to `changes`.

    An event only marks its cluster as dirty. The scheduler later takes a job from `next_job`,
    runs it on any thread, and hands the draft to `finish_job`, which publishes it. Nothing raises.

    With a publish `interval`, a cluster that was published less than that long ago is held back,
    unscored. `now` is the same clock that expires evidence.
    """

    def __init__(
        self,
        catalogue: Catalogue,
        codec: ChangelogCodec,
        lifetime: int | None,
        changes: Changes,
        interval: int = 0,
        context_of: Callable[[Identity], UnitContext] = lambda _: NO_CONTEXT,
    ) -> None:
        self._context_of = context_of
        self._catalogue = catalogue
        self._codec = codec
        self._lifetime = lifetime
        self._changes = changes
        self._interval = interval
        self._clusters: dict[Identity, ClusterState] = {}
        self._publisher = Publisher(changes)
        self.by_status = self._publisher.by_status
        self.unexplained = self._publisher.unexplained
        self._timers = TimerQueue()
        self.releases = TimerQueue()
        """When each held cluster may be published."""

        self._dirty: OrderedDict[Identity, int] = OrderedDict()
        """Clusters to score, mapped to the ingest time of their first change."""
        self._new_context: list[OrderedDict[Identity, int]] = [
            OrderedDict() for _ in catalogue.levels
        ]
        """By level, the same for clusters that have changed only in their context."""
        self._jobs_taken = 0
        self._moved: dict[Identity, int] = {}
        """The same for clusters that have changed only in position, time or probability."""
        self._in_flight: dict[Identity, int | None] = {}
        """Clusters being scored, mapped to the ingest time of their first change since then."""
        self._held: dict[Identity, int] = {}
        """Changed clusters that wait out the publish interval, with their ingest time."""
        self._unchecked: list[Identity] = []
        """Restored clusters that this process has not scored yet."""
        self._new_or_empty: dict[Identity, None] = {}
        """The dirty clusters that are about to get their first record, or to dissolve."""

    def __iter__(self) -> Iterator[ClusterState]:
        return iter(self._clusters.values())

    @property
    def pending(self) -> int:
        """How many clusters wait for `next_job`."""
        return len(self._dirty) + len(self._unchecked) + sum(map(len, self._new_context))

    @property
    def in_flight(self) -> int:
        return len(self._in_flight)

    @property
    def held(self) -> int:
        return len(self._held)

    def has_due(self, now: int) -> bool:
        return self._timers.has_due(now) or self.releases.has_due(now)

    @property
    def dirty(self) -> int:
        """How many of the `pending` clusters have changed members."""
        return len(self._dirty)

    def apply(self, event: ClusterEvent, value: bytes | None = None) -> None:
        """`value` is the event as it came through Kafka, which saves encoding it again."""
        match event:
            case MemberUpdated():
                self._update_member(event, value)
            case MemberMoved():
                self._move_member(event)
            case MemberRemoved():
                cluster = self._clusters.get((event.level, event.cluster_id))
                name = member_name(event.object_level, event.object_id)
                if cluster is not None and name in cluster.members:
                    self._remove(cluster, cluster.members[name], event.time, event.ingest_time)
            case ContextTouched():
                self._check_context((event.level, event.cluster_id), event.ingest_time)
            case MembershipSnapshot():
                self._changes.outcomes["assignment", self._apply_snapshot(event)] += 1

    def _check_context(self, identity: Identity, ingest_time: int) -> None:
        cluster, level = self._clusters.get(identity), self._catalogue.by_key.get(identity[0])
        if not (cluster and level) or cluster.context == self._context_of(identity):
            return
        if cluster.draft is None:
            self._mark_dirty(cluster, ingest_time)
        else:
            cluster.draft = None
            self._new_context[level.rank][identity] = ingest_time

    def _update_member(self, event: MemberUpdated, value: bytes | None) -> None:
        cluster = self._get(event.level, event.cluster_id)
        identity = event.object_level, event.object_id
        name = member_name(*identity)
        earlier, snapshot = cluster.members.get(name), cluster.snapshots.get(event.object_level)
        # A present member with an older version is listed in the snapshot, or it would be gone.
        if snapshot is not None and event.version < snapshot.version and earlier is None:
            drop = AssignmentDropped(*identity, *cluster.identity, snapshot.version)
            self._changes.events.append(drop)
            return
        cluster.members[name] = self._member_of(event)
        if value is None:
            key, value = self._codec.member_record(event)
        else:
            key = changelog.member_key(cluster.identity, identity)
        self._changes.store(key, value, earlier is not None)
        if earlier and (earlier.full_evidence, earlier.reports) == (event.evidence, event.reports):
            self._moved.setdefault(cluster.identity, event.ingest_time)
        else:
            self._mark_dirty(cluster, event.ingest_time)

    def _member_of(self, event: MemberUpdated) -> Member:
        about = event.evidence, event.reports, event.time, event.version
        is_unit = event.object_level != OBJECT_LEVEL
        objects = event.objects if is_unit else likeliest_count(event.evidence)
        member = Member(event.object_level, event.object_id, *about, event.reported_at, objects)
        if is_unit and objects and self._catalogue.method.context:
            member.detail = event.evidence
            member.evidence = summarised(event.evidence, LEAST_SHARE)
        return member

    def _move_member(self, move: MemberMoved) -> None:
        cluster = self._clusters.get((move.level, move.cluster_id))
        name = member_name(move.object_level, move.object_id)
        if cluster is None or name not in cluster.members or cluster.places.get(name) == move.place:
            return
        key, value = changelog.move_record(move)
        self._changes.store(key, move.place and value, cluster.places.pop(name, None) is not None)
        if move.place is not None:
            cluster.places[name] = move.place
        self._moved.setdefault(cluster.identity, move.ingest_time)

    def _apply_snapshot(self, snapshot: MembershipSnapshot) -> str:
        """Remove the members that it leaves out and is newer than. Returns the outcome."""
        cluster = self._get(snapshot.level, snapshot.cluster_id)
        object_level, version = snapshot.object_level, snapshot.version
        earlier = cluster.snapshots.get(object_level)
        if earlier is not None and version < earlier.version:
            return "stale"
        probability, kept = cluster.probability(), Snapshot(version, snapshot.probability)
        self._set_snapshot(cluster, object_level, kept)
        record = changelog.snapshot_record(cluster.identity, object_level, kept)
        self._changes.store(*record, earlier is not None)
        if cluster.members and cluster.probability() != probability:
            self._moved.setdefault(cluster.identity, version.received)
        listed = set(snapshot.members)
        for member in list(cluster.members.values()):
            unlisted = member.level == object_level and member.object_id not in listed
            if unlisted and member.version < version:
                self._remove(cluster, member, version.date, version.received)
                drop = AssignmentDropped(member.level, member.object_id, *cluster.identity, version)
                self._changes.events.append(drop)
        return "applied"

    def _set_snapshot(self, cluster: ClusterState, object_level: str, snapshot: Snapshot) -> None:
        cluster.snapshots[intern(object_level)] = snapshot
        self._set_timer(cluster, min(one.version.time for one in cluster.snapshots.values()))

    def _set_timer(self, cluster: ClusterState, since: int) -> None:
        if self._lifetime is not None:
            due = since + self._lifetime
            if cluster.timer is None or due < cluster.timer:
                cluster.timer = due
                self._timers.add(due, cluster.identity)

    def _remove(
        self, cluster: ClusterState, member: Member, time: int | None, ingest_time: int
    ) -> None:
        identity = member.level, member.object_id
        self._move_member(MemberMoved(*cluster.identity, *identity, None, ingest_time))
        del cluster.members[member_name(*identity)]
        cluster.sent_priors.pop(identity, None)
        cluster.left_at = time
        self._changes.store(changelog.member_key(cluster.identity, identity), None, True)
        self._mark_dirty(cluster, ingest_time)

    def _mark_dirty(self, cluster: ClusterState, ingest_time: int) -> None:
        cluster.draft = None
        queue = self._in_flight if cluster.identity in self._in_flight else self._dirty
        if not queue.get(cluster.identity):
            queue[cluster.identity] = ingest_time
        if not (cluster.members and cluster.published):
            self._new_or_empty[cluster.identity] = None

    def next_members(self, limit: int) -> list[Identity]:
        """The members of the `limit` dirty clusters that have waited longest, but for huge ones."""
        clusters = filter(None, map(self._clusters.get, islice(self._dirty, limit)))
        return [
            (member.level, member.object_id)
            for cluster in clusters
            if len(cluster.members) <= _FEW_MEMBERS
            for member in cluster.members.values()
        ]

    def next_job(self, on_dissolved: Callable[[Identity], None], now: int = 0) -> Job | None:
        """Take the cluster that has waited longest. There must be one `pending`.

        Returns None if it needs no scoring. A cluster with no members is dissolved here.
        """
        if queue := self._next_queue():
            identity, ingest_time = queue.popitem(last=False)
        else:
            identity, ingest_time = self._unchecked.pop(), 0
        return self._job_for(identity, ingest_time, on_dissolved, now)

    def first_and_last_jobs(
        self, on_dissolved: Callable[[Identity], None], now: int
    ) -> list[Job | None]:
        """As `next_job`, for every cluster that has gained its first member or lost its last."""
        waiting = [identity for identity in self._new_or_empty if identity in self._dirty]
        return [self._job_for(one, self._dirty.pop(one), on_dissolved, now) for one in waiting]

    def _job_for(
        self,
        identity: Identity,
        ingest_time: int,
        on_dissolved: Callable[[Identity], None],
        now: int,
    ) -> Job | None:
        self._new_or_empty.pop(identity, None)
        cluster = self._clusters.get(identity)
        if cluster is None or cluster.draft is not None or identity in self._in_flight:
            return None
        if self._hold(cluster, ingest_time, now):
            return None
        level = self._catalogue.by_key.get(identity[0])
        if level is None or not cluster.members:
            self._publisher.update_centre(cluster, ingest_time)
            self._publisher.dissolve(cluster, ingest_time)
            self._expire_snapshots(cluster, now)
            on_dissolved(identity)
            return None
        self._in_flight[identity] = None
        if self._catalogue.method.context:
            cluster.context = self._context_of(identity)
        members = dict(cluster.members)
        return Job(self._catalogue, level, identity[1], members, ingest_time, cluster.context)

    def _next_queue(self) -> OrderedDict[Identity, int] | None:
        """Changes mostly go all the way up before any comes down, so that one scoring covers more.

        Under a load that never ends, each level's changes of context still get their turns.
        """
        self._jobs_taken += 1
        turn, rest = divmod(self._jobs_taken, _JOBS_PER_CONTEXT_TURN)
        if self._dirty and rest:
            return self._dirty
        waiting = [queue for queue in self._new_context if queue]
        if not waiting:
            return self._dirty
        return waiting[-1 if rest else turn % len(waiting)]

    def finish_job(self, job: Job, draft: Draft, now: int = 0) -> None:
        """Publish the draft. A cluster that changed during the job is queued again."""
        cluster = self._clusters[job.identity]
        changed_at = self._in_flight.pop(job.identity)
        if changed_at is None:
            cluster.draft = draft.compressed()
        else:
            self._dirty[job.identity] = changed_at
        self._moved.pop(job.identity, None)
        self._publisher.update_centre(cluster, job.ingest_time)
        self._publish(cluster, draft, job.ingest_time, now)

    def publish_moves(self, now: int = 0) -> bool:
        """Publish the clusters that have only moved. False if there were none."""
        moved, self._moved = self._moved, {}
        for identity, ingest_time in moved.items():
            cluster = self._clusters.get(identity)
            if cluster is None:
                continue
            # Even a held cluster sends its centre, because a restore takes that as sent.
            self._publisher.update_centre(cluster, ingest_time)
            if self._hold(cluster, ingest_time, now):
                continue
            if cluster.draft is not None:
                self._publish(cluster, cluster.draft.decompressed(), ingest_time, now)
            else:
                self._mark_dirty(cluster, ingest_time)
        return bool(moved)

    def _publish(self, cluster: ClusterState, draft: Draft, ingest_time: int, now: int) -> None:
        if self._publisher.publish(cluster, draft, ingest_time) and self._interval:
            cluster.quiet_until = now + self._interval
        for member, shares in draft.downwards:
            templates = self._catalogue.names_of(self._catalogue.by_key[member[0]].kinds)
            prior = ParentPrior(cluster.identity, cluster.probability(), templates, shares)
            if cluster.sent_priors.get(member) != prior and member_name(*member) in cluster.members:
                cluster.sent_priors[member] = prior
                self._changes.events.append(PriorUpdated(*member, prior, ingest_time))

    def _hold(self, cluster: ClusterState, ingest_time: int, now: int) -> bool:
        """True if it is too soon to publish the cluster. It is then queued again in time."""
        if cluster.quiet_until <= now:
            return False
        if cluster.identity not in self._held:
            self._held[cluster.identity] = ingest_time
            self.releases.add(cluster.quiet_until, cluster.identity)
        return True

    def _release_next(self) -> None:
        _, identity = self.releases.pop()
        ingest_time = self._held.pop(identity)
        if cluster := self._clusters.get(identity):
            if cluster.draft is None:
                self._mark_dirty(cluster, ingest_time)
            else:
                self._moved.setdefault(identity, ingest_time)

    def republish(self) -> None:
        """Publish every cluster again, changed or not."""
        for cluster in self:
            self._publisher.invalidate(cluster)
            self._mark_dirty(cluster, 0)

    def is_behind(self, identity: Identity, on_topic: Published) -> bool:
        """Whether this classification was published after the state was stored."""
        return on_topic.version > self._publisher.last_version(self._clusters.get(identity))

    def reconcile(self, on_topic: Mapping[Identity, Published]) -> None:
        """Ask every member whether it still is one, and publish every cluster again."""
        for identity, published in on_topic.items():
            if published.status != "dissolved":
                self._publisher.adopt(self._get(*identity), published)
        highest = max((published.version for published in on_topic.values()), default=0)
        self._publisher.skip_versions(self, highest)
        for cluster in self:
            for object_level, snapshot in cluster.snapshots.items():
                moved = snapshot._replace(version=snapshot.version.before_move())
                cluster.snapshots[object_level] = moved
                record = changelog.snapshot_record(cluster.identity, object_level, moved)
                self._changes.store(*record, True)
            self._changes.events += [
                MemberChecked(member.level, member.object_id, *cluster.identity)
                for member in cluster.members.values()
            ]
        self.republish()

    def expire_next(self, now: int) -> bool:
        """Release one held cluster, or drop one cluster's old snapshots. False if none is due."""
        if self.releases.has_due(now):
            self._release_next()
            return True
        if self._lifetime is None or not self._timers.has_due(now):
            return False
        due, identity = self._timers.pop()
        if (cluster := self._clusters.get(identity)) and cluster.timer == due:
            cluster.timer = None
            self._expire_snapshots(cluster, now)
        return True

    def _expire_snapshots(self, cluster: ClusterState, now: int) -> None:
        """A probability lasts as long as its members, so a cluster that dissolves calls it too."""
        snapshots = cluster.snapshots
        in_use = cluster.members and any(one.probability is not None for one in snapshots.values())
        if self._lifetime is not None and not in_use:
            for object_level, snapshot in list(snapshots.items()):
                if snapshot.version.time + self._lifetime > now:
                    self._set_timer(cluster, snapshot.version.time)
                    continue
                del snapshots[object_level]
                record = changelog.snapshot_record(cluster.identity, object_level, None)
                self._changes.store(*record, True)
        self._free_if_empty(cluster)

    def _get(self, level: str, cluster_id: str) -> ClusterState:
        cluster = self._clusters.get((level, cluster_id))
        if cluster is None:
            cluster = ClusterState((intern(level), cluster_id))
            self._clusters[cluster.identity] = cluster
        return cluster

    def _free_if_empty(self, cluster: ClusterState) -> None:
        in_use = cluster.members or cluster.snapshots or cluster.published or cluster.centre
        if not in_use and cluster.identity not in self._in_flight:
            del self._clusters[cluster.identity]

    def restore(self, entry: changelog.ClusterEntry) -> None:
        match entry:
            case MemberUpdated():
                members = self._get(entry.level, entry.cluster_id).members
                members[member_name(entry.object_level, entry.object_id)] = self._member_of(entry)
            case MemberMoved(place=TimedPosition() as place):
                places = self._get(entry.level, entry.cluster_id).places
                places[member_name(entry.object_level, entry.object_id)] = place
            case changelog.SnapshotEntry():
                self._set_snapshot(self._get(*entry.identity), entry.object_level, entry.snapshot)
            case changelog.PublishedEntry():
                self._publisher.set_published(self._get(*entry.identity), entry.published)
            case changelog.RetiredVersion():
                self._publisher.retired_version = entry.version

    def finish_restore(self) -> list[tuple[Identity, UnitReport | None, TimedPosition | None]]:
        """Queue every cluster. Returns what each had last sent to the next level."""
        self._unchecked = list(self._clusters)
        units = []
        for cluster in self:
            if cluster.published or cluster.places:
                cluster.centre = cluster.find_centre()
                report = cluster.published and cluster.published.unit
                units.append((cluster.identity, report, cluster.centre))
        return units
