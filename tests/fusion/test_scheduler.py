"""How an instance divides its time when it cannot do everything."""

import orjson

from forceagg.contract.records import InRecord
from tests.support.feeds import START, encoded, record_scorings, tracker_row
from tests.support.network import NOW, Network

VEHICLES = 400


def rows_of(frame):
    rows = (tracker_row(f"v{n}", f"p{n // 4}", time=START + frame) for n in range(VEHICLES))
    return [InRecord("reports", 0, 0, None, None, encoded(row), ()) for row in rows]


def overloaded(network, frames, is_backlog=False):
    """Twice as many rows come between two turns as one turn combines. Yields after each frame."""
    instance = network.instances[0]
    for frame in range(frames):
        records = rows_of(frame)
        for start in range(0, VEHICLES, 32):
            instance.ingestor.ingest(records[start : start + 32], NOW)
            if is_backlog:
                instance.scheduler.postpone_scoring()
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


def test_under_a_backlog_few_clusters_are_scored_and_then_each_once(monkeypatch):
    scored, network = record_scorings(monkeypatch), Network(0, [(0,)])
    list(overloaded(network, 8, is_backlog=True))
    assert 0 < len(scored) < VEHICLES // 8
    scored.clear()
    scheduler = network.instances[0].scheduler
    while scheduler.busy:
        scheduler.work(0)
    assert VEHICLES // 4 <= len(scored) < 1.1 * VEHICLES // 4
