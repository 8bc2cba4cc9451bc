"""Whatever upstream producers and the broker's housekeeping do to the input."""

import asyncio
import signal

import psutil
import pytest
from aiokafka import AIOKafkaProducer
from aiokafka.record.default_records import _DefaultRecordBatchBuilderPy
from confluent_kafka import OFFSET_END, TopicPartition
from confluent_kafka.admin import NewPartitions

from tests.support import eventually
from tests.support.feeds import (
    START,
    as_lines,
    assignment,
    batched,
    busy_feed,
    encoded,
    mixed_feed,
    platoon,
    replayed,
    replayed_with_refusals,
    report,
    retraction,
    tracker_row,
)
from tests.support.load import owned
from tests.support.processes import forceagg


def test_any_partitioner_codec_or_partition_count_and_aborted_transactions(app):
    app.create_inputs(7, 2)
    feed = busy_feed(1)
    for number, codec in enumerate(["none", "gzip", "snappy", "lz4", "zstd"]):
        partitioner = ("murmur2_random", "consistent_random", "fnv1a_random")[number % 3]
        config = {"compression.type": codec, "partitioner": partitioner, "linger.ms": 100}
        producer = app.producer(config | {"transactional.id": app.topic("upstream")})
        producer.init_transactions()
        producer.begin_transaction()
        app.produce(feed[number::5], producer, keyed=number != 0)
        producer.commit_transaction()
        producer.begin_transaction()
        app.produce(platoon("aborted"), producer)
        producer.abort_transaction()
    app.start()
    app.settles_to(replayed(feed))


def test_partitions_added_to_an_input_are_read(app):
    app.start().ready()
    for role in ("reports", "assignments"):
        app.admin.create_partitions([NewPartitions(app.topic(role), 6)])[app.topic(role)].result()
    eventually(lambda: app.partitions("assignments") == 6)
    app.produce(platoon("a"), partition=5)
    app.settles_to(replayed(platoon("a")))


def test_a_deleted_group_does_not_make_state_meet_its_old_input(app):
    first = app.start().ready()
    app.produce([b"bad", *platoon("a")])
    app.settles_to(replayed(platoon("a")))
    first.stop()
    app.admin.delete_consumer_groups([app.app_id])[app.app_id].result()
    app.produce(platoon("b"))
    second = app.start()
    app.settles_to(replayed(platoon("a") + platoon("b")))
    assert (second.metric("messages_total"), len(app.read("dead-letters"))) == (5, 1)


def test_input_deleted_before_it_was_read_is_logged_and_counted(app):
    first = app.start().ready()
    app.produce(platoon("a"), partition=1)
    app.settles_to(replayed(platoon("a")))
    first.stop()
    app.produce([report(f"lost{number}") for number in range(7)], partition=1)
    for deleting in app.admin.delete_records(
        [TopicPartition(app.topic("reports"), 1, OFFSET_END)]
    ).values():
        deleting.result()
    app.produce(platoon("b"), partition=1)
    second = app.start()
    app.settles_to(replayed(platoon("a") + platoon("b")))
    assert f"INPUT LOST: offsets 4 to 10 of {app.topic('reports')} partition 1" in second.log
    assert second.metric("input_lost_total", topic=app.topic("reports")) == 7


def test_an_input_that_is_deleted_and_made_anew_is_read_from_its_start(app):
    instance = app.start().ready()
    old = [*platoon("a"), *(retraction(f"x{number}") for number in range(50))]
    app.produce(old, partition=0)
    app.settles_to(replayed(old))
    app.admin.delete_topics([app.topic("reports")])[app.topic("reports")].result()
    instance.until(lambda: "has been deleted" in instance.get("/readyz")[1])
    app.create("reports", 4)
    app.produce(platoon("b"), partition=0)
    app.settles_to(replayed(old + platoon("b")))


async def send_with_a_broken_header(app, value):
    class NotUtf8(str):
        def encode(self, *_):
            return b"\xff\xfe"

    async with AIOKafkaProducer(bootstrap_servers=app.servers) as producer:
        batch = producer.create_batch()
        batch._builder = _DefaultRecordBatchBuilderPy(2, 0, 0, -1, -1, -1, 10_000)
        batch.append(key=None, value=value, timestamp=None, headers=[(NotUtf8(), b"x")])
        await (await producer.send_batch(batch, app.topic("reports"), partition=0))


def test_a_fetch_that_raises_loses_no_other_partitions_records(app):
    """A header name that is not UTF-8 makes aiokafka raise in the middle of a fetch."""
    app.create_inputs()
    feed = busy_feed(2, 80)
    app.produce(feed[:800], partition=0)
    asyncio.run(send_with_a_broken_header(app, encoded(report("v0", report_id="odd", time=START))))
    app.produce(feed[800:], partition=0)
    feed.append(report("v0", report_id="odd", time=START))
    app.start("--partitions", 1)
    app.settles_to(replayed(feed))


@pytest.mark.soak
def test_a_backlog_is_fetched_no_faster_than_it_is_processed(app):
    instance = app.start().ready()
    process, message = psutil.Process(instance.popen.pid), encoded(report("o", note="x" * 10_000))
    memory = [process.memory_info().rss]
    instance.send_signal(signal.SIGSTOP)
    app.produce([message] * 50_000, app.producer({"compression.type": "lz4"}), keyed=False)
    instance.send_signal(signal.SIGCONT)

    def finished():
        memory.append(process.memory_info().rss)
        return instance.metric("messages_total") == 50_000

    instance.until(finished)
    assert max(memory) - memory[0] < 150e6, "the backlog holds 500 MB"


def test_a_mixed_feed_in_batched_records_equals_replay_and_is_counted_once(app):
    pair = [app.start(), app.start()]
    eventually(lambda: list(map(owned, pair)) == [2, 2])
    feed, producer = mixed_feed(100, 600), app.producer()
    for number, record in enumerate(batched(feed[:400], 100)):
        producer.produce(app.topic(("reports", "assignments")[number % 2]), record)
    producer.flush()
    sent = forceagg("send", *app.flags, "-", input=as_lines(feed[400:]))
    assert (sent.returncode, sent.stdout) == (1, "sent 200 messages\n"), "bad rows are sent too"
    expected, refusals = replayed_with_refusals(feed)
    app.settles_to(expected)
    letters = [dict(own.headers())["forceagg.error"].decode() for own in app.read("dead-letters")]
    assert sorted(letters) == refusals != []
    eventually(lambda: sum(own.metric("messages_total") for own in pair) == len(feed))


def test_send_spreads_a_trackers_rows_and_keeps_the_order_of_messages_with_no_time(app):
    feed = []
    for number in range(60):
        pair = [tracker_row(f"v{number}", "a"), assignment(f"v{number}", "b")]
        feed += pair[:: 1 if number % 2 else -1]
    forceagg("send", *app.flags, "-", input=as_lines(feed))
    assert {own.partition() for own in app.read("reports")} == {0, 1, 2, 3}
    assert len(app.read("reports")) == 60
    instance = app.start().ready()
    instance.until(
        lambda: instance.metric("messages_total") == 120 and not instance.metric("pending")
    )
    members = {
        key: [own["object_id"] for own in unit["members"]] for key, unit in app.final().items()
    }
    assert members == {
        key: [own["object_id"] for own in unit["members"]] for key, unit in replayed(feed).items()
    }
