"""Restoring from every shape of log, and refusing what would be unsafe."""

import json
import time

import pytest
from confluent_kafka.admin import NewPartitions

from forceagg import load_catalogue
from tests.support import DATA, eventually
from tests.support.feeds import START, assignment, busy_feed, platoon, replayed, report
from tests.support.processes import forceagg

COMPACT = {"cleanup.policy": "compact"}
BOGUS = {"key": b'[1,"versions"]', "value": b"not JSON"}


def transactional(app, name, config=None):
    producer = app.producer({"transactional.id": name, **(config or {})})
    producer.init_transactions()
    producer.begin_transaction()
    return producer


def settled_and_stopped(app, feed):
    instance = app.start("--partitions", 1).ready()
    app.produce(feed)
    app.settles_to(replayed(feed))
    assert instance.stop() == 0


def goes_on(app, feed):
    more = [report("a0", report_id="more", time=START + 9), *platoon("later")]
    app.produce(more)
    instance = app.start()
    app.settles_to(replayed(feed + more))
    return instance


def test_a_log_with_put_delete_put_that_ends_in_a_dead_owners_open_transaction(app):
    feed = platoon("a")[:4]
    for step, cluster in enumerate(("a", None, "a"), 1):
        feed += [assignment(f"a{number}", cluster, time=START + step) for number in range(4)]
        settled_and_stopped(app, feed)
    stored = [
        own.value() is None
        for own in app.read("state")
        if own.key() == b'[4,"cluster","platoon","a"]'
    ]
    assert (stored[0], True in stored, stored[-1]) == (False, True, False)
    dead = transactional(app, f"{app.app_id}.0", {"transaction.timeout.ms": 600_000})
    dead.produce(app.topic("state"), **BOGUS)
    dead.flush()
    goes_on(app, feed)


def test_a_restore_reads_past_a_strangers_open_transaction(app):
    """The last stable offset stands before it, and so before committed state."""
    instance = app.start("--partitions", 1).ready()
    stranger = transactional(app, app.topic("stranger"))
    stranger.produce(app.topic("state"), **BOGUS)
    stranger.flush()
    app.produce(platoon("a"))
    app.settles_to(replayed(platoon("a")))
    instance.stop()
    second = app.start()
    second.until(lambda: "a transaction is open at offset" in second.get("/readyz")[1])
    stranger.abort_transaction()
    assert second.ready().metric("objects") == 5


def test_a_log_that_is_really_compacted_with_its_markers_expired(app):
    feed = busy_feed(1, 10) + platoon("a")
    eager = {"segment.ms": 100, "delete.retention.ms": 100, "min.cleanable.dirty.ratio": 0}
    app.create("state", 1, COMPACT | eager)
    settled_and_stopped(app, feed)
    dead = transactional(app, app.topic("dead"))
    dead.produce(app.topic("state"), **BOGUS)
    dead.flush()
    transactional(app, app.topic("dead"))
    layout, writer = b'[1,"layout"]', app.producer()
    for _ in range(30):
        writer.produce(app.topic("state"), b"[1]", layout)
        writer.flush()
        time.sleep(0.2)
    eventually(lambda: sum(own.key() == layout for own in app.read("state")) < 5)
    assert "ERROR" not in goes_on(app, feed).log


def test_a_refused_send_commits_nothing_is_loud_and_mends(app):
    app.create("classifications", 1, COMPACT)
    instance = app.start("--partitions", 1).ready()
    app.configure("classifications", {"max.message.bytes": 200})
    app.produce(platoon("a")[:4])
    instance.until(lambda: instance.metric("messages_total") == 4)
    app.produce(platoon("a")[4:])
    instance.until(lambda: instance.metric("transactions_total", outcome="failed") >= 2)
    assert f"sending to {app.topic('classifications')} partition 0" in instance.log
    assert instance.get("/readyz")[0] == 503
    assert not [key for key in app.live("state") if b'"cluster"' in key]
    app.configure("classifications", {"max.message.bytes": 1_000_000})
    app.settles_to(replayed(platoon("a")))
    assert instance.ready().metric("messages_total") == 5


def test_an_owner_that_is_fenced_by_a_late_starter_takes_its_partition_back(app):
    instance = app.start("--partitions", 1).ready()
    (writer,) = json.loads(app.live("state")[b'[2,"writer"]'])
    transactional(app, writer)
    app.produce(platoon("a"))
    app.settles_to(replayed(platoon("a")))
    assert instance.metric("partition_restarts_total") == 1
    assert instance.metric("messages_total", outcome="applied") == 5


