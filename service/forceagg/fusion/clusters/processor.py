"""The second stage: each cluster's members and their places, and which must be scored again.

A method that takes `out` adds its state records, events and results there.
"""

from collections import OrderedDict
from collections.abc import Iterator
from sys import intern
from typing import Any

import orjson

from forceagg.catalogue.model import Catalogue
from forceagg.contract.events import MembershipSnapshot, Version
from forceagg.fusion.clusters.encoder import Draft
from forceagg.fusion.clusters.members import Member
from forceagg.fusion.clusters.publisher import Publisher
from forceagg.fusion.clusters.scoring import Job
from forceagg.fusion.clusters.state import Cluster, KeptDraft, seat_name
from forceagg.fusion.events import (
    AssignmentDropped,
    Changes,
    Identity,
    MemberMoved,
    MemberRemoved,
    MemberUpdated,
)
from forceagg.fusion.serde import changelog as codec
from forceagg.fusion.serde.repartition import EventCodec, encode_move
from forceagg.fusion.timers import TimerQueue


class ClusterProcessor:
    def __init__(self, catalogue: Catalogue, events: EventCodec, lifetime: int | None) -> None:
        self._catalogue, self._events, self._lifetime = catalogue, events, lifetime
        self._clusters: dict[Identity, Cluster] = {}
        self.publisher = Publisher()
        self.changed: OrderedDict[Identity, int] = OrderedDict()
        """With the time at which the first message behind the change was received."""
        self.moved: dict[Identity, int] = {}
        """Likewise, but changed only in place or time."""
        self.unchecked: list[Identity] = []
        """Restored, and not yet scored by this process."""
        self.away: dict[Identity, int | None] = {}
        """Those whose job is out, each with the cause of any change since."""
        self.agenda = TimerQueue()

    def __iter__(self) -> Iterator[Cluster]:
        return iter(self._clusters.values())

    def admit(
        self, member: MemberUpdated, record: tuple[bytes, bytes] | None, out: Changes
    ) -> None:
        """`record` is the member's stored form, if that is at hand."""
        cluster = self._cluster(member.level, member.cluster_id)
        name = seat_name(member.object_level, member.object_id)
        earlier, roster = cluster.seats.get(name), cluster.rosters.get(member.object_level)
        # One that is still here with an older version is on the roster, and will hear of it.
        if roster is not None and member.version < roster and earlier is None:
            out.events.append(
                AssignmentDropped(member.object_level, member.object_id, *cluster.identity, roster)
            )
            return
        cluster.seats[name] = _seat_of(member)
        out.store(*(record or self._events.encode(member)), earlier is not None)
        if earlier and (earlier.evidence, earlier.reports) == (member.evidence, member.reports):
            self.moved.setdefault(cluster.identity, member.cause)
        else:
            self._note_change(cluster, member.cause)

    def move(self, move: MemberMoved, out: Changes) -> None:
        cluster = self._clusters.get((move.level, move.cluster_id))
        name = seat_name(move.object_level, move.object_id)
        if cluster is None or name not in cluster.seats or cluster.places.get(name) == move.place:
            return
        key, value = encode_move(move)
        out.store(key, move.place and value, cluster.places.pop(name, None) is not None)
        if move.place is not None:
            cluster.places[name] = move.place
        self.moved.setdefault(cluster.identity, move.cause)

    def dismiss(self, departure: MemberRemoved, out: Changes) -> None:
        cluster = self._clusters.get((departure.level, departure.cluster_id))
        name = seat_name(departure.object_level, departure.object_id)
        if cluster is not None and name in cluster.seats:
            self._unseat(cluster, cluster.seats[name], departure.time, departure.cause, out)

    def enrol(self, roster: MembershipSnapshot, out: Changes) -> str:
        """Drop the members that the roster leaves out and is newer than. Returns the outcome."""
        cluster = self._cluster(roster.level, roster.cluster_id)
        version, earlier = roster.version, cluster.rosters.get(roster.object_level)
        if earlier is not None and version < earlier:
            return "stale"
        self._set_roster(cluster, roster.object_level, version)
        key = codec.key("roster", *cluster.identity, roster.object_level)
        out.store(key, codec.pack(version), earlier is not None)
        listed = set(roster.members)
        for seat in list(cluster.seats.values()):
            unlisted = seat.level == roster.object_level and seat.object_id not in listed
            if unlisted and seat.version < version:
                self._unseat(cluster, seat, version.date, version.received, out)
                out.events.append(
                    AssignmentDropped(seat.level, seat.object_id, *cluster.identity, version)
                )
        return "applied"

    def _set_roster(self, cluster: Cluster, object_level: str, version: Version) -> None:
        if self._lifetime is not None and not cluster.rosters:
            self.agenda.add(version.time + self._lifetime, cluster.identity)
        cluster.rosters[intern(object_level)] = version

    def _unseat(
        self, cluster: Cluster, seat: Member, time: int | None, cause: int, out: Changes
    ) -> None:
        self.move(MemberMoved(*cluster.identity, seat.level, seat.object_id, None, cause), out)
        del cluster.seats[seat_name(seat.level, seat.object_id)]
        cluster.left_at = time
        out.store(codec.key("member", *cluster.identity, seat.level, seat.object_id), None, True)
        self._note_change(cluster, cause)

    def _note_change(self, cluster: Cluster, cause: int) -> None:
        cluster.draft = None
        queue = self.away if cluster.identity in self.away else self.changed
        if not queue.get(cluster.identity):
            queue[cluster.identity] = cause

    def expire_next(self, now: int, out: Changes) -> None:
        """Look at the first cluster on the agenda, and drop the rosters that are too old."""
        _, identity = self.agenda.pop()
        cluster = self._clusters[identity]
        rosters, cluster.rosters = cluster.rosters, {}
        for object_level in sorted(rosters, key=lambda level: rosters[level].time):
            if rosters[object_level].time + (self._lifetime or 0) > now:
                self._set_roster(cluster, object_level, rosters[object_level])
            else:
                out.store(codec.key("roster", *identity, object_level), None, True)
        self._free_if_empty(cluster)

    def next_job(self, out: Changes) -> Job | None:
        """For the cluster that has waited longest; None if it needs none. `finish` must follow."""
        identity, cause = self.changed.popitem(False) if self.changed else (self.unchecked.pop(), 0)
        cluster = self._clusters.get(identity)
        if cluster is None or cluster.draft is not None or identity in self.away:
            return None
        level_key, cluster_id = identity
        level = self._catalogue.by_key.get(level_key)
        if level is None or not cluster.seats:
            self.publisher.recentre(cluster, cause, out)
            self.publisher.dissolve(cluster, cause, out)
            self._free_if_empty(cluster)
            return None
        self.away[identity] = None
        return Job(self._catalogue, level, cluster_id, dict(cluster.seats), cause)

    def finish(self, job: Job, draft: Draft, out: Changes) -> None:
        """A cluster that has changed meanwhile is published as it was, and waits again."""
        cluster, later_cause = self._clusters[job.identity], self.away.pop(job.identity)
        if later_cause is None:
            cluster.draft = KeptDraft(draft)
        else:
            self.changed[job.identity] = later_cause
        self.moved.pop(job.identity, None)
        self.publisher.recentre(cluster, job.cause, out)
        self.publisher.publish(cluster, draft, job.cause, out)

    def show_moves(self, out: Changes) -> None:
        """One that waits to be scored only passes its place on; its record will show the rest."""
        moved, self.moved = self.moved, {}
        for identity, cause in moved.items():
            if cluster := self._clusters.get(identity):
                self.publisher.recentre(cluster, cause, out)
                if cluster.draft is not None:
                    self.publisher.publish(cluster, cluster.draft.opened(), cause, out)
                else:
                    self._note_change(cluster, cause)

    def republish(self, out: Changes) -> None:
        for cluster in self:
            self.publisher.forget_record(cluster, out)
            self._note_change(cluster, 0)

    def _free_if_empty(self, cluster: Cluster) -> None:
        held = cluster.seats or cluster.rosters or cluster.published or cluster.centre
        if not held and cluster.identity not in self.away:
            del self._clusters[cluster.identity]

    def _cluster(self, level: str, cluster_id: str) -> Cluster:
        cluster = self._clusters.get((level, cluster_id))
        if cluster is None:
            cluster = Cluster((intern(level), cluster_id))
            self._clusters[cluster.identity] = cluster
        return cluster

    def restore_member(self, identity: list[Any], value: bytes) -> None:
        member = self._events.member(identity, orjson.loads(value))
        seats = self._cluster(member.level, member.cluster_id).seats
        seats[seat_name(member.object_level, member.object_id)] = _seat_of(member)

    def restore_move(self, identity: list[Any], value: bytes) -> None:
        move = self._events.move(identity, orjson.loads(value))
        if move.place is not None:
            places = self._cluster(move.level, move.cluster_id).places
            places[seat_name(move.object_level, move.object_id)] = move.place

    def restore_roster(self, identity: list[Any], value: bytes) -> None:
        (level, cluster_id, object_level), (version,) = identity, orjson.loads(value)
        self._set_roster(self._cluster(level, cluster_id), object_level, Version(*version))

    def restore_cluster(self, identity: list[Any], value: bytes) -> None:
        (level, cluster_id), published = identity, codec.unpack_published(value)
        self._cluster(level, cluster_id).published = published
        self.publisher.by_status[level, published.status] += 1

    def restore_versions(self, _: list[Any], value: bytes) -> None:
        (self.publisher.retired_version,) = orjson.loads(value)


def _seat_of(member: MemberUpdated) -> Member:
    about = member.evidence, member.reports, member.time, member.version
    return Member(member.object_level, member.object_id, *about)
