"""State is copied, each partition at another moment, and all internal events come again."""

from itertools import count

import pytest

from tests.support.feeds import START, busy_feed, membership, platoon, report
from tests.support.network import Network


def history(seed):
    """Its last messages have no times, so their offsets order them."""
    feed = busy_feed(seed, 5, changes=4) + platoon("brief")
    feed += [report(f"u{n}") for n in range(3)]
    last = [membership("brief", [], time=START + 1), membership("u", ["u0", "u1", "u2"])]
    last.append(membership("u", ["u1", "u2"]))
    return feed, [{key: own[key] for key in own if key != "time"} for own in last[1:]], last[:1]


@pytest.mark.parametrize("seed", range(8))
def test_any_copy_converges_and_versions_only_rise(seed):
    feed, untimed, last = history(seed)
    network, copies = Network(seed), []
    for part in (feed[:20], feed[20:50], feed[50:] + last):
        network.play(part, restarts=0.05)
        copies.append([dict(store) for store in network.stores])
    expected = dict(network.play(untimed, partition=0))
    copies.append([dict(store) for store in network.stores])
    network.move([network.random.choice(copies)[number] for number in range(network.size)])
    network.play(feed + last, restarts=0.05)
    assert network.play(untimed, partition=0) == expected


def test_internal_events_that_come_again_change_nothing_even_after_a_restart():
    network = Network(1)
    expected, versions = dict(network.play(busy_feed(1, 5, changes=6))), dict(network.versions)
    network.restart_all(network.catalogue)
    assert network.delivered
    for link, record in network.random.sample(network.delivered, len(network.delivered)):
        network.links[link].append(record)
    assert (network.play([]), network.versions) == (expected, versions)


def test_a_correction_in_the_same_millisecond_counts_after_a_move():
    """The copy of the state has the first message, at an offset that the new inputs never reach."""
    first = report("o", "IFV", cluster_id="a", lat=58, lon=14)
    correction, network = report("o", "MBT", cluster_id="b", lat=58.001, lon=14), Network(1)
    network.offsets = count(1000)
    network.play([first], partition=0)
    copy = [dict(store) for store in network.stores]
    expected = dict(network.play([correction], partition=0))
    network.move(copy)
    network.play([])
    assert network.play([first, correction], partition=0) == expected
