"""A broker that throttles the service. `make quotas` runs the two long tests."""

import time

import pytest

from tests.support.deployment import Deployment
from tests.support.feeds import busy_feed, replayed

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
