"""Duplicates, revisions, retractions and assignments."""

import pytest

from forceagg import InputError
from tests.support.feeds import (
    START,
    Player,
    assignment,
    busy_feed,
    membership,
    platoon,
    replayed,
    report,
    retraction,
    shuffled,
)


def believed(player):
    return player.final["platoon/a"]["members"][0]["evidence"][0]["types"]


@pytest.mark.parametrize("seed", range(12))
def test_shuffling_and_duplicating_a_feed_changes_nothing(seed):
    feed = busy_feed(seed, 9, changes=12)
    player = Player()
    player.play(*shuffled(feed, seed), each=seed % 2)
    assert player.final == replayed(feed) != {}


def test_a_duplicate_counts_once_and_publishes_nothing():
    player = Player()
    player.play(*platoon("a"))
    published = len(player.records)
    player.play(*platoon("a"))
    assert len(player.records) == published
    assert player.final["platoon/a"]["members"][0]["reports"] == 1


@pytest.mark.parametrize(
    ("first", "second", "winner"),
    [
        ({"revision": 2, "time": START}, {"revision": 1, "time": START + 1}, "MBT"),
        ({"time": START + 1}, {"time": START}, "MBT"),
        ({"time": START}, {"time": START}, "IFV"),
        ({}, {}, "IFV"),
    ],
)
def test_revision_then_time_then_arrival_decides(first, second, winner):
    player = Player()
    player.play(assignment("o", "a"), report("o", "MBT", **first), report("o", "IFV", **second))
    assert believed(player) == [winner]


def test_an_assigned_object_is_no_member_until_it_is_reported():
    player = Player()
    assert player.play(assignment(7, "a")) == {}
    player.play(report("7"))
    assert player.members("platoon/a") == ["7"]


def test_a_retraction_heals_total_conflict_and_outlasts_a_late_copy():
    player, wrong = Player(), report("o", "IFV", 1, "wrong", time=START)
    player.play(assignment("o", "a"), report("o", "MBT", 1), wrong)
    assert player.final["platoon/a"]["members"][0]["conflict"] == 1
    player.play(retraction("o", "wrong", time=START + 1), wrong)
    assert believed(player) == ["MBT"]


@pytest.mark.parametrize("end", [assignment("o", None), assignment("o", "b"), retraction("o")])
def test_a_cluster_that_loses_its_last_member_dissolves_and_its_versions_go_on(end):
    player = Player()
    player.play(report("o"), assignment("o", "a"), end, report("p"), assignment("p", "a"))
    own = [
        value and (value["status"], value["version"])
        for key, value in player.records
        if key == "platoon/a"
    ]
    assert own[1:3] == [("dissolved", 2), None]
    assert own[3][1] > 2


@pytest.mark.parametrize("seed", range(6))
def test_rosters_merge_split_and_empty_clusters_in_any_order(seed):
    rounds = [
        {"a": "12", "b": "34", "c": "56", "d": "78"},
        {"a": "1234", "b": ""},
        {"c": "5", "e": "6", "d": ""},
    ]
    feed = [report(name, time=START) for name in "123456789"]
    feed += [
        membership(*own, time=START + at) for at, all in enumerate(rounds) for own in all.items()
    ]
    feed += [assignment("9", "c", time=START + 3), assignment("8", "e", time=START + 1)]
    player = Player()
    player.play(*shuffled(feed, seed))
    members = {key[-1]: "".join(player.members(key)) for key in player.final}
    assert members == {"a": "1234", "c": "59", "e": "6"}


def test_a_message_from_the_future_is_refused_so_that_it_cannot_win_for_ever():
    player = Player()
    with pytest.raises(InputError, match=r"time: 2999-.* in the future"):
        player.play(report("o", "IFV", time="2999-01-01"))
    player.play(assignment("o", "a"), report("o", "MBT", time=START))
    assert believed(player) == ["MBT"]


def test_a_report_past_the_limit_on_focal_elements_is_refused_and_the_rest_stand():
    player = Player()
    player.play(assignment("o", "a"))
    with pytest.raises(InputError, match=r"propositions: .* more than 512 focal elements"):
        for number in range(1, 12):
            counts = [count for count in range(1, 13) if count != number]
            player.play(
                report("o", report_id=number) | {"propositions": [{"count": counts, "mass": 0.5}]}
            )
    assert player.final["platoon/a"]["members"][0]["reports"] == number - 1 == 9
