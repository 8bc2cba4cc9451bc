"""The second stage alone: when it asks for a scoring, and what it publishes."""

import orjson
import pytest

from forceagg.contract.events import LatLon, MembershipSnapshot, TimeSource, Version
from forceagg.contract.settings import EngineSettings
from forceagg.engine.evidence.masses import IGNORANCE, ONE_OBJECT, Evidence
from forceagg.fusion.changes import Changes
from forceagg.fusion.clusters.processor import ClusterProcessor
from forceagg.fusion.clusters.scoring import new_engine
from forceagg.fusion.events import (
    AssignmentDropped,
    Member,
    MemberRemoved,
    MemberUpdated,
    TimedPosition,
    UnitUpdated,
)
from forceagg.fusion.serde.cluster_records import ClusterCodec
from tests.support.feeds import EXAMPLE
from tests.support.network import entries_of

TANK = Evidence((IGNORANCE, (ONE_OBJECT, 1)), (0.1, 0.9), 0.0, 1)


def at(time):
    return Version(0, time, time, 0, TimeSource.MESSAGE)


class Harness:
    def __init__(self):
        self.changes, self.codec, self.dissolved = Changes(), ClusterCodec(EXAMPLE), []
        self.clusters = ClusterProcessor(EXAMPLE, self.codec, None, self.changes)

    def join(self, name, time=1, place=None):
        member = Member("object", name, TANK, 1, at(time), None, None, 1, place)
        self.clusters.apply(MemberUpdated("platoon", "a", member, time))

    def start(self):
        self.clusters.check_restored(10)
        jobs = self.clusters.take_jobs(list(self.clusters.waiting[1]), self.dissolved.append, 0)
        self.clusters.checkpoint()
        return jobs[0] if jobs else None

    def finish(self, job):
        self.clusters.finish_job(job, job.run(new_engine(EngineSettings())).scoring)
        self.clusters.checkpoint()

    def published(self):
        return [own.value and orjson.loads(own.value) for own in self.changes.drain().results]


@pytest.fixture
def unit():
    harness = Harness()
    for time, name in enumerate("pq", 1):
        harness.join(name, time)
    harness.finish(harness.start())
    return harness


def test_two_changes_cost_one_scoring_whose_latency_runs_from_the_first(unit):
    ((key, _, ingest_time),) = unit.changes.results
    assert (key, ingest_time, unit.clusters.pending) == ("platoon/a", 1, 0)
    assert [type(own) for own in unit.changes.events] == [UnitUpdated]


def test_a_cluster_that_changes_during_its_job_is_published_and_queued_again(unit):
    unit.join("r")
    job = unit.start()
    unit.join("s")
    assert (unit.start(), unit.clusters.pending, unit.clusters.in_flight) == (None, 0, 1)
    unit.finish(job)
    assert (unit.published()[0]["member_count"], unit.clusters.pending) == (3, 1)


def test_a_cluster_that_only_moves_keeps_its_scoring(unit):
    unit.join("p", place=TimedPosition(LatLon(1, 1), None))
    unit.finish(unit.start())
    unit.join("p", place=TimedPosition(LatLon(1, 2), None))
    assert unit.start() is None
    assert (unit.published()[0]["position"], unit.clusters.pending) == ({"lat": 1, "lon": 2}, 0)


def test_a_snapshot_drops_older_members_and_turns_late_ones_away(unit):
    unit.changes.drain()
    unit.join("newer", 9)
    unit.clusters.apply(MembershipSnapshot("platoon", "a", "object", ["p"], at(5)))
    unit.join("late", 4)
    assert {(type(own), own.object_id) for own in unit.changes.events} == {
        (AssignmentDropped, "q"),
        (AssignmentDropped, "late"),
    }
    assert sorted(unit.start().members) == ["object/newer", "object/p"]


def test_an_empty_cluster_dissolves_and_is_freed(unit):
    for name in "pq":
        unit.clusters.apply(MemberRemoved("platoon", "a", "object", name, None, 3))
    assert (unit.start(), unit.dissolved, list(unit.clusters)) == (None, [("platoon", "a")], [])
    assert [own and own["status"] for own in unit.published()] == ["dissolved", None]


@pytest.mark.parametrize("again", [False, True])
def test_a_restored_cluster_is_scored_but_published_only_if_asked(unit, again):
    restored = Harness()
    restored.clusters.restore(*entries_of(unit.changes.state))
    restored.clusters.finish_restore()
    if again:
        restored.clusters.republish()
    restored.finish(restored.start())
    assert [own["version"] for own in restored.published()] == [2] * again