def refusal(app, *flags):
    instance = app.start(*flags)
    assert instance.popen.wait(90) == 2
    assert "Traceback" not in instance.log
    return instance.log


@pytest.mark.parametrize(
    ("role", "config", "remedy"),
    [
        ("state", {}, "--add-config cleanup.policy=compact"),
        ("state", {"cleanup.policy": "compact,delete"}, "--add-config cleanup.policy=compact"),
        ("internal", {}, "--add-config retention.ms=-1"),
    ],
)
def test_a_topic_that_would_lose_state_stops_the_start(app, role, config, remedy):
    app.create(role, 4, config)
    assert f"--topic {app.topic(role)} {remedy}" in refusal(app)


def test_a_wrong_partition_count_stops_the_start(app):
    settled_and_stopped(app, platoon("a"))
    assert "has 1 partitions, but 2 are needed" in refusal(app, "--partitions", 2)
    for role in ("state", "internal"):
        app.admin.create_partitions([NewPartitions(app.topic(role), 2)])[app.topic(role)].result()
    eventually(lambda: app.partitions("internal") == 2)
    assert "was written for 1 partitions, but the topic now has 2" in refusal(app)


def test_a_topic_that_cannot_be_created_stops_the_start(app):
    assert "cannot create topic" in refusal(app, "--replication-factor", 30)


@pytest.mark.parametrize("partition", [0, 1])
def test_state_of_an_unknown_format_stops_the_start(app, partition):
    app.create("state", 2, COMPACT)
    producer = app.producer()
    producer.produce(app.topic("state"), b"[]", b'[2,"layout"]', partition)
    producer.flush()
    assert "not of state format 1, 2, 3 or 4. Run the release that wrote it" in refusal(app)


def test_the_stored_sample_of_format_1_opens_whole(app):
    """The sample is frozen. A change that fails here needs a migration, not a new sample."""
    folder = DATA / "format-1"
    app.catalogue = folder / "catalogue.toml"
    feed, records = (
        [*map(json.loads, (folder / own).read_text().splitlines())]
        for own in ("feed.jsonl", "records.jsonl")
    )
    app.create("state", 2, COMPACT)
    app.create("internal", 2, {"retention.ms": -1})
    app.create("classifications", 2, COMPACT)
    producer = app.producer()
    for record in records:
        headers = [tuple(own) for own in record["headers"]]
        producer.produce(
            app.topic(record["topic"]),
            record["value"],
            record["key"],
            record["partition"],
            headers=headers,
        )
    producer.flush()
    app.start()
    catalogue = load_catalogue(app.catalogue)
    app.settles_to(replayed(feed, catalogue))
    # Old versions must still lose, and new reports must still meet the stored ones.
    vehicles = sorted(
        {own["object_id"] for own in feed if own.get("object_id", "").startswith("v")}
    )
    more = [report(own, report_id="new", time=START + 10**5) for own in vehicles]
    app.produce(feed[: len(feed) // 2] + more)
    app.settles_to(replayed(feed + more, catalogue))


@pytest.mark.parametrize(("role", "remedy"), [("state", "start afresh"), ("internal", "delete")])
def test_added_partitions_are_named_at_once_and_by_check(app, role, remedy):
    instance, topic = app.start().ready(), app.topic(role)
    app.produce(platoon("a"))
    app.admin.create_partitions([NewPartitions(topic, 5)])[topic].result()
    instance.logged(f"partitions were added to {topic}")
    assert instance.metric("partition_count_changed") == 1
    done = forceagg("check", "--catalogue", app.catalogue, *app.flags)
    assert (done.returncode, f"topic {topic} has 5" in done.stderr) == (2, True)
    assert remedy in done.stderr
    if role == "internal":
        instance.stop()
        app.delete(role)
        app.start()
    app.produce(platoon("b"))
    app.settles_to(replayed(platoon("a") + platoon("b")))


def test_a_small_message_limit_fails_check_and_is_named_when_it_bites(app):
    app.create("classifications", 4, COMPACT | {"max.message.bytes": 16384})
    done = forceagg("check", "--catalogue", app.catalogue, *app.flags)
    assert (done.returncode, "max.message.bytes=16384" in done.stderr) == (2, True)
    instance = app.start("--compression", "none").ready()
    app.produce(platoon("big", size=250))
    instance.logged("a record is larger than the topic's max.message.bytes")
    assert instance.metric("faults_total") < instance.metric("partition_restarts_total")
