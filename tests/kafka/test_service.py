"""The service's ordinary work."""

import json
import time

import pytest

from forceagg import load_catalogue
from tests.support import ROOT, eventually
from tests.support.clusters import scores_of
from tests.support.feeds import (
    START,
    as_lines,
    assignment,
    busy_feed,
    encoded,
    membership,
    platoon,
    replayed,
    report,
    shuffled,
)
from tests.support.processes import forceagg
from tests.support.refusals import REFUSED


def test_the_papers_example(app):
    app.catalogue = ROOT / "examples/paper.toml"
    instance = app.start().ready()
    app.produce(map(json.loads, (ROOT / "examples/paper.jsonl").read_text().splitlines()))
    instance.until(lambda: app.final().get("platoon/a", {}).get("member_count") == 2)
    record = app.final()["platoon/a"]
    assert scores_of(record) == ({"T1": 0.625, "T2": 0.5}, {"T1": 0.75, "T2": 0.25})
    assert [own["mass"] for own in record["composition"][1]["counts"]] == [0.28, 0.42, 0.12, 0.18]
    assert record["time"] is not None
    assert instance.address.startswith("http://127.0.0.1:")
    assert instance.get("/healthz") == (200, "ok\n")
    assert instance.stop() == 0
    assert "ERROR" not in instance.log


def test_a_shuffled_and_duplicated_feed_across_a_restart_is_counted_once(app):
    feed = busy_feed(1)
    mixed, first = shuffled(feed, 1), app.start().ready()
    app.produce(mixed[:500])
    first.until(lambda: first.metric("messages_total") == 500)
    first.stop()
    app.produce(mixed[500:])
    second = app.start()
    app.settles_to(replayed(feed))
    assert second.metric("messages_total") == len(mixed) - 500
    assert second.metric("messages_total", outcome="duplicate") > 0
    assert second.metric("clusters") == len(replayed(feed))


def test_each_refused_message_gets_a_faithful_dead_letter_and_its_neighbours_go_on(app):
    instance, producer, feed = app.start().ready(), app.producer(), []
    for number, (message, _) in enumerate(REFUSED):
        feed += platoon(f"p{number}-", size=1)
        app.produce(
            [feed[-2], message, feed[-1]], producer, headers={"case": str(number)}, partition=0
        )
    app.settles_to(replayed(feed))
    letters, sent = app.read("dead-letters"), app.read("reports") + app.read("assignments")
    origins = {(own.topic(), own.partition(), own.offset()): own for own in sent}
    assert len(letters) == len(REFUSED) == instance.metric("dead_letters_total")
    for letter in letters:
        headers = {name: value.decode() for name, value in letter.headers()}
        message, error = REFUSED[int(headers["case"])]
        assert headers["forceagg.error"].startswith(error)
        place = int(headers["forceagg.partition"]), int(headers["forceagg.offset"])
        origin = origins[headers["forceagg.topic"], *place]
        assert (letter.key(), letter.value()) == (origin.key(), encoded(message))


def test_a_message_too_large_to_copy_gets_a_cut_dead_letter(app):
    app.create("reports", 1, {"max.message.bytes": 8_000_000})
    app.start().ready()
    producer = app.producer({"message.max.bytes": 8_000_000})
    app.produce([b"x" * 5_000_000, *platoon("a")], producer, keyed=False)
    app.settles_to(replayed(platoon("a")))
    (letter,) = app.read("dead-letters")
    assert dict(letter.headers())["forceagg.truncated"] == b"5000000"
    assert dict(letter.headers())["forceagg.error"].startswith(b"message: is 5000000 bytes")


def test_a_null_value_unassigns_the_object_that_its_key_names(app):
    feed = [
        *platoon("a"),
        *platoon("b"),
        membership("c", "ab", level="company", time=START, revision=3),
    ]
    app.start().ready()
    app.produce(feed)
    app.settles_to(replayed(feed))
    producer = app.producer()
    for key in ("a0", "platoon/b"):
        producer.produce(app.topic("assignments"), None, key)
    producer.flush()
    ends = [assignment("a0", None), assignment("b", None, level="company", revision=3)]
    app.settles_to(replayed(feed + ends))


