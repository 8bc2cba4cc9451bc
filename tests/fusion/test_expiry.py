import gc
import tracemalloc

import pytest

from forceagg.contract.settings import EngineSettings
from tests.support.feeds import (
    START,
    Player,
    assignment,
    membership,
    platoon,
    position_update,
    report,
    retraction,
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
