"""A store for work worth keeping, with a bound on its memory."""

from collections import OrderedDict
from collections.abc import Hashable
from typing import Any


class Cache:
    """Drops the entries used least recently once their sizes pass `capacity` bytes."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.size = 0
        self._entries: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()

    def get(self, key: Hashable) -> Any:
        entry = self._entries.get(key)
        if entry is None:
            return None
        self._entries.move_to_end(key)
        return entry[0]

    def put(self, key: Hashable, value: Any, size: int) -> None:
        self.discard(key)
        if size > self.capacity:
            return
        self._entries[key] = (value, size)
        self.size += size
        while self.size > self.capacity:
            self.size -= self._entries.popitem(last=False)[1][1]

    def discard(self, key: Hashable) -> None:
        self.size -= self._entries.pop(key, (None, 0))[1]
