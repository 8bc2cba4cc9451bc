"""A steady trickle of reports, and how long any of its clusters goes without a result."""

import time
from calendar import timegm
from itertools import count
from threading import Event, Thread

import orjson
from confluent_kafka import OFFSET_BEGINNING, TopicPartition

from tests.support import eventually
from tests.support.feeds import START, assignment, encoded, report

_CLUSTERS = 16
_IMPATIENT = {
    "socket.timeout.ms": 4000,
    "topic.metadata.refresh.interval.ms": 1000,
    "socket.connection.setup.timeout.ms": 2000,
}


class Pulse:
    """It goes through librdkafka at both ends, so a pause includes that client's own."""

    def __init__(self, app):
        self._app, self._stop, self.sent = app, Event(), {}
        self._heard = dict.fromkeys(range(_CLUSTERS), (-1, time.monotonic()))
        self._beat, self._longest = 0, 0.0
        self._threads = [Thread(target=own, daemon=True) for own in (self._send, self._listen)]

    def __enter__(self):
        for thread in self._threads:
            thread.start()
        self.recovers(180)
        return self

    def __exit__(self, *_):
        self._stop.set()
        for thread in self._threads:
            thread.join()

    def _send(self):
        producer = self._app.producer(_IMPATIENT | {"request.timeout.ms": 4000})
        for n in range(_CLUSTERS):
            self.sent["assigned", n] = assignment(f"beat{n}", f"pulse{n}", time=START)
            producer.produce(self._app.topic("assignments"), encoded(self.sent["assigned", n]))
        for self._beat in count(1):
            for n in range(_CLUSTERS):
                self.sent[n] = report(f"beat{n}", time=START + self._beat)
                producer.produce(self._app.topic("reports"), encoded(self.sent[n]), f"beat{n}")
            producer.poll(0)
            if self._stop.wait(0.25):
                break
        assert producer.flush(120) == 0

    def _listen(self):
        consumer = self._app.consumer(_IMPATIENT | {"fetch.wait.max.ms": 200})
        consumer.assign(
            [
                TopicPartition(self._app.topic("classifications"), n, OFFSET_BEGINNING)
                for n in range(4)
            ]
        )
        while not self._stop.is_set():
            for record in consumer.consume(500, 0.1):
                if not record.error() and record.key().startswith(b"platoon/pulse"):
                    number, now = int(record.key()[13:]), time.monotonic()
                    self._longest = max(self._longest, now - self._heard[number][1])
                    moment = time.strptime(
                        orjson.loads(record.value())["time"], "%Y-%m-%dT%H:%M:%SZ"
                    )
                    self._heard[number] = timegm(moment) - START, now
        consumer.close()

    def recovers(self, timeout=120):
        """Waits until all have a result for a report sent from now on. Gives the longest pause."""
        beat = self._beat + 1
        eventually(
            lambda: min(own for own, _ in self._heard.values()) > beat, timeout, self._app.logs
        )
        longest, self._longest = self._longest, 0.0
        return longest
