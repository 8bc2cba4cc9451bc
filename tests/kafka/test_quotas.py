"""A broker that throttles the service. `make quotas` runs these long tests."""

import time

import pytest

from forceagg.kafka.client.producer import COMMIT_TIMEOUT
from tests.support.deployment import Deployment
from tests.support.feeds import busy_feed, platoon, replayed

pytestmark = pytest.mark.timeout(1500)


@pytest.fixture
def broker(new_broker):
    with new_broker() as broker:
        broker.start()
        yield broker


@pytest.mark.chaos
@pytest.mark.parametrize(
    ("platoons", "partitions", "rate"), [(4000, 4, 50_000), (30_000, 16, 1_000_000)]
)
def test_a_restore_ends_under_a_consumer_quota(broker, platoons, partitions, rate):
    with Deployment(broker.servers, "10s") as app:
        first = app.start("--partitions", partitions).ready()
        app.produce(busy_feed(1, platoons, changes=0))
        first.until(lambda: app.drained() and not first.metric("pending"), 600)
        first.stop()
        broker.set_quota(consumer_byte_rate=rate)
        size, started, second = broker.log_bytes(app.topic("state")), time.monotonic(), app.start()
        second.until(lambda: second.get("/readyz")[0] == 200, 3 * size / rate)
        seconds = time.monotonic() - started
        print(
            f"{size / 1e6:.1f} MB in {seconds:.0f} s: {seconds * rate / size:.2f} times size / rate"
        )
        assert second.metric("partition_restarts_total") == 0
        assert second.metric("throttled_seconds_total") > 0


@pytest.mark.chaos
def test_a_backlog_clears_under_a_producer_quota(broker):
    feed = busy_feed(1, 3000)
    with Deployment(broker.servers, "10s") as app:
        app.create_inputs()
        app.produce(feed)
        broker.set_quota(producer_byte_rate=100_000)
        started, instance = time.monotonic(), app.start().ready()
        instance.until(lambda: app.drained() and not instance.metric("pending"), 900)
        print(f"{len(feed)} messages in {time.monotonic() - started:.0f} s")
        app.settles_to(replayed(feed))
        assert instance.metric("partition_restarts_total") == 0
        assert "throttles" in instance.log


@pytest.mark.chaos
def test_one_throttle_longer_than_every_deadline_is_waited_out(new_broker):
    """A lowered quota also counts the bytes of the broker's last window, here one minute."""
    feed = busy_feed(1, 2000)
    with new_broker(settings={"quota.window.num": 60}) as broker:
        broker.start()
        broker.set_quota(consumer_byte_rate=10**12)
        with Deployment(broker.servers, "10s") as app:
            instance = app.start().ready()
            app.produce(feed)
            instance.until(app.drained)
            broker.set_quota(consumer_byte_rate=broker.log_bytes(app.topic("reports")) // 140)
            seconds = float(instance.logged(r"throttles this client, now for ([\d.]+) s")[1])
            print(f"throttled for {seconds} s")
            assert seconds > COMMIT_TIMEOUT
            broker.set_quota(consumer_byte_rate=10**12)
            app.produce(platoon("late"))
            app.settles_to(replayed(feed + platoon("late")), seconds + 120)
            assert instance.metric("partition_restarts_total") == 0
            assert "ERROR" not in instance.log
