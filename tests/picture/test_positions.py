import pytest
from pytest import approx

from tests.support.clusters import catalogue_of
from tests.support.feeds import (
    START,
    Player,
    assignment,
    membership,
    platoon,
    position_update,
    record_scorings,
    replayed,
    report,
    shuffled,
)


@pytest.fixture
def player():
    player = Player(max_reports=1, expire_after="1h")
    player.play(*platoon("a"), *platoon("b"), membership("c", "ab", level="company", time=START))
    player.records.clear()
    return player


@pytest.mark.parametrize(
    ("places", "lat", "lon"),
    [
        ([(10, 179), (-10, -177)], 0, -179),
        ([(89, 0), (89, 180), (89.5, 90), (89.5, 90)], 89.75, 90),
        ([(0, 359), (0, 3)], 0, 1),
    ],
)
def test_a_unit_stands_at_the_mean_on_the_sphere(player, places, lat, lon):
    final = player.play(*(position_update(f"a{n}", *place) for n, place in enumerate(places)))
    assert final["platoon/a"]["position"] == approx({"lat": lat, "lon": lon}, abs=1e-4)
    assert final["company/c"]["position"] == final["platoon/a"]["position"]
    assert [own["position"] is None for own in final["company/c"]["members"]] == [False, True]


def test_antipodes_have_no_mean(player):
    assert (
        player.play(position_update("a0", 0, -90), position_update("a1", 0, 90))["platoon/a"][
            "position"
        ]
        is None
    )


def test_a_burst_of_moves_is_one_record_a_unit_and_no_scoring_and_keeps_the_evidence(
    player, monkeypatch
):
    # A cluster keeps its scoring once it has been seen to move with no new evidence.
    player.play(position_update("a0", 1, 1, time=START - 1))
    player.records.clear()
    before, scored = player.final["platoon/a"], record_scorings(monkeypatch)
    moves = [position_update(f"a{n % 4}", 1, n / 100, time=START + n) for n in range(40)]
    final = player.play(
        *moves, position_update("ghost", 5, 5), assignment("ghost", "a"), each=False
    )
    assert scored == []
    assert sorted(key for key, _ in player.records) == ["company/c", "platoon/a"]
    assert final["platoon/a"]["position"] == approx({"lat": 1, "lon": 0.375}, abs=1e-6)
    assert (final["platoon/a"]["ranking"], final["platoon/a"]["member_count"]) == (
        before["ranking"],
        4,
    )


def test_the_latest_position_wins_and_a_tie_does_not_go_by_arrival():
    feed = [*platoon("a", size=1), position_update("a0", 9, 9, time=START)]
    feed += [position_update("a0", 1, lon, time=START + 1) for lon in range(5)]
    found = [replayed(shuffled(feed, seed))["platoon/a"]["position"] for seed in range(6)]
    assert found == [{"lat": 1, "lon": 4}] * 6
    assert (
        replayed([*platoon("a"), position_update("a0", 9, 9), position_update("a0", 1, 1)])[
            "platoon/a"
        ]["position"]["lat"]
        == 1
    )


def test_a_position_expires_and_leaves_with_its_object(player):
    player.play(
        position_update("a0", 1, 1, time=START - 3500), position_update("a1", 3, 1, time=START)
    )
    later = [report(own, time=START + 200) for own in ("a2", "a3")]
    assert player.play(*later)["company/c"]["position"] == {"lat": 3, "lon": 1}
    final = player.play(assignment("a1", "b"))
    assert (final["platoon/a"]["position"], final["platoon/b"]["position"]) == (
        None,
        {"lat": 3, "lon": 1},
    )


def test_an_id_cannot_pose_as_a_position():
    name = '"position":null'
    final = replayed([report(name, cluster_id=name) | position_update(name, 1, 2)])
    assert final[f"platoon/{name}"]["members"][0]["position"] == {"lat": 1, "lon": 2}


def test_symbols_come_from_the_catalogue_and_affiliation_is_never_guessed():
    final = replayed([*platoon("a"), *platoon("b", size=40), membership("c", "a", level="company")])
    assert final["platoon/a"]["symbol"] == "10061000141205000000"
    assert final["platoon/a"]["members"][0]["symbol"] == "10061500001202000000"
    assert final["platoon/b"]["symbol"] == "10061000140000000000"
    assert final["company/c"]["symbol"][8:10] == "15"
    plain = catalogue_of(["MBT"], {"x": {"MBT": 4}})
    assert replayed(platoon("a"), plain)["platoon/a"]["symbol"] == "10011000140000000000"
