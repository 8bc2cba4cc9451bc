"""Expiry: a queue of timers, and the clock that drives it when a feed is replayed."""

from heapq import heappop, heappush

from forceagg.contract.times import SECOND
from forceagg.fusion.events import Identity

_LONGEST_LAST_SILENCE = 86_400 * SECOND


class TimerQueue:
    """A min-heap of expiry times. Timers are never cancelled, so the owner checks each again."""

    def __init__(self) -> None:
        self._heap: list[tuple[int, Identity]] = []

    def add(self, time: int, identity: Identity) -> None:
        heappush(self._heap, (time, identity))

    def has_due(self, now: int) -> bool:
        return bool(self._heap) and self._heap[0][0] <= now

    @property
    def next_time(self) -> int | None:
        return self._heap[0][0] if self._heap else None

    def pop(self) -> tuple[int, Identity]:
        return heappop(self._heap)


class FeedClock:
    """The stream time of a recorded feed: the latest time that two different messages reached.

    It takes two, so that one message with a wrong date cannot expire all the others.
    """

    def __init__(self) -> None:
        self.time = 0
        self._latest = 0
        self._latest_message: object = None
        self._latest_came_last = False

    def observe(self, time: int, message: object) -> None:
        if message != self._latest_message:
            self.time = max(self.time, min(time, self._latest))
        self._latest_came_last = time >= self._latest
        if self._latest_came_last:
            self._latest = time
            self._latest_message = message

    def final_time(self, lifetime: float) -> int:
        """At the end no second message can confirm the latest time, so it is used if plausible."""
        plausible = _LONGEST_LAST_SILENCE if self._latest_came_last else lifetime * SECOND / 10
        return self._latest if self._latest - self.time <= plausible else self.time
