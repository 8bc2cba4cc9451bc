"""What the two stages of one partition share."""

from collections.abc import Callable
from dataclasses import dataclass, field
from heapq import heappop, heappush

from forceagg.catalogue.model import Catalogue
from forceagg.fusion.events import Census, Changes, Event, Identity
from forceagg.fusion.stored.codec import EventCodec


@dataclass
class Context:
    catalogue: Catalogue
    codec: EventCodec
    send: Callable[[Event], None]
    """Delivers an event, at once if its owner is this partition."""
    lifetime: int | None
    """`expire_after` in microseconds."""
    now: int = 0
    changes: Changes = field(default_factory=Changes)
    census: Census = field(default_factory=Census)

    def store(self, key: bytes, value: bytes | None, existed: bool) -> None:
        """Write a state record, or delete it with None."""
        self.changes.state[key] = value
        self.census.keys += (value is not None) - existed


class Agenda:
    """Who must be looked at when. An entry may be out of date, so its owner checks again."""

    def __init__(self) -> None:
        self._heap: list[tuple[int, Identity]] = []

    def add(self, time: int, identity: Identity) -> None:
        heappush(self._heap, (time, identity))

    def has_due(self, now: int) -> bool:
        return bool(self._heap) and self._heap[0][0] <= now

    def pop(self) -> tuple[int, Identity]:
        return heappop(self._heap)
