"""The second stage: each cluster's members, and the classification last published for it."""

from collections import OrderedDict
from collections.abc import Callable
from hashlib import blake2b
from sys import intern
from typing import Any, NamedTuple

import orjson

from forceagg.contract.events import Roster, Stamp
from forceagg.engine.fitness.scoring import Engine
from forceagg.fusion import records
from forceagg.fusion.context import Agenda, Context
from forceagg.fusion.events import Departure, Identity, Member, Release, Result, UnitReport
from forceagg.fusion.records import Draft, Seat
from forceagg.fusion.stored import codec


class _Published(NamedTuple):
    level_name: str
    version: int
    status: str
    digest: str


class _Cluster:
    __slots__ = ("identity", "left_at", "published", "rosters", "seats")

    def __init__(self, identity: Identity) -> None:
        self.identity = identity
        self.seats: dict[str, Seat] = {}
        """By `object_level/object_id`."""
        self.rosters: dict[str, Stamp] = {}
        """The latest roster for each object level."""
        self.published: _Published | None = None
        self.left_at: int | None = None
        """The time of the latest departure, which dates a `dissolved` record."""


class Clusters:
    def __init__(
        self,
        context: Context,
        engine: Engine,
        timer: Callable[[], float],
        on_unit: Callable[[Identity, UnitReport | None, int | None], None],
    ) -> None:
        self._context = context
        self._engine = engine
        self._timer = timer
        self._on_unit = on_unit
        self._clusters: dict[Identity, _Cluster] = {}
        self._retired_version = 0
        """The highest version of any dissolved cluster. A new one starts above it."""
        self.changed: OrderedDict[Identity, int] = OrderedDict()
        """With the time at which the first message behind the change was received."""
        self.unchecked: list[Identity] = []
        """Restored, and not yet scored by this process."""
        self.agenda = Agenda()

    def admit(self, member: Member, record: tuple[bytes, bytes]) -> None:
        cluster = self._cluster(member.level, member.cluster_id)
        name = f"{member.object_level}/{member.object_id}"
        present = name in cluster.seats
        roster = cluster.rosters.get(member.object_level)
        # One that is still here with an older stamp is on the roster, and will hear of it.
        if roster is not None and member.stamp < roster and not present:
            self._context.send(Release(*member[2:4], *cluster.identity, roster))
            return
        _seat(cluster, name, member)
        self._context.store(*record, present)
        self._note_change(cluster, member.cause)

    def dismiss(self, departure: Departure) -> None:
        cluster = self._clusters.get((departure.level, departure.cluster_id))
        name = f"{departure.object_level}/{departure.object_id}"
        if cluster is not None and name in cluster.seats:
            self._unseat(cluster, name, departure.time, departure.cause)

    def enrol(self, roster: Roster) -> str:
        """Drop the members that the roster leaves out and is newer than. Returns the outcome."""
        cluster = self._cluster(roster.level, roster.cluster_id)
        stamp, earlier = roster.stamp, cluster.rosters.get(roster.object_level)
        if earlier is not None and stamp < earlier:
            return "stale"
        self._set_roster(cluster, roster.object_level, stamp)
        key = codec.key("roster", *cluster.identity, roster.object_level)
        self._context.store(key, codec.pack(stamp), earlier is not None)
        listed = set(roster.members)
        for name, seat in list(cluster.seats.items()):
            unlisted = seat.level == roster.object_level and seat.object_id not in listed
            if unlisted and seat.stamp < stamp:
                self._unseat(cluster, name, stamp.time if stamp.dated else None, stamp.received)
                self._context.send(Release(seat.level, seat.object_id, *cluster.identity, stamp))
        return "applied"

    def _set_roster(self, cluster: _Cluster, object_level: str, stamp: Stamp) -> None:
        if self._context.lifetime is not None and not cluster.rosters:
            self.agenda.add(stamp.time + self._context.lifetime, cluster.identity)
        cluster.rosters[intern(object_level)] = stamp

    def _unseat(self, cluster: _Cluster, name: str, time: int | None, cause: int) -> None:
        seat = cluster.seats.pop(name)
        cluster.left_at = time
        key = codec.key("member", *cluster.identity, seat.level, seat.object_id)
        self._context.store(key, None, True)
        self._note_change(cluster, cause)

    def _note_change(self, cluster: _Cluster, cause: int) -> None:
        if not self.changed.get(cluster.identity):
            self.changed[cluster.identity] = cause

    def expire_next(self) -> None:
        """Look at the first cluster on the agenda, and drop the rosters that are too old."""
        context = self._context
        cluster = self._clusters[self.agenda.pop()[1]]
        rosters, cluster.rosters = cluster.rosters, {}
        for object_level, stamp in sorted(rosters.items(), key=lambda roster: roster[1].time):
            if stamp.time + (context.lifetime or 0) > context.now:
                self._set_roster(cluster, object_level, stamp)
            else:
                context.store(codec.key("roster", *cluster.identity, object_level), None, True)
        self._free_if_empty(cluster)

    def score_next(self) -> None:
        """Score the cluster that has waited longest, and publish its record if that changed."""
        identity, cause = self.changed.popitem(False) if self.changed else (self.unchecked.pop(), 0)
        cluster = self._clusters.get(identity)
        if cluster is None:
            return
        context = self._context
        level = context.catalogue.by_key.get(identity[0])
        if level is None or not cluster.seats:
            self._dissolve(cluster, cause)
            return
        members = {name: seat.evidence for name, seat in cluster.seats.items()}
        context.census.largest_cluster = max(context.census.largest_cluster, len(members))
        started = self._timer()
        scores = self._engine.score(level.frame, members, identity)
        path = "sampled" if scores.sampled else "exact"
        context.changes.scorings.append((path, self._timer() - started))
        seats = list(cluster.seats.values())
        draft = records.draft(context.catalogue, level, identity[1], seats, scores)
        self._publish(cluster, level.name, draft, cause)

    def _publish(self, cluster: _Cluster, level_name: str, draft: Draft, cause: int) -> None:
        context, earlier = self._context, cluster.published
        digest = blake2b(draft.body, digest_size=12).hexdigest()
        if earlier is not None and earlier.digest == digest:
            return
        level, cluster_id = cluster.identity
        if earlier is not None:
            context.census.clusters[level, earlier.status] -= 1
            if earlier.level_name != level_name:
                context.changes.results.append(
                    Result(f"{earlier.level_name}/{cluster_id}", None, 0)
                )
        version = 1 + (earlier.version if earlier else self._retired_version)
        key = f"{level_name}/{cluster_id}"
        context.changes.results.append(Result(key, draft.with_version(version), cause))
        stored = None
        if draft.unit is None:
            context.changes.results.append(Result(key, None, 0))
            cluster.published = None
            if version > self._retired_version:
                context.store(codec.key("versions"), codec.pack(version), self._retired_version > 0)
                self._retired_version = version
        else:
            cluster.published = _Published(level_name, version, draft.status, digest)
            context.census.clusters[level, draft.status] += 1
            stored = codec.pack(*cluster.published, *draft.unit)
        context.store(codec.key("cluster", level, cluster_id), stored, earlier is not None)
        self._on_unit(cluster.identity, draft.unit, cause)

    def _dissolve(self, cluster: _Cluster, cause: int) -> None:
        if cluster.published is not None:
            level_name = cluster.published.level_name
            draft = records.dissolved(level_name, cluster.identity[1], cluster.left_at)
            self._publish(cluster, level_name, draft, cause)
        self._free_if_empty(cluster)

    def _free_if_empty(self, cluster: _Cluster) -> None:
        if not (cluster.seats or cluster.rosters or cluster.published):
            del self._clusters[cluster.identity]
            self._engine.forget(cluster.identity)

    def _cluster(self, level: str, cluster_id: str) -> _Cluster:
        cluster = self._clusters.get((level, cluster_id))
        if cluster is None:
            cluster = _Cluster((intern(level), cluster_id))
            self._clusters[cluster.identity] = cluster
        return cluster

    def restore_member(self, parts: list[Any], value: bytes) -> None:
        member = self._context.codec.decode(parts, value)
        assert isinstance(member, Member)
        cluster = self._cluster(member.level, member.cluster_id)
        _seat(cluster, f"{member.object_level}/{member.object_id}", member)

    def restore_roster(self, parts: list[Any], value: bytes) -> None:
        stamp = Stamp(*orjson.loads(value)[0])
        self._set_roster(self._cluster(parts[1], parts[2]), parts[3], stamp)

    def restore_cluster(self, parts: list[Any], value: bytes) -> None:
        cluster = self._cluster(parts[1], parts[2])
        level_name, version, status, digest, templates, mass, time = orjson.loads(value)
        cluster.published = _Published(intern(level_name), version, intern(status), digest)
        self._context.census.clusters[parts[1], status] += 1
        self._on_unit(cluster.identity, UnitReport(tuple(templates), mass, time), None)

    def restore_versions(self, _: list[Any], value: bytes) -> None:
        (self._retired_version,) = orjson.loads(value)

    def finish_restore(self) -> None:
        self.unchecked = list(self._clusters)


def _seat(cluster: _Cluster, name: str, member: Member) -> None:
    cluster.seats[name] = Seat(
        member.object_level,
        member.object_id,
        member.evidence,
        member.reports,
        member.time,
        member.stamp,
    )