def test_evidence_expires_and_state_is_freed_while_the_feed_is_silent(app):
    instance = app.start("--expire-after", "4s").ready()
    app.produce([*platoon("a", time=None), assignment("a", "c", level="company")])
    instance.until(lambda: app.read("classifications"))
    eventually(lambda: app.final() == {} and instance.metric("objects") == 0)
    assert instance.metric("reports_dropped_total", cause="expired") == 4
    own_kinds = {"layout", "offsets", "basis", "versions", "writer"}
    eventually(lambda: {json.loads(key)[1] for key in app.live("state")} == own_kinds)


def test_a_changed_catalogue_rescores_every_cluster(app, tmp_path):
    wider = tmp_path / "wider.toml"
    wider.write_text(
        app.catalogue.read_text()
        .replace('"MBT", ', '"UAV", "MBT", ', 1)
        .replace("MBT = 4", "MBT = 5")
    )
    feed, extra = busy_feed(2, 12), report("v1", "UAV", report_id="x", time=START)
    first = app.start("--catalogue", wider).ready()
    app.produce([*feed, extra])
    app.settles_to(replayed([*feed, extra], load_catalogue(wider)))
    first.stop()
    second = app.start()
    app.settles_to(replayed(feed))
    assert second.metric("reports_left_out") == 1


def test_sapient_reports_on_a_topic_of_ones_own(app):
    detection = {"objectId": "o", "classification": [{"type": "mbt", "confidence": 0.8}]}
    feed = [
        {"nodeId": "n", "timestamp": "2024-01-01T00:00:00Z", "detectionReport": detection},
        {"nodeId": "n", "statusReport": {}},
        assignment("o", "a", time=START),
    ]
    flags = ["--reports-topic", app.topic("sensors")]
    instance = app.start(*flags, env={"FORCEAGG_REPORT_FORMAT": "sapient"}).ready()
    forceagg("send", *app.flags, *flags, "-", input=as_lines(feed))
    app.settles_to(replayed(feed, inputs={"report_format": "sapient"}))
    instance.until(lambda: instance.metric("messages_total", outcome="skipped") == 1)


@pytest.mark.soak
def test_heavy_clusters_starve_neither_heartbeats_nor_http(app):
    heavy = [message for name in "abc" for message in platoon(name, ["MBT", "IFV"], size=3000)]
    small = platoon("small")
    expected, instance = replayed(small), app.start("--error-bound", 0.002).ready()
    app.produce(heavy + small)
    while not (app.drained() and instance.metric("pending") == 0):
        assert instance.get("/healthz")[0] == 200
        time.sleep(0.2)
    eventually(lambda: app.final().get("platoon/a", {}).get("member_count") == 3000)
    assert app.final()["platoon/small"] == expected["platoon/small"]
    assert (instance.metric("rebalances_total"), instance.metric("partition_restarts_total")) == (
        1,
        0,
    )


def test_the_mstar_feed_with_a_kill_midway_equals_replay(app, shared, tmp_path):
    folder, app.catalogue = shared / "mstar", tmp_path / "catalogue.toml"
    app.catalogue.write_text(
        (folder / "catalogue.toml").read_text().replace("weighted", "probability")
    )
    feed = [json.loads(line) for line in (folder / "feed.jsonl").read_text().splitlines()]
    lines = forceagg(
        "replay", "--catalogue", app.catalogue, "--final", folder / "feed.jsonl"
    ).stdout
    expected = {
        f"{own['level']}/{own['cluster_id']}": own for own in map(json.loads, lines.splitlines())
    }
    for record in expected.values():
        del record["version"]
    first = app.start().ready()
    app.produce(feed[:1500])
    first.until(lambda: first.metric("classifications_total"))
    app.produce(feed[1500:2000])
    first.kill()
    app.produce(feed[2000:])
    app.start()
    app.settles_to(expected)
    truth = json.loads((folder / "truth.json").read_text())
    right = sum(truth[own["cluster_id"]] == own["template"] for own in expected.values())
    print(f"{right} of {len(truth)} named correctly")
    assert right >= 0.97 * len(truth)
