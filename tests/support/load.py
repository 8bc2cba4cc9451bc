"""Keep a deployment busy while a test does its harm."""

import re
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import count
from threading import Event

from tests.support.feeds import START, assignment, report, retraction, shuffled

_PROBES = [f"load{number}" for number in range(16)]


@contextmanager
def under_load(app, feed, seconds):
    """Sends the feed while the block does its harm, however long that takes.

    Most of the feed goes in about `seconds`, and the rest when the block ends. Until then some
    probe clusters keep changing, so every instance has work. They dissolve at the end.
    """
    mixed, producer, ended = shuffled(feed, 1), app.producer(), Event()

    def trickle():
        size, reserve = len(mixed) // (20 * seconds) + 1, len(mixed) // 10
        app.produce([assignment(own, own, time=START) for own in _PROBES], producer)
        for step in count():
            sent = min((step + 1) * size, len(mixed) - reserve)
            probe = report(_PROBES[step % len(_PROBES)], mass=1 / (2 + step), time=START + step)
            app.produce([*mixed[step * size : sent], probe], producer, keyed=False)
            if ended.wait(0.05):
                break
        ends = [retraction(own, time=START + step + 1) for own in _PROBES]
        app.produce(mixed[sent:] + ends, producer, keyed=False)

    with ThreadPoolExecutor() as pool:
        sending = pool.submit(trickle)
        try:
            yield
        finally:
            ended.set()
        sending.result()


def working(instance):
    instance.until(lambda: instance.metric("classifications_total"))
    return instance


def owned(instance):
    return instance.metric("partitions", state="running")


def worker_ids(instance):
    """The process id of each of its workers, or of their last replacements."""
    return list(map(int, dict(re.findall(r"worker (\d+) is process (\d+)", instance.log)).values()))
