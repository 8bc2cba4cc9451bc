"""The whole service in one partition, fed message by message, with no broker."""

from forceagg.catalogue.model import Catalogue
from forceagg.contract.events import Arrival, Stamp
from forceagg.contract.settings import InputSettings, RetentionSettings
from forceagg.contract.text import parse_message
from forceagg.contract.times import SECOND
from forceagg.engine.fitness.scoring import Engine
from forceagg.formats.reader import Reader, is_assignment
from forceagg.fusion.events import Result
from forceagg.fusion.partition import Partition

_LONGEST_LAST_SILENCE = 86_400 * SECOND


class FeedClock:
    """The time of a recorded feed: the latest that two different messages have reached.

    So one message with a wrong date cannot expire the others.
    """

    def __init__(self) -> None:
        self.time = 0
        self._latest = 0
        self._latest_message = b""
        self._latest_came_last = False

    def observe(self, time: int, message: bytes) -> None:
        if message != self._latest_message:
            self.time = max(self.time, min(time, self._latest))
        self._latest_came_last = time >= self._latest
        if self._latest_came_last:
            self._latest, self._latest_message = time, message

    def final_time(self, lifetime: float) -> int:
        """Nothing follows to confirm the latest time, so it is believed if it is plausible."""
        plausible = _LONGEST_LAST_SILENCE if self._latest_came_last else lifetime * SECOND / 10
        return self._latest if self._latest - self.time <= plausible else self.time


class Replay:
    def __init__(
        self,
        catalogue: Catalogue,
        inputs: InputSettings,
        retention: RetentionSettings,
        engine: Engine,
    ) -> None:
        self._reader = Reader(catalogue, inputs)
        self._lifetime = retention.expire_after
        self._clock = FeedClock()
        self._position = 0
        self.partition = Partition(catalogue, retention, engine)
        self.skipped = 0
        """SAPIENT messages that held no detection."""

    def take(self, message: bytes, now: int) -> None:
        """Apply one message; `now` is the wall clock. Raises `InputError` if it is refused."""
        data = parse_message(message)
        self._position += 1
        # With no time of its own, a message is as new as the present, as it is on Kafka.
        present = (self._lifetime and self._clock.time) or now
        arrival = Arrival(int(present), self._position, False, now)
        if is_assignment(data):
            events = self._reader.assignments(data, arrival)
            self._advance(events[0].stamp, message)
            for event in events:
                self.partition.send(event)
        elif report := self._reader.report(data, arrival):
            self._advance(report.stamp, message)
            self.partition.report(report)
        else:
            self.skipped += 1

    def _advance(self, stamp: Stamp, message: bytes) -> None:
        if stamp.dated:
            self._clock.observe(stamp.time, message)
            self.partition.set_clock(self._clock.time)

    def settle(self) -> list[Result]:
        """The results of the messages taken since the last call."""
        return self.partition.settle().results

    def finish(self) -> list[Result]:
        """The results of reaching the end of the feed."""
        self.partition.set_clock(self._clock.final_time(self._lifetime or 0))
        return self.settle()
