"""Keep a deployment busy while a test does its harm."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from tests.support.feeds import shuffled


@contextmanager
def under_load(app, feed, seconds):
    """Sends the feed over about `seconds`, while the block does its harm."""
    mixed, producer = shuffled(feed, 1), app.producer()

    def trickle():
        size = len(mixed) // (20 * seconds) + 1
        for start in range(0, len(mixed), size):
            app.produce(mixed[start : start + size], producer, keyed=False)
            time.sleep(0.05)

    with ThreadPoolExecutor() as pool:
        sending = pool.submit(trickle)
        yield
        sending.result()


def working(instance):
    instance.until(lambda: instance.metric("classifications_total"))
    return instance


def owned(instance):
    return instance.metric("partitions", state="running")
