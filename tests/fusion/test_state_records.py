"""What a checkpoint writes for an object or a cluster, and what a copy that is cut short holds."""

from collections import Counter
from random import Random

import orjson
import pytest

from forceagg.contract import limits
from forceagg.contract.records import InRecord
from tests.support.feeds import START, encoded, replayed, tracker_row, with_sources
from tests.support.network import NOW, Network, entries_of


def written(network, feed):
    """The records of one checkpoint. They are stored too."""
    instance, store = network.instances[0], network.stores[0]
    instance.ingestor.ingest(
        [InRecord("r", 0, 0, None, None, encoded(own), ()) for own in feed], NOW
    )
    instance.scheduler.work()
    state = instance.scheduler.collect()[0].state
    network.stores[0] = {key: value for key, value in (store | state).items() if value}
    assert instance.tasks.by_number[0].stats().keys == len(network.stores[0])
    return state


def kinds(state):
    return Counter(orjson.loads(key)[1] for key in state)


def frame(number, vehicle="v", **more):
    return tracker_row(vehicle, "p", time=START + number, report_id=f"f{number}") | more


def reports_in(store):
    entries = entries_of(store)
    return {own.report_id: own for entry in entries for own in getattr(entry, "reports", ())}


@pytest.mark.parametrize(("size", "members"), [(4, 0), (500, 1)])
def test_a_changed_vehicle_costs_its_record_and_one_or_two_for_its_cluster(size, members):
    network = Network(0, [(0,)])
    written(network, [frame(0, f"v{number}") for number in range(size)])
    state = written(network, [frame(1, "v2")])
    assert kinds(state) == Counter(object=1, cluster=1, member=members)
    assert sum(map(len, state.values())) < 3000


def test_a_report_costs_the_same_however_many_the_object_has():
    network = Network(0, [(0,)])
    written(network, [frame(number) for number in range(900)])
    later = [written(network, [frame(number)]) for number in range(900, 932)]
    assert max(sum(map(len, state.values())) for state in later) < 3000
    assert len(reports_in(network.stores[0])) == 932


def test_the_pages_of_a_window_are_deleted_as_it_moves_on():
    network = Network(0, [(0,)])
    network.restart_all(with_sources(camera={"window": 20}))
    for number in range(0, 300, 3):
        written(network, [frame(number + step, source="camera") for step in range(3)])
        assert kinds(network.stores[0])["page"] <= 4
    assert sorted(reports_in(network.stores[0])) == [f"f{number}" for number in range(280, 300)]


def test_revisions_leave_no_more_than_a_bounded_waste():
    network, random, latest = Network(0, [(0,)]), Random(1), {}
    for revision in range(100):
        numbers = random.sample(range(200), 40)
        written(network, [frame(number, revision=revision) for number in numbers])
        latest |= {f"f{number}": revision for number in numbers}
        rows = sum(
            len(orjson.loads(value)) for key, value in network.stores[0].items() if b"page" in key
        )
        assert rows <= 200 + 512
    held = reports_in(network.stores[0])
    assert {name: report.version.revision for name, report in held.items()} == latest


def test_long_reports_make_no_record_too_large():
    counts = [list(range(number, limits.COUNT)) for number in range(1, 60)]
    stated = [{"types": ["MBT", "IFV"], "count": own, "mass": 0.01} for own in counts]
    feed = [{"object_id": "v", "report_id": n, "propositions": stated} for n in range(130)]
    network = Network(0, [(0,)])
    assert max(map(len, written(network, feed).values())) <= 256 * 1024
    assert len(reports_in(network.stores[0])) == 130


@pytest.mark.parametrize("seed", range(4))
def test_a_copy_that_ends_within_a_checkpoint_is_whole_once_its_input_is_read_again(seed):
    random, network = Random(seed), Network(seed, [(0,)])
    catalogue = with_sources(camera={"window": 12})
    network.restart_all(catalogue)
    feed = [
        frame(random.randrange(number + 1), f"v{number % 2}", revision=number, source="camera")
        | {"confidence": random.random()}
        for number in range(120)
    ]
    for start in range(0, 100, 10):
        written(network, feed[start : start + 10])
    before = network.stores[0]
    last = list(written(network, feed[100:]).items())
    assert kinds(dict(last))["page"] > 1
    for end in range(len(last)):
        copy = Network(seed, [(0,)])
        copy.stores[0] = {key: value for key, value in (before | dict(last[:end])).items() if value}
        copy.restart_all(catalogue)
        copy.instances[0].tasks.by_number[0].reconcile({})
        assert copy.play(feed[100:]) == replayed(feed, catalogue)
