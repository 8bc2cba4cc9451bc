"""Who must be looked at when."""

from heapq import heappop, heappush

from forceagg.fusion.events import Identity


class TimerQueue:
    """An entry may be out of date, so its owner checks again."""

    def __init__(self) -> None:
        self._heap: list[tuple[int, Identity]] = []

    def add(self, time: int, identity: Identity) -> None:
        heappush(self._heap, (time, identity))

    def has_due(self, now: int) -> bool:
        return bool(self._heap) and self._heap[0][0] <= now

    def pop(self) -> tuple[int, Identity]:
        return heappop(self._heap)
