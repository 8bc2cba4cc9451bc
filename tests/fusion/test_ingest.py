"""A message means the same in a file and on either topic, however it is batched."""

import orjson
import pytest

from forceagg import parse_catalogue
from forceagg.formats.addressing import Addresser
from tests.support.feeds import (
    START,
    Player,
    assignment,
    batched,
    membership,
    mixed_feed,
    position_update,
    replayed,
    replayed_with_refusals,
    report,
    tracker_row,
)
from tests.support.network import Network


def untimed(final):
    return {
        key: record
        | {"time": None, "last_seen": None}
        | {"members": [own | {"last_seen": None} for own in record["members"]]}
        for key, record in final.items()
    }


@pytest.mark.parametrize("seed", range(30))
def test_the_services_path_gives_the_results_and_refusals_of_replay(seed):
    """Messages with no time are ordered only within a partition, so those share one."""
    timed = seed % 3 > 0
    feed = mixed_feed(seed, timed=timed)
    expected, refusals = replayed_with_refusals(feed)
    assert expected and refusals
    assert replayed_with_refusals(batched(feed, seed)) == (expected, refusals)
    network = Network(seed)
    final = network.play(batched(feed, seed + 1), 0.03, None if timed else seed % 4)
    assert (final if timed else untimed(final)) == expected
    assert sorted(str(own.error) for own in network.refusals) == refusals
    assert network.outcomes.total() == len(feed)


@pytest.mark.parametrize("seed", range(4))
def test_what_send_puts_on_the_topics_means_what_the_feed_did(seed):
    feed = mixed_feed(seed)
    sent = [own.value for record in batched(feed, seed) for own in Addresser().address(record)]
    assert replayed_with_refusals(sent) == replayed_with_refusals(feed)


def test_a_warning_is_counted_once_wherever_its_row_is_read():
    network = Network(1)
    network.play([tracker_row(f"v{n}", "a", lat=91) for n in range(40)])
    assert network.warnings.total() == 40


ROW = tracker_row("o", "b", "IFV")
UNASSIGNED = {key: value for key, value in ROW.items() if key != "cluster_id"}


@pytest.mark.parametrize(
    ("row", "cluster", "reports", "warning"),
    [
        (ROW, "platoon/b", 2, None),
        (ROW | {"cluster_id": None}, None, 0, None),
        (report("o", report_id="s", cluster_id=None), "platoon/a", 2, None),
        (ROW | {"cluster_id": [1]}, "platoon/a", 2, "left unassigned: cluster_id: must be text"),
        (ROW | {"level": "company"}, "company/b", 2, None),
        (ROW | {"member": 3, "cluster_size": 4}, "platoon/b", 2, None),
        (ROW | {"members": ["p"]}, "platoon/b", 2, "members: cannot stand beside object_id"),
        (ROW | {"sorce": "radar"}, "platoon/b", 2, "did you mean 'source'?"),
        (UNASSIGNED | {"cluster_score": 3, "members": 4}, "platoon/a", 2, None),
        (UNASSIGNED | {"cluster": "b"}, "platoon/a", 2, "did you mean 'cluster_id'?"),
    ],
)
def test_each_part_of_a_combined_row_counts_or_is_warned_of(row, cluster, reports, warning):
    player = Player()
    final = player.play(report("o"), assignment("o", "a"), row)
    found = {key: record["members"][0]["reports"] for key, record in final.items()}
    assert found == ({cluster: reports} if cluster else {})
    warned = [text for text in player.replay.warnings() if "never meet" not in text]
    assert [warning in text for text in warned] == [True] * bool(warning), warned


def test_messages_with_no_time_keep_their_order_within_one_record():
    batch = [report("o", "IFV"), report("p"), report("o", "MBT"), assignment("o", "b")]
    batch += [assignment("p", "a"), membership("a", "o")]
    batch += [position_update("o", 2, 2), position_update("o", 1, 1)]
    (record,) = Network(1).play([orjson.dumps(batch)]).values()
    (member,) = record["members"]
    assert (record["cluster_id"], member["object_id"]) == ("a", "o")
    assert (member["evidence"][0]["types"], member["position"]["lat"]) == (["MBT"], 1)


@pytest.mark.parametrize("labels", ["AB", "BA", "ABA", "BAB"])
def test_the_latest_of_a_sources_reports_is_the_last_to_arrive(labels):
    level = {"name": "platoon", "templates": {"t": {"A": 1}}}
    catalogue = {"types": ["A", "B"], "sources": {"s": {"repeats": "latest"}}, "levels": [level]}
    network = Network(1)
    network.restart_all(parse_catalogue(catalogue))
    final = network.play([orjson.dumps([tracker_row("o", "a", own, source="s") for own in labels])])
    assert final["platoon/a"]["members"][0]["evidence"][0]["types"] == [labels[-1]]


@pytest.mark.parametrize("order", [1, -1])
def test_a_higher_revision_corrects_a_position_of_the_same_time(order):
    fixes = [
        position_update("o", 9, 9, time=START),
        position_update("o", 1, 1, time=START, revision=1),
    ]
    older = position_update("o", 5, 5, time=START - 1, revision=7)
    final = replayed([report("o", cluster_id="a"), *[*fixes, older][::order]])
    assert final["platoon/a"]["position"] == {"lat": 1, "lon": 1}
