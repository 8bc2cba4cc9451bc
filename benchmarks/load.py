"""The messages of the service's benchmark, and how their passage is timed."""

import time
from datetime import UTC, datetime
from random import Random
from statistics import quantiles

import orjson
import psutil
from confluent_kafka import OFFSET_END, TopicPartition

from forceagg.simulation.sensors import Noise, Sensors
from tests.support.feeds import EXAMPLE, assignment

_QUIET_SECONDS = 2
_RATE = 1000


class Load:
    """Platoons of four vehicles, with three reports on each."""

    def __init__(self, clusters):
        self.clusters = clusters
        self._sensors, self._random = Sensors(EXAMPLE, Noise()), Random(1)

    def _report(self, cluster, vehicle, number):
        propositions = self._sensors.reports(cluster % 3)[0]
        return {
            "report_id": f"r{number}",
            "object_id": f"v{cluster}-{vehicle}",
            "propositions": propositions,
        }

    def first_sightings(self):
        messages = []
        for cluster in range(self.clusters):
            for vehicle in range(4):
                messages.append(assignment(f"v{cluster}-{vehicle}", f"p{cluster}"))
                messages += [self._report(cluster, vehicle, number) for number in range(3)]
        self._random.shuffle(messages)
        return messages

    def revision(self, cluster=None):
        pick = self._random.randrange
        return self._report(pick(self.clusters) if cluster is None else cluster, pick(4), pick(3))


def outputs(app):
    return [TopicPartition(app.topic("classifications"), n, OFFSET_END) for n in range(4)]


def backlog_seconds(app, messages, partitioner="consistent_random", keys=None):
    """One transaction makes all messages visible at once. The time ends at the last output.

    With `keys`, the messages are bytes for the reports topic.
    """
    config = {"transactional.id": f"{app.app_id}.load", "transaction.timeout.ms": 600_000}
    producer, consumer = app.producer(config | {"partitioner": partitioner}), app.consumer()
    producer.init_transactions()
    producer.begin_transaction()
    for value, key in zip(messages, keys, strict=True) if keys else ():
        producer.produce(app.topic("reports"), value, key)
    producer.flush()
    for start in () if keys else range(0, len(messages), 200_000):
        app.produce(messages[start : start + 200_000], producer)

    def written():
        return sum(consumer.get_watermark_offsets(own)[1] for own in outputs(app))

    before = seen = written()
    producer.commit_transaction()
    started = moved = time.monotonic()
    process = psutil.Process(app.instances[-1].popen.pid)
    worked_at = checked_at = started
    while seen == before or time.monotonic() - max(moved, worked_at) < _QUIET_SECONDS:
        time.sleep(0.05)
        if (now := written()) != seen:
            seen, moved = now, time.monotonic()
        # On a slow machine, an application can be at work for long and write nothing.
        if time.monotonic() - checked_at > 0.5:
            checked_at = time.monotonic()
            if process.cpu_percent() > 50:
                worked_at = checked_at
    consumer.close()
    return moved - started


def latencies(app, load, seconds, huge=()):
    """(p50, p99) from sending a report to reading, committed, the output that bears its time.

    Meanwhile a member of `huge` changes 20 times a second. Its cluster's results do not count.
    """
    producer, consumer = app.producer({"linger.ms": 1}), app.consumer({"fetch.wait.max.ms": 100})
    consumer.assign(outputs(app))
    consumer.consume(4, 1)
    messages = [load.revision(number % load.clusters) for number in range(_RATE * seconds)]
    delays, sent, started = [], 0, time.time()
    while len(delays) < len(messages) and time.time() < started + seconds + 10:
        while sent < min(len(messages), (time.time() - started) * _RATE):
            value = orjson.dumps(messages[sent] | {"time": datetime.now(UTC)})
            producer.produce(app.topic("reports"), value, messages[sent]["object_id"])
            sent += 1
            if huge and not sent % 50:
                change = load.revision() | {"object_id": huge[sent // 50 % len(huge)]}
                producer.produce(app.topic("reports"), orjson.dumps(change), change["object_id"])
        producer.poll(0)
        for record in consumer.consume(500, 0.002):
            if not record.error() and record.key() != b"platoon/huge":
                stamp = record.value().rpartition(b'"time":"')[2].partition(b'"')[0].decode()
                delays.append(time.time() - datetime.fromisoformat(stamp).timestamp())
    consumer.close()
    assert len(delays) > 0.98 * len(messages), "the output fell behind"
    centiles = quantiles(delays[_RATE:], n=100)
    return centiles[49], centiles[98]
