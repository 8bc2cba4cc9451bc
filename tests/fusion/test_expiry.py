import gc
import tracemalloc

import orjson
import pytest

import forceagg
from forceagg.contract.settings import EngineSettings
from forceagg.offline.replay import Replay
from tests.support.feeds import (
    EXAMPLE,
    START,
    Player,
    assignment,
    membership,
    platoon,
    position_update,
    replayed,
    report,
    retraction,
    tracker_row,
)

SECOND = 1_000_000


def test_an_object_keeps_its_newest_reports_in_any_order():
    feed = [report("o", "MBT" if n < 3 else "IFV", report_id=n, time=START + n) for n in range(6)]
    for order in (feed, feed[::-1]):
        player = Player(max_reports=3)
        (member,) = player.play(assignment("o", "a"), *order)["platoon/a"]["members"]
        assert (member["reports"], member["conflict"]) == (3, 0)
        assert member["evidence"][0]["types"] == ["IFV"]


def test_replay_expires_by_the_times_in_the_feed():
    player = Player(expire_after="1m")
    player.play(*platoon("old"), *platoon("new", time=START + 59))
    assert player.final.keys() == {"platoon/old", "platoon/new"}
    player.play(*platoon("new", time=START + 61))
    assert player.final.keys() == {"platoon/new"}


def test_one_wrong_date_does_not_expire_the_rest():
    stray = report("stray", time=START + 10**7)
    for feed in ([*platoon("a"), stray], [stray, stray, *platoon("a")]):
        player = Player(expire_after="1m")
        player.play(*feed)
        assert len(player.finish()["platoon/a"]["members"]) == 4


def test_in_silence_everything_is_freed_at_last():
    player = Player(expire_after="1m")
    player.play(*platoon("a"), retraction("x", time=START), assignment("y", None, time=START))
    player.play(
        position_update("a0", 1, 2, time=START), position_update("nobody", 1, 2, time=START)
    )
    player.play(
        membership("c", "a", level="company", time=START), membership("empty", [], time=START)
    )
    for seconds in (61, 122):
        player.replay.tasks.advance_clock((START + seconds) * SECOND)
        assert player.publish(player.replay.settle()) == {}
    stats = player.replay.task.stats()
    assert (sum(stats.objects.values()), sum(stats.clusters.values())) == (0, 0)
    assert stats.keys == 2, "only the partition's own two records stay"


@pytest.mark.soak
def test_memory_and_state_keys_level_off_as_objects_come_and_go():
    player = Player(expire_after="100s", engine=EngineSettings(cache_mb=1))
    readings = []
    tracemalloc.start()
    for second in range(1600):
        name, at = f"p{second}-", START + second
        player.play(
            *platoon(name, ("MBT", "IFV")[second % 2], size=2, time=at),
            retraction(f"{name}0", "late", time=at),
            assignment(name, f"c{second // 3}", level="company", time=at),
            each=False,
        )
        player.records.clear()
        if second % 300 == 299:
            gc.collect()
            readings.append((player.replay.task.stats().keys, tracemalloc.get_traced_memory()[0]))
    tracemalloc.stop()
    print(readings)
    (keys, memory), (last_keys, last_memory) = readings[1], readings[-1]
    assert last_keys == keys
    assert last_memory < 1.05 * memory


def other_rows(seconds):
    return [tracker_row(f"x{at // 100}", f"other{at // 100}", time=START + at) for at in seconds]


def by_each_route(feed):
    """With the work done after each message, at the end only, and with all in one record."""
    stepwise = Player(expire_after="60s")
    stepwise.play(*feed)
    whole = [orjson.dumps(feed)]
    return [stepwise.finish(), *(replayed(own, expire_after="60s") for own in (feed, whole))]


def test_an_expired_assignment_does_not_claim_a_vehicle_that_is_seen_again():
    again = [report(f"a{n}", time=START + 1000) for n in range(4)]
    for final in by_each_route([*platoon("a"), *other_rows(range(10, 1000, 10)), *again]):
        assert final.keys() == {"platoon/other9"}


def test_a_live_platoon_stays_in_its_company_however_old_that_assignment_is():
    feed = [assignment("a", "c", level="company", time=START)]
    feed += [own for at in range(0, 300, 30) for own in platoon("a", time=START + at)]
    for final in by_each_route(feed):
        assert final.keys() == {"platoon/a", "company/c"}


def test_the_library_returns_no_dissolved_unit_and_holds_no_expired_object(monkeypatch):
    held = []
    monkeypatch.setattr(Replay, "warnings", lambda own: held.extend(own.task.objects.store) or [])
    feed = [tracker_row(f"v{at}", f"p{at}", time=START + 100 * at) for at in range(20)]
    units = forceagg.replay(EXAMPLE, feed, expire_after="60s")
    assert [unit.cluster_id for unit in units] == ["p19"]
    assert len(held) < 8


def test_a_probability_goes_with_the_last_member_once_its_message_is_old():
    feed = [report("o", time=START), membership("a", "o", time=START, cluster_probability=0.5)]
    feed += [report("o", time=START + at) for at in range(30, 120, 30)]
    feed += [assignment("o", None, time=START + 91), assignment("o", "a", time=START + 92)]
    for final in by_each_route(feed):
        assert final["platoon/a"]["cluster_probability"] is None


def test_of_two_versions_with_one_time_the_later_wins_at_the_start_of_a_feed_too():
    feed = [assignment("o", "a", time=START), report("o", time=START)]
    for final in by_each_route([*feed, assignment("o", "b", time=START)]):
        assert final.keys() == {"platoon/b"}
