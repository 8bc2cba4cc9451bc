"""The topics are copied to another cluster, which gives them new ids and offsets."""

from contextlib import contextmanager
from threading import Event, Thread

import pytest
from confluent_kafka import OFFSET_BEGINNING, TopicPartition

from tests.support import eventually
from tests.support.broker import class_path
from tests.support.deployment import Deployment
from tests.support.feeds import START, busy_feed, membership, platoon, replayed, shuffled
from tests.support.load import owned, under_load

COMPACT = {"cleanup.policy": "compact"}
TOPICS = {
    "reports": {},
    "assignments": {},
    "classifications": COMPACT,
    "dead-letters": {},
    "state": COMPACT,
    "internal": {"retention.ms": -1},
}


@contextmanager
def copying(app):
    """Yields a list that gains every record as it is committed, before any is purged."""
    consumer, records, stop = app.consumer(), [], Event()
    sources = [
        TopicPartition(app.topic(own), n, OFFSET_BEGINNING) for own in TOPICS for n in range(4)
    ]
    consumer.assign(sources)

    def follow():
        while not stop.is_set():
            records.extend(own for own in consumer.consume(5000, 0.05) if not own.error())

    def has_all(role):
        wanted = {(own.partition(), own.offset()) for own in app.read(role)}
        return wanted <= {
            (own.partition(), own.offset()) for own in records if own.topic() == app.topic(role)
        }

    thread = Thread(target=follow)
    thread.start()
    try:
        yield records
        eventually(lambda: all(map(has_all, TOPICS)))
    finally:
        stop.set()
        thread.join()
        consumer.close()


def put_back(app, records):
    producer = app.producer()
    for own in records:
        place = {"partition": own.partition(), "timestamp": own.timestamp()[1]}
        producer.produce(own.topic(), own.value(), own.key(), headers=own.headers(), **place)
    assert producer.flush(60) == 0


def moved_to(target, records, later=()):
    for role, config in TOPICS.items():
        target.create(role, 4, config)
    put_back(target, records)
    target.produce(later)
    return target.start()


@pytest.fixture(scope="module")
def history(servers):
    """Two instances ran, and then one. Gives the feed, all the records, and the app id."""
    feed = busy_feed(4, 40, changes=6) + platoon("brief")
    feed.append(membership("brief", [], time=START + 1))
    with Deployment(servers) as app:
        pair = app.start(), app.start()
        eventually(lambda: list(map(owned, pair)) == [2, 2])
        with copying(app) as records:
            half = [*feed[: len(feed) // 2], *platoon("brief")]
            app.produce(half, keyed=False)
            app.settles_to(replayed(half))
            pair[1].stop()
            app.produce(feed[len(feed) // 2 :], keyed=False)
            app.settles_to(replayed(feed))
            # An event that is read twice, long after its time, changes nothing.
            put_back(app, [own for own in records if own.topic() == app.topic("internal")])
            app.settles_to(replayed(feed))
            pair[0].stop()
        return feed, records, app.app_id


@pytest.fixture
def target(servers, history):
    """The same topics, deleted, so that they come back with new ids."""
    with Deployment(servers) as app:
        app.app_id = app.flags[-1] = history[2]
        for role in TOPICS:
            app.delete(role)
        eventually(lambda: not any(map(app.partitions, TOPICS)))
        yield app
        print(app.logs())


def with_state_behind(records, app):
    """Partition 1 has only its first third, and partition 2 nothing."""
    state = [own for own in records if own.topic() == app.topic("state")]
    first = [own for own in state if own.partition() == 1]
    lost = {*map(id, first[len(first) // 3 :]), *(id(own) for own in state if own.partition() == 2)}
    return [own for own in records if id(own) not in lost]


def without_inputs(records, app):
    return [own for own in records if own.topic() not in map(app.topic, ("reports", "assignments"))]


@pytest.mark.xdist_group("move")
@pytest.mark.parametrize("cut", [lambda records, _: records, with_state_behind, without_inputs])
def test_the_service_goes_on_from_a_copy_and_versions_only_rise(history, target, cut):
    feed, records, _ = history
    instance, more = moved_to(target, cut(records, target)), busy_feed(5, 10, changes=0)
    instance.ready()
    target.produce(platoon("later"))
    target.settles_to(replayed(feed + platoon("later")))
    assert instance.metric("topics_renewed_total", topic=target.topic("state")) >= 1
    instance.kill()
    target.start()
    more = [own | {"time": own["time"] + 10**6} for own in more]
    target.produce(more)
    target.settles_to(replayed(feed + platoon("later") + more))


def without_reports(records, app):
    return [own for own in records if own.topic() != app.topic("reports")]


@pytest.mark.xdist_group("move")
@pytest.mark.parametrize("late", [[], platoon("late")[:1]], ids=["no reports", "later ones"])
def test_state_that_is_behind_what_the_inputs_still_hold_is_refused(history, target, late):
    """The assignments go back far enough, and must not hide that the reports do not."""
    moved = without_reports(with_state_behind(history[1], target), target)
    instance = moved_to(target, moved, late)
    assert instance.popen.wait(45) == 2
    assert "Copy the topics again" in instance.log


MIRROR = """
clusters = old, new
old.bootstrap.servers = {}
new.bootstrap.servers = {}
old->new.enabled = true
old->new.topics = {}.*
old.consumer.isolation.level = read_committed
replication.policy.class = org.apache.kafka.connect.mirror.IdentityReplicationPolicy
topics.exclude = mm2-.*, __.*
emit.heartbeats.enabled = false
emit.checkpoints.enabled = false
sync.topic.acls.enabled = false
replication.factor = 1
offset-syncs.topic.replication.factor = 1
offset.storage.replication.factor = 1
status.storage.replication.factor = 1
config.storage.replication.factor = 1
"""


@pytest.mark.chaos
@pytest.mark.timeout(1200)
def test_a_move_with_mirror_maker_2(new_broker, tmp_path):
    feed = busy_feed(6, 300)
    first, later = shuffled(feed[:-400], 1, 0), feed[-400:]
    with new_broker() as source, new_broker() as sink:
        source.start()
        sink.start()
        with Deployment(source.servers) as old, Deployment(sink.servers) as new:
            new.app_id = new.flags[-1] = old.app_id
            pair = old.start(), old.start()
            eventually(lambda: list(map(owned, pair)) == [2, 2])
            (tmp_path / "mm2").write_text(MIRROR.format(source.servers, sink.servers, old.app_id))
            java = ["java", "-cp", class_path(artifact="connect-mirror", release="4.1.1")]
            tool = "org.apache.kafka.connect.mirror.MirrorMaker"
            mirror = old.spawn(tool, tmp_path / "mm2", program=java)
            mirror.until(lambda: all(map(new.partitions, TOPICS)) and new.read("state"), 300)
            with under_load(old, first, 20):
                pair[1].until(lambda: pair[1].metric("messages_total") > len(first) / 4)
                pair[1].stop()
                pair[0].until(lambda: pair[0].metric("messages_total") > len(first) / 2)
                pair[0].stop()
            roles = [role for role in TOPICS if role != "internal"]
            mirror.until(lambda: all(len(new.read(own)) == len(old.read(own)) for own in roles))
            mirror.kill()
            print(f"{len(new.read('internal'))} internal records were copied")
            new.start()
            new.start()
            new.produce(later)
            new.settles_to(replayed(feed))
            print(f"all {len(new.final())} clusters equal replay")
