"""The whole service in one partition, fed message by message, with no broker."""

from collections import Counter
from typing import TYPE_CHECKING

from forceagg.catalogue.model import Catalogue
from forceagg.contract.errors import InputError, WarningCounts, quoted
from forceagg.contract.events import Arrival, Input, PositionUpdate, SensorPosition
from forceagg.contract.fields import fold
from forceagg.contract.settings import InputSettings, RetentionSettings
from forceagg.contract.times import SECOND
from forceagg.formats.envelopes import Message, unwrap
from forceagg.formats.feeds import Content
from forceagg.formats.reader import Reader
from forceagg.formats.values import Warnings
from forceagg.fusion.events import Changes, Result
from forceagg.fusion.scheduler import Scheduler
from forceagg.fusion.task import Task

if TYPE_CHECKING:
    from forceagg.engine.scoring import Engine

_MOST_DOUBTS = 100
"""Different texts. Further ones are counted together."""
_UNSETTLED_MESSAGES = 20_000
_LONGEST_LAST_SILENCE = 86_400 * SECOND


class FeedClock:
    """The time of a recorded feed: the latest that two different messages have reached.

    So one message with a wrong date cannot expire the others.
    """

    def __init__(self) -> None:
        self.time = 0
        self._latest = 0
        self._latest_message: Message | None = None
        self._latest_came_last = False

    def observe(self, time: int, message: Message) -> None:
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
        engine: "Engine",
    ) -> None:
        self._reader = Reader(catalogue, inputs)
        self._lifetime = retention.expire_after
        self._clock = FeedClock()
        self._position = 0
        self.share = Scheduler(engine)
        self.partition = self.share.partitions[0] = Task(catalogue, retention)
        self._doubts: WarningCounts = Counter()
        self.skipped = 0
        """SAPIENT messages that held nothing of use."""
        self.surplus = 0
        """Reports dropped for `max_reports`."""

    def take(self, content: Content, now: int) -> list[InputError]:
        """Apply a record's messages, and return the refusals. `now` is the wall clock."""
        refusals = []
        for message in unwrap(content) if isinstance(content, bytes) else (content,):
            if isinstance(message, InputError):
                refusals.append(message)
                continue
            try:
                self._take(message, now)
            except InputError as error:
                refusals.append(error)
        return refusals

    def _take(self, message: Message, now: int) -> None:
        self._position += 1
        # With no time of its own, a message is as new as the present, as it is on Kafka.
        present = (self._lifetime and self._clock.time) or now
        notes: Warnings = []
        events = self._reader.read(
            message, Arrival(int(present), self._position, False, now), notes
        )
        if events and self._lifetime:
            self._advance(events[0], message)
        for event in events:
            self.share.take(event, self.partition)
        self.skipped += not events
        for doubt, text in notes:
            known = (doubt, text) in self._doubts or len(self._doubts) < _MOST_DOUBTS
            self._doubts[doubt, text if known else f"more of the kind {doubt}"] += 1
        if not self._position % _UNSETTLED_MESSAGES:
            self._forget(self.partition.out)

    def _advance(self, event: Input, message: Message) -> None:
        if not isinstance(event, SensorPosition):
            dating = event.fix if isinstance(event, PositionUpdate) else event.version
            if dating.dated:
                self._clock.observe(dating.time, message)
                self.share.set_clock(self._clock.time)

    def expire(self) -> None:
        """Drop what is too old, as `settle` would, but score nothing."""
        if self._lifetime:
            self.share.flush()
            self.share.expire()

    def _forget(self, changes: Changes) -> None:
        """Nothing is stored here, so only the counts are kept."""
        self._doubts.update(changes.doubts)
        self.surplus += changes.dropped.pop("surplus", 0)
        for held in (changes.state, changes.doubts, changes.conflicts):
            held.clear()

    def settle(self) -> list[Result]:
        """The results of the messages taken since the last call."""
        self.share.work()
        (changes,) = self.share.collect().values()
        self._forget(changes)
        return changes.results

    def end(self) -> None:
        self.share.set_clock(self._clock.final_time(self._lifetime or 0))

    def finish(self) -> list[Result]:
        """The results of reaching the end of the feed."""
        self.end()
        return self.settle()

    def warnings(self) -> list[str]:
        """All that was ignored, guessed or left unused. Ask when the feed is settled."""
        self._forget(self.partition.out)
        warnings = [
            f"{text} ({count} times)" if count > 1 else text
            for (_, text), count in self._doubts.items()
        ]
        if self.surplus:
            warnings.append(f"{self.surplus} old reports were dropped; --max-reports keeps more")
        return warnings + self._unmatched()

    def _unmatched(self) -> list[str]:
        unassigned, unreported = (
            [subject.identity for subject in self.partition.register if subject.lack == lack]
            for lack in ("assignment", "report")
        )
        has_members = any(cluster.seats for cluster in self.partition.clusters)
        if has_members and not (unassigned and unreported):
            return []
        alike = {fold(object_id): (level, object_id) for level, object_id in unreported}
        for level, object_id in unassigned:
            if twin := alike.get(fold(object_id)):
                unassigned[0], unreported[0] = (level, object_id), twin
                break
        halves = [
            f"{len(identities)} {what}, such as {level} {quoted(object_id)}"
            for identities, what in (
                (unassigned, "reported but never assigned"),
                (unreported, "assigned but never reported"),
            )
            for level, object_id in identities[:1]
        ]
        return [f"ids that never meet: {'; '.join(halves)}"] if halves else []
