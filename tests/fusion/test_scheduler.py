"""How an instance divides its time when it cannot do everything."""

from forceagg.contract.records import InRecord
from tests.support.feeds import START, encoded, record_scorings, tracker_row
from tests.support.network import NOW, Network

VEHICLES = 400


def overloaded(network, frames, is_backlog=False):
    """Twice as many rows come between two turns as one turn combines. Yields after each frame."""
    instance = network.instances[0]
    for frame in range(frames):
        rows = [
            tracker_row(f"v{number}", f"p{number // 4}", time=START + frame)
            for number in range(VEHICLES)
        ]
        for start in range(0, VEHICLES, 32):
            batch = rows[start : start + 32]
            records = [InRecord("reports", 0, 0, None, None, encoded(own), ()) for own in batch]
            instance.ingestor.ingest(records, NOW)
            if is_backlog:
                instance.scheduler.postpone_scoring()
            instance.scheduler.work(0)
        yield frame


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
