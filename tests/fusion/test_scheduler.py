"""How an instance divides its time when it cannot do everything."""

import orjson

from forceagg.contract.records import InRecord
from tests.support.feeds import START, encoded, membership, record_scorings, tracker_row
from tests.support.network import NOW, Network

VEHICLES = 400


def rows_of(frame):
    rows = (tracker_row(f"v{n}", f"p{n // 4}", time=START + frame) for n in range(VEHICLES))
    return [InRecord("reports", 0, 0, None, None, encoded(row), ()) for row in rows]


def overloaded(network, frames):
    """Twice as many rows come between two turns as one turn combines. Yields after each frame."""
    instance = network.instances[0]
    for frame in range(frames):
        records = rows_of(frame)
        for start in range(0, VEHICLES, 32):
            instance.ingestor.ingest(records[start : start + 32], NOW)
            instance.scheduler.work(0)
        yield frame


def test_a_cluster_is_scored_on_the_reports_that_came_while_it_waited():
    network = Network(0, [(0,)])
    instance = network.instances[0]
    instance.ingestor.ingest(rows_of(0), NOW)
    while instance.tasks.by_number[0].objects.pending:
        instance.scheduler.work(0)
    instance.scheduler.collect()
    instance.ingestor.ingest(rows_of(1), NOW)
    instance.scheduler.work(0)
    results = [orjson.loads(own.value) for own in instance.scheduler.collect()[0].results]
    assert {member["reports"] for result in results for member in result["members"]} == {2}


def test_objects_that_never_stop_changing_do_not_starve_their_clusters(monkeypatch):
    scored = record_scorings(monkeypatch)
    for frame in overloaded(Network(0, [(0,)]), 12):
        if frame % 4 == 3:
            assert len(set(scored)) == VEHICLES // 4
            scored.clear()


def test_first_results_reach_every_level_and_score_each_cluster_once(monkeypatch):
    scored, instance = record_scorings(monkeypatch), Network(0, [(0,)]).instances[0]
    company = membership("c", ["p0", "p1", "p2"], level="company", time=START)
    instance.ingestor.ingest([InRecord("reports", 0, 0, None, None, encoded(company), ())], NOW)
    for frame in range(3):
        instance.ingestor.ingest(rows_of(frame), NOW)
        while not instance.scheduler.give_first_results(0):
            pass
    assert len(scored) == len(set(scored)) == VEHICLES // 4 + 1
    assert ("company", "c") in scored
    assert instance.scheduler.busy, "the later frames wait for the backlog's end"


def test_a_round_that_began_early_in_a_backlog_scores_each_cluster_once(monkeypatch):
    scored, instance = record_scorings(monkeypatch), Network(0, [(0,)]).instances[0]
    records = rows_of(0)
    instance.ingestor.ingest(records[::2], NOW)
    instance.scheduler.work(0)
    instance.ingestor.ingest(records[1::2], NOW)
    instance.scheduler.work()
    assert len(scored) == VEHICLES // 4
