import pytest
from pytest import approx

from forceagg.cli.commands.watch import _line
from forceagg.contract.events import LatLon
from forceagg.contract.output import Classification
from forceagg.contract.times import SECOND, format_time
from forceagg.geodesy.sphere import destination
from forceagg.picture import trails
from forceagg.picture.liveness import LagMeter
from forceagg.picture.wording import chance
from tests.support.feeds import (
    START,
    membership,
    platoon,
    position_update,
    replayed,
    report,
    retraction,
    tracker_row,
)


def at(seconds):
    return format_time((START + seconds) * SECOND)


def test_last_seen_counts_reports_and_positions_on_every_level_and_nothing_else():
    feed = [
        *platoon("a"),
        report("a1", time=START + 5),
        position_update("a2", 1, 1, time=START + 9),
    ]
    feed += [membership("a", [f"a{n}" for n in range(4)], time=START + 50)]
    feed += [retraction("a3", "other", time=START + 60)]
    feed += [membership("c", "a", level="company", time=START + 70)]
    final = replayed(feed)
    assert [own["last_seen"] for own in final["platoon/a"]["members"]] == [
        at(0),
        at(5),
        at(9),
        at(0),
    ]
    company = final["company/c"]
    assert (company["last_seen"], company["members"][0]["last_seen"]) == (at(9), at(9))
    assert company["time"] == at(70)
    line = _line("company/c", Classification.model_validate(company | {"version": 1}))
    assert line.startswith("2023-11-14 22:13:29")


@pytest.mark.parametrize(
    ("places", "lat", "reasons"),
    [
        ([(58, 14, 0), (58.002, 14, 0), (14, 58, 0)], 58.001, [None, None, "far"]),
        ([(58, 14, 0), (58.15, 14, -36_000), (58.15, 14, -36_000)], 58, [None, "old", "old"]),
        ([(58, 14, 0), (58.02, 14, -600), (58.04, 14, 0)], 58.02, [None, None, None]),
    ],
)
def test_a_wild_or_old_position_does_not_move_its_unit_and_says_so(places, lat, reasons):
    rows = [
        tracker_row(n, "a", "MBT", *own[:2], time=START + own[2]) for n, own in enumerate(places)
    ]
    record = replayed(rows)["platoon/a"]
    assert record["position"] == approx({"lat": lat, "lon": 14})
    assert [own["position_left_out"] for own in record["members"]] == reasons


def test_strength_is_summed_over_all_levels_below():
    feed = [*platoon("a"), *platoon("b", size=3), membership("co", "abc", level="company")]
    feed += [
        report("c0", cluster_id="c") | {"propositions": [{"types": "MBT", "count": 3, "mass": 1}]}
    ]
    final = replayed([*feed, membership("top", ["co"], level="battalion")])
    assert final["platoon/b"]["strength"] == {"seen": 3, "expected": 4}
    assert final["company/co"]["strength"] == {"seen": 10, "expected": 14}
    assert final["battalion/top"]["strength"]["seen"] == 10


def test_a_probability_never_rounds_to_certainty():
    assert list(map(chance, (1, 0.996, 0.125, 0.004))) == ["0.99", "0.99", "0.13", "<0.01"]


def test_a_trail_is_bounded_and_gives_heading_and_speed_until_the_unit_stops():
    trail, start = (), LatLon(58, 179.99)
    for second in range(500):
        point = trails.TrailPoint(
            destination(start, 90, 10 * min(second, 400)), (START + second) * SECOND
        )
        trail = trails.extended(trail, point)
        if second == 399:
            assert trails.motion(trail) == (90, approx(10))
    assert len(trail) <= trails.MOST_POINTS
    for second in range(500, 600):
        trail = trails.extended(trail, point._replace(time=(START + second) * SECOND))
    assert trails.motion(trail) == (None, 0)


def test_lag_is_measured_in_time_and_a_quiet_feed_has_none():
    meter, source = LagMeter(), ("reports", 0)

    def state(end, committed, now):
        return meter.judge({source: end}, {source: committed}, now).state

    assert [state(1000 * now, 1000 * (now - 5), now) for now in range(5, 60, 2)] == ["live"] * 28
    assert state(59_000, 54_000, 80) == "lagging"
    assert [state(59_000, 59_000, now) for now in (81, 100)] == ["live", "quiet"]
