"""Which reports an object keeps: each source's window, and a fair share of `max_reports`."""

from itertools import permutations, product
from random import Random

import pytest

from forceagg.catalogue.errors import CatalogueError
from forceagg.contract.records import InRecord
from tests.support.feeds import (
    EXAMPLE,
    START,
    assignment,
    camera_feed,
    encoded,
    replayed,
    report,
    shuffled,
    with_sources,
)
from tests.support.network import NOW, Network, entries_of

RADAR = [
    assignment("v", "a", time=START),
    report("v", "MBT", 0.9, "first", source="radar", time=START),
]


def frames(numbers, source="camera"):
    return [
        report("v", "armour", 0.3 + n / 1000, f"f{n}", source=source, time=START + 1 + n)
        for n in numbers
    ]


def test_a_camera_cannot_push_out_the_one_report_of_a_radar():
    kept = replayed(RADAR + frames(range(50)), max_reports=10)
    assert kept == replayed(RADAR + frames(range(41, 50)))
    assert kept["platoon/a"]["members"][0]["evidence"][0]["types"] == ["MBT"]


@pytest.mark.parametrize("repeats", ["independent", "average", "latest"])
@pytest.mark.parametrize("window", [1, 3, 30])
def test_a_window_keeps_the_newest_reports_of_its_source(repeats, window):
    windowed = with_sources(Camera={"repeats": repeats, "window": window})
    unlimited = with_sources(Camera={"repeats": repeats})
    assert replayed(RADAR + frames(range(50)), windowed) == replayed(
        RADAR + frames(range(50 - window, 50)), unlimited
    )


def test_the_method_sets_the_window_of_reports_with_no_source():
    feed = RADAR + frames(range(9), source=None)
    members = replayed(feed, with_sources({"window": 2}))["platoon/a"]["members"]
    assert members[0]["reports"] == 3


@pytest.mark.parametrize("window", [0, -1, 1.5, "many", True])
def test_a_bad_window_is_named(window):
    with pytest.raises(CatalogueError, match=r"sources\.camera\.window"):
        with_sources(camera={"window": window})


@pytest.mark.parametrize("seed", range(12))
def test_order_repeats_and_restarts_do_not_change_what_is_kept(seed):
    random = Random(seed)
    catalogue = with_sources(
        camera={"repeats": random.choice(["independent", "average", "latest"]), "window": 4},
        radar={"window": random.choice([1, 9])},
    )
    feed, limit = camera_feed(seed, vehicles=6, frames=12), random.choice([2, 5, 1000])
    network = Network(seed)
    network.restart_all(catalogue, max_reports=limit)
    expected = replayed(feed, catalogue, max_reports=limit)
    assert network.play(shuffled(feed, seed), restarts=0.03) == expected
    assert expected != replayed(feed, with_sources())


@pytest.mark.parametrize("limit", ["window", "max_reports"])
def test_a_revision_that_puts_its_time_back_has_one_result_in_any_order(limit):
    wrong = report("v", "IFV", 0.5, "A", revision=1, time=START + 30)
    right = report("v", "MBT", 0.6, "A", revision=2, time=START + 10)
    other = report("v", "APC", 0.7, "B", time=START + 20)
    catalogue = with_sources({"window": 1} if limit == "window" else {})
    retention = {"max_reports": 1} if limit == "max_reports" else {}
    expected, network = replayed([RADAR[0], right], catalogue), Network(0, [(0,)])
    for order, repeat in product(permutations([wrong, right, other]), [wrong, right, other]):
        assert replayed([RADAR[0], *order, repeat], catalogue, **retention) == expected
        network.stores[0].clear()
        network.versions.clear()
        network.restart_all(catalogue, **retention)
        assert network.play([RADAR[0], *order, repeat], restarts=1) == expected


def test_only_so_many_dropped_revisions_are_remembered():
    network = Network(0, [(0,)])
    network.restart_all(with_sources(camera={"window": 1}))
    sizes = []
    for numbers in (range(50), range(50, 100)):
        network.play([own | {"revision": 1} for own in frames(numbers)])
        sizes.append(sum(map(len, network.stores[0].values())))
    assert sizes[1] == pytest.approx(sizes[0], rel=0.1)


def stored_ids(*stores):
    entries = [entry for store in stores for entry in entries_of(store)]
    return [own.report_id for entry in entries for own in getattr(entry, "reports", ())]


def test_a_new_window_applies_to_stored_reports():
    feed, network = camera_feed(1, vehicles=6, frames=12), Network(1)
    network.play(feed)
    stored, narrow = len(stored_ids(*network.stores)), with_sources(camera={"window": 2})
    network.restart_all(narrow)
    assert network.play([]) == replayed(feed, narrow) != replayed(feed, EXAMPLE)
    assert len(stored_ids(*network.stores)) < stored


def test_a_report_that_comes_and_goes_between_two_checkpoints_leaves_no_record():
    catalogue, network = with_sources(camera={"window": 3}), Network(0, [(0,)])
    network.restart_all(catalogue)
    network.play(frames(range(4)))
    instance = network.instances[0]
    later = [frames([3])[0] | {"time": START + 4.5}, *frames(range(4, 30))]
    records = [InRecord("reports", 0, 0, None, None, encoded(own), ()) for own in later]
    instance.ingestor.ingest(records, NOW)
    state = instance.scheduler.collect()[0].state
    assert stored_ids(state) == ["f27", "f28", "f29"]
    assert instance.tasks.by_number[0].stats().keys == len(network.stores[0])
