"""The first stage alone: what it stores, and what it tells the clusters."""

import pytest

from forceagg.contract.events import LatLon, Observation, TimeSource, Version
from forceagg.fusion.changes import Changes
from forceagg.fusion.events import AssignmentDropped, MemberRemoved, MemberUpdated
from forceagg.fusion.objects.processor import ObjectProcessor
from tests.support.feeds import EXAMPLE
from tests.support.network import entries_of


def at(time, revision=0):
    return Version(revision, time, time, 0, TimeSource.MESSAGE)


class Harness:
    def __init__(self, max_reports=10, lifetime=None):
        self.changes = Changes()
        self.objects = ObjectProcessor(EXAMPLE, max_reports, lifetime, self.changes)

    def report(self, time, report_id="r", name="MBT"):
        stated = name and [(0b10, (name,), 0.5)]
        self.objects.observe(Observation("object", "o", at(time), report_id, None, 1, stated), time)

    def assign(self, time, cluster_id):
        seen = Observation(
            "object", "o", at(time), assigned=at(time), cluster=("platoon", cluster_id)
        )
        self.objects.observe(seen, time)

    def events(self, now=0):
        self.objects.update(list(self.objects.waiting[0]), now)
        while self.objects.checkpoint(now):
            pass
        events, self.changes.events = self.changes.events, []
        return [(type(event), event.cluster_id) for event in events]


@pytest.fixture
def member():
    harness = Harness(max_reports=2, lifetime=100)
    harness.report(1)
    harness.assign(2, "a")
    assert harness.events() == [(MemberUpdated, "a")]
    return harness


def test_a_burst_of_reports_is_combined_once_and_only_when_asked(member):
    for time in range(3, 9):
        member.report(time)
    member.objects.checkpoint(0)
    assert (member.changes.events, member.objects.pending) == ([], 1)
    assert member.events() == [(MemberUpdated, "a")]


def test_a_reassignment_is_sent_by_the_next_checkpoint(member):
    member.assign(3, "b")
    member.objects.checkpoint(0)
    assert [type(own) for own in member.changes.events] == [MemberRemoved, MemberUpdated]
    assert member.events() == [(MemberRemoved, "a"), (MemberUpdated, "b")]


def test_old_and_repeated_input_is_counted_and_changes_nothing(member):
    stored = member.changes.drain().state
    member.report(0, name="IFV")
    member.report(1)
    member.assign(1, "b")
    member.events()
    assert member.changes.state == stored
    outcomes = {("report", "stale"): 1, ("report", "duplicate"): 1, ("assignment", "stale"): 1}
    assert member.changes.outcomes == outcomes


def test_retracting_the_last_report_removes_the_member(member):
    member.report(3, name=None)
    assert member.events() == [(MemberRemoved, "a")]


def test_a_move_is_sent_without_combining_again(member):
    member.changes.drain()
    member.objects.observe(Observation("object", "o", at(3), place=LatLon(1, 2)), 3)
    assert (member.events(), member.changes.conflicts) == ([(MemberUpdated, "a")], [])


@pytest.mark.parametrize(("time", "events"), [(1, []), (3, [(MemberRemoved, "a")])])
def test_only_a_newer_snapshot_drops_the_assignment(member, time, events):
    member.objects.apply(AssignmentDropped("object", "o", "platoon", "a", at(time)), time)
    assert member.events() == events


def test_the_oldest_report_is_evicted_and_deleted(member):
    member.report(3, "s")
    member.report(4, "t")
    member.events()
    (entry,) = entries_of(member.changes.state)
    assert [report.report_id for report in entry.reports] == ["s", "t"]
    assert member.changes.dropped == {"surplus": 1}


def test_the_assignment_expires_one_lifetime_after_the_evidence(member):
    assert not member.objects.expire_next(100)
    assert member.objects.expire_next(101)
    assert member.events(101) == [(MemberRemoved, "a")]
    assert member.objects.store.by_level["object"] == 1
    assert member.objects.expire_next(201)
    assert member.events(201) == []
    assert (member.objects.store.by_level["object"], member.changes.added_keys) == (0, 0)


@pytest.mark.parametrize(("resend_all", "events"), [(False, []), (True, [(MemberUpdated, "a")])])
def test_a_restore_sends_evidence_again_only_if_asked(member, resend_all, events):
    restored = Harness()
    restored.objects.restore(*entries_of(member.changes.state))
    restored.objects.finish_restore([], resend_all)
    assert restored.events() == events
