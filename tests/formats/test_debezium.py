"""A table's changes, as Debezium writes them. The order of the log decides, not the row's time."""

import tomllib
from random import Random

import pytest

from forceagg import parse_catalogue
from tests.support import DATA
from tests.support.feeds import EXAMPLE, START, encoded, replayed, tracker_row
from tests.support.network import Network

ROW = tracker_row("o", "a", time=START)
OTHER = tracker_row("p", "a", time=START)
REMEDY = "REPLICA IDENTITY FULL"
with_and_without_key = pytest.mark.parametrize("key", [{}, {"report_id": 5}])


def change(op, before=None, after=None):
    return {"before": before, "after": after, "op": op, "source": {"table": "seen"}}


def updates(*rows):
    pairs = zip([None, *rows], rows, strict=False)
    return [change("u" if before else "c", before, after) for before, after in pairs]


def labels(done):
    members = (own for unit in done.units.values() for own in unit["members"])
    return {own["object_id"]: [one["types"][0] for one in own["evidence"]] for own in members}


@with_and_without_key
def test_an_update_replaces_the_row_and_a_delete_withdraws_it(run, key):
    old, new = ROW | key, ROW | key | {"label": "IFV"}
    feed = [change("r", after=OTHER), *updates(old, new)]
    assert labels(run(feed)) == {"o": ["IFV"], "p": ["MBT"]}
    for before in (new, {"object_id": "o"} | key):
        assert [*labels(run([*feed, change("d", before), None], mapping={}))] == ["p"]


def test_a_flattened_delete_finds_its_row_though_its_metadata_differs(run):
    marks = [("false", "c", "p"), ("false", "c", "o"), ("true", "d", "o")]
    feed = [ROW | {"__deleted": gone, "__op": op, "object_id": name} for gone, op, name in marks]
    assert [*labels(run(feed))] == ["p"]


@with_and_without_key
@pytest.mark.parametrize(
    "edit",
    [{"object_id": "q"}, {"time": START - 9, "label": "IFV", "cluster_id": "b", "lat": 57.99}],
)
def test_after_an_update_the_picture_is_that_of_the_new_row(run, key, edit):
    feed = [change("c", after=OTHER), *updates(ROW | key, ROW | key | edit)]
    done = run(feed)
    assert (done.units, done.said) == (run([OTHER, ROW | key | edit]).units, "")
    assert run([*feed, change("d", ROW | key | edit)]).units == run([OTHER]).units


def test_a_flattened_update_may_put_the_time_back(run):
    rows = [ROW | {"report_id": 5}, ROW | {"report_id": 5, "time": START - 9, "cluster_id": "b"}]
    assert run([own | {"__deleted": "false"} for own in rows]).units == run(rows[1:]).units


def test_a_withdrawn_row_takes_no_place_in_a_window(run):
    data = tomllib.loads((DATA / "pipelines/catalogue.toml").read_text())
    data["method"]["window"] = 1
    rows = [tracker_row(f"v{n}", f"p{n}", lat=58 + n / 100, time=START) for n in range(40)]
    feed = [own for row in rows for own in updates(row, row | {"confidence": 0.9})]
    assert len(run(feed, catalogue=parse_catalogue(data)).units) == 40


@pytest.mark.parametrize("blank", [{}, {"object_id": None, "label": None}, {"object_id": ""}])
@pytest.mark.parametrize("column", ["object_id", "track"])
def test_a_delete_that_names_no_object_is_refused_with_the_remedy(run, blank, column):
    def theirs(row):
        return {column if name == "object_id" else name: value for name, value in row.items()}

    feed = [change("c", after=theirs(ROW | {"id": 5})), change("d", theirs({"id": 5} | blank))]
    done = run(feed, mapping={"fields": {"report_id": "id", "object_id": column}})
    assert done.failed
    assert REMEDY in done.said


@pytest.mark.parametrize(
    "last",
    [
        change("u", None, ROW | {"object_id": "q", "report_id": 5}),
        change("u", {"report_id": 5}, ROW | {"object_id": "q", "report_id": 5}),
        change("d", {"report_id": 5, "object_id": 0, "label": "", "confidence": 0.0}),
    ],
)
def test_a_change_that_may_leave_a_vehicle_behind_is_warned_of(run, last):
    assert REMEDY in run([change("c", after=ROW | {"report_id": 5}), last]).said


@pytest.mark.parametrize("seed", range(8))
def test_any_log_gives_the_picture_of_its_final_table(seed):
    """Each vehicle has one row. The connector restarts once, and sends part of its log again."""
    random, table, log = Random(seed), {}, []
    for _ in range(60):
        key = random.randrange(8)
        before = table.pop(key, None)
        if before is None or random.random() < 0.8:
            about = (
                f"v{key}{random.choice('xxy')}",
                random.choice("ab"),
                random.choice(["MBT", "IFV"]),
            )
            time, lat = START + random.randrange(5), 58 + random.randrange(9) / 1000
            table[key] = (
                tracker_row(*about, lat, time=time) | {"report_id": key}
                if seed % 2
                else tracker_row(*about, lat, time=time)
            )
        log.append(
            change("d" if key not in table else "u" if before else "c", before, table.get(key))
        )
    records = [("reports", encoded(own)) for own in log[:40] + log[25:]]
    final = Network(seed).play_records(records, restarts=0.1, partition=0)
    assert final == replayed(table.values(), EXAMPLE) != {}
