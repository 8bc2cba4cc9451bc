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
    MemberMoved,
    MemberRemoved,
    MemberUpdated,
    TimedPosition,
    UnitClassified,
)
from forceagg.fusion.serde.changelog import ChangelogCodec
from tests.support.feeds import EXAMPLE

TANK = Evidence((IGNORANCE, (ONE_OBJECT, 1)), (0.1, 0.9), 0.0, 1)


def at(time):
    return Version(0, time, time, 0, TimeSource.MESSAGE)


class Harness:
    def __init__(self):
        self.changes, self.codec, self.dissolved = Changes(), ChangelogCodec(EXAMPLE), []
        self.clusters = ClusterProcessor(EXAMPLE, self.codec, None, self.changes)

    def join(self, name, time=1):
        event = MemberUpdated("platoon", "a", "object", name, at(time), None, time, 1, TANK)
        self.clusters.apply(event)

    def start(self):
        return self.clusters.next_job(self.dissolved.append)

    def finish(self, job):
        self.clusters.finish_job(job, job.run(new_engine(EngineSettings())).draft)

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
    assert [type(own) for own in unit.changes.events] == [UnitClassified]


def test_a_cluster_that_changes_during_its_job_is_published_and_queued_again(unit):
    unit.join("r")
    job = unit.start()
    unit.join("s")
    assert (unit.clusters.pending, unit.clusters.in_flight) == (0, 1)
    unit.finish(job)
    assert (unit.published()[0]["member_count"], unit.clusters.pending) == (3, 1)


def test_a_move_is_published_without_scoring(unit):
    place = TimedPosition(LatLon(1, 2), None)
    unit.clusters.apply(MemberMoved("platoon", "a", "object", "p", place, 5))
    assert unit.clusters.publish_moves()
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
    for record in unit.changes.state.items():
        restored.clusters.restore(restored.codec.decode(*record))
    restored.clusters.finish_restore()
    if again:
        restored.clusters.republish()
    restored.finish(restored.start())
    assert [own["version"] for own in restored.published()] == [2] * again
