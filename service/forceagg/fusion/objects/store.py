"""The objects of one task, with their counts and expiry timers."""

from collections import Counter
from collections.abc import Iterator
from sys import intern

from forceagg.catalogue.model import Catalogue
from forceagg.fusion.events import Identity
from forceagg.fusion.objects.reports import ReportSet
from forceagg.fusion.objects.state import ObjectState
from forceagg.fusion.timers import TimerQueue


class ObjectStore:
    """Creates objects on demand, and frees them. Call `review` after changing one.

    `lifetime` is `--expire-after` in microseconds.
    """

    def __init__(self, catalogue: Catalogue, lifetime: int | None) -> None:
        self._catalogue = catalogue
        self._lifetime = lifetime
        self._objects: dict[Identity, ObjectState] = {}
        self.find = self._objects.get
        self.timers = TimerQueue()
        self.by_level: Counter[str] = Counter()
        self.lacking: Counter[str | None] = Counter()

    def __iter__(self) -> Iterator[ObjectState]:
        return iter(list(self._objects.values()))

    def get(self, level: str, object_id: str) -> ObjectState:
        """The object, which is created if it is new."""
        state = self._objects.get((level, object_id))
        if state is None:
            state = ObjectState((intern(level), object_id), ReportSet(self._catalogue, level))
            self._objects[state.identity] = state
            self.by_level[level] += 1
        return state

    def review(self, state: ObjectState) -> None:
        """Update the counts. Free the object if it holds nothing."""
        if (lack := state.lack()) != state.counted_lack:
            self.lacking[state.counted_lack] -= 1
            self.lacking[lack] += 1
            state.counted_lack = lack
        has_reports = state.has_evidence or state.reports.dropped
        if not (has_reports or state.version or state.fix or state.centre):
            del self._objects[state.identity]
            self.by_level[state.identity[0]] -= 1
        else:
            self.set_timer(state)

    def set_timer(self, state: ObjectState) -> None:
        """Call it as soon as the object gains a report, a position or an assignment."""
        if self._lifetime is not None and (since := state.oldest_time()) is not None:
            due = since + self._lifetime
            if state.timer is None or due < state.timer:
                state.timer = due
                self.timers.add(due, state.identity)
