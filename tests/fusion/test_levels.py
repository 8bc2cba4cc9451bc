import tomllib

import pytest

from forceagg import parse_catalogue
from tests.support.clusters import SMALL_FORCE, assert_matches_oracle, small_force_feed
from tests.support.feeds import (
    WEIGHTED,
    Player,
    assignment,
    membership,
    platoon,
    replayed,
    report,
    shuffled,
)


@pytest.mark.parametrize("seed", range(4))
def test_three_levels_match_the_oracle_applied_level_by_level(seed):
    data, feed = tomllib.loads(SMALL_FORCE), small_force_feed(seed)
    assert_matches_oracle(replayed(shuffled(feed, seed), parse_catalogue(data)), data, feed)


@pytest.fixture
def player():
    player = Player(WEIGHTED)
    player.play(*platoon("a"), *platoon("b"), membership("c", "ab", level="company"))
    player.play(assignment("c", "top", level="battalion"))
    return player


def test_one_sighting_ripples_to_the_top(player):
    player.records.clear()
    player.play(report("a0", report_id="another"))
    assert [key for key, _ in player.records] == ["platoon/a", "company/c", "battalion/top"]


def test_a_dissolved_unit_leaves_its_parent_and_returns_with_its_members(player):
    player.play(membership("a", []))
    assert player.members("company/c") == ["b"]
    assert player.play(membership("b", [])) == {}
    player.play(assignment("a0", "a"))
    assert player.members("battalion/top") == ["c"]


def test_a_vehicle_and_a_unit_may_share_an_id(player):
    player.play(report("a", "TRUCK"), assignment("a", "c", level="company", object_level="object"))
    members = player.final["company/c"]["members"]
    assert [(own["object_level"], own["object_id"]) for own in members] == [
        ("platoon", "a"),
        ("platoon", "b"),
        ("object", "a"),
    ]


def test_an_ambiguous_unit_reports_its_tied_templates(player):
    player.play(*[report(f"b{n}", ["APC", "IFV"], 1) for n in range(4)])
    tied = player.final["platoon/b"]["ranking"][:2]
    assert player.final["platoon/b"]["status"] == "ambiguous"
    (belief,) = player.final["company/c"]["members"][1]["evidence"]
    assert set(belief["types"]) >= {own["template"] for own in tied}
    assert belief["mass"] == pytest.approx(tied[0]["mass"] * len(belief["types"]))
