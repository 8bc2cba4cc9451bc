"""After any fault, the final records equal those of `replay`, and versions have only risen."""

import signal
import time
import tomllib
from random import Random

import pytest

from forceagg import parse_catalogue
from tests.support import eventually
from tests.support.clusters import SMALL_FORCE, assert_matches_oracle, small_force_feed
from tests.support.deployment import Deployment
from tests.support.feeds import busy_feed, platoon, replayed
from tests.support.load import owned, under_load, working


def test_kills_at_random_moments_under_load(app):
    feed, random = busy_feed(1, 300), Random(1)
    app.create_inputs()
    with under_load(app, feed, 20):
        for _ in range(3):
            instance = working(app.start())
            time.sleep(random.random())
            instance.kill()
    app.start()
    app.settles_to(replayed(feed))


def test_two_instances_with_one_killed_match_the_oracle_on_three_levels(app, tmp_path):
    app.catalogue = tmp_path / "catalogue.toml"
    app.catalogue.write_text(SMALL_FORCE)
    data, feed = tomllib.loads(SMALL_FORCE), small_force_feed(1, battalions=10)
    pair = app.start(), app.start()
    eventually(lambda: [owned(own) for own in pair] == [2, 2])
    with under_load(app, feed, 4):
        working(pair[0]).kill()
    app.settles_to(replayed(feed, parse_catalogue(data)))
    assert_matches_oracle(app.final(), data, feed)


@pytest.mark.chaos
def test_instances_join_and_leave_during_a_restore_and_outnumber_the_partitions(app):
    feed = busy_feed(2, 2500, changes=1)
    first = app.start("--partitions", 2).ready()
    app.produce(feed[:-2000])
    first.until(app.drained)
    with under_load(app, feed[-2000:], 10):
        leaver = app.start()
        leaver.until(lambda: leaver.metric("partitions", state="restoring"))
        crowd = [first, app.start(), app.start()]
        assert leaver.stop() == 0
        eventually(lambda: sorted(map(owned, crowd)) == [0, 1, 1])
        assert min(crowd, key=owned).ready()
        assert first.stop() == 0
    app.settles_to(replayed(feed))


def test_a_frozen_instance_is_replaced_commits_nothing_stale_and_rejoins(app):
    feed = busy_feed(3, 300)
    frozen = app.start().ready()
    with under_load(app, feed, 8):
        working(frozen).send_signal(signal.SIGSTOP)
        relief = app.start()
    app.settles_to(replayed(feed))
    published = len(app.read("classifications"))
    frozen.send_signal(signal.SIGCONT)
    eventually(
        lambda: frozen.metric("rebalances_total") > 1 and owned(frozen) == owned(relief) == 2
    )
    assert len(app.read("classifications")) == published
    relief.stop()
    app.produce(platoon("after"))
    app.settles_to(replayed(feed + platoon("after")))


def unready(instance, reason):
    instance.until(lambda: reason in instance.get("/readyz")[1])
    assert (instance.get("/readyz")[0], instance.get("/healthz")[0]) == (503, 200)


@pytest.mark.chaos
def test_a_broker_absent_at_the_start_and_restarted_under_load(new_broker):
    feed = busy_feed(4, 300)
    with new_broker() as broker, Deployment(broker.servers) as app:
        instance, impatient = app.start(), app.start()
        unready(impatient, f"cannot connect to Kafka at {broker.servers}")
        assert impatient.stop() == 0
        broker.start()
        instance.ready()
        with under_load(app, feed, 8):
            working(instance)
            broker.stop()
            unready(instance, "broker: ")
            broker.start()
        app.settles_to(replayed(feed))
        instance.ready()
        assert "Traceback" not in instance.log


@pytest.mark.parametrize("harm", [signal.SIGKILL, signal.SIGSTOP], ids=["dead", "frozen"])
@pytest.mark.chaos
def test_sigterm_ends_it_cleanly_when_the_broker_goes_in_mid_transaction(new_broker, harm):
    with new_broker() as broker, Deployment(broker.servers) as app:
        broker.start()
        instance = app.start().ready()
        app.produce(busy_feed(5, 2000))
        instance.until(lambda: instance.metric("messages_total"))
        broker.send_signal(harm)
        time.sleep(1)
        assert instance.stop() == 0
        assert instance.log.endswith("stopped\n"), "it needed its last resort"
