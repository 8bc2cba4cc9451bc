"""Where SAPIENT's nodes have been, which turns their bearings into positions."""

from bisect import bisect_right
from typing import Any

import orjson

from forceagg.contract.events import Bearing, Fix, Position, SensorPosition
from forceagg.fusion.events import Changes, Identity, TimedPosition
from forceagg.fusion.serde import changelog as codec
from forceagg.picture.sphere import destination

REMEMBERED = 32
"""The newest positions of a node."""


class SensorTracks:
    def __init__(self) -> None:
        self._tracks: dict[str, list[tuple[int, Position]]] = {}
        self._seen_by: dict[str, set[Identity]] = {}

    def knows(self, node: str) -> bool:
        return node in self._tracks

    def place(self, fix: Fix) -> TimedPosition | None:
        """A bearing is from where its node last was by then; or else from where it first was."""
        where, time = fix.place, fix.time if fix.dated else None
        if isinstance(where, Position):
            return TimedPosition(where, time)
        track = self._tracks.get(where.node)
        if track is None:
            return None
        before = bisect_right(track, fix.time, key=lambda stop: stop[0])
        _, origin = track[max(0, before - 1)]
        return TimedPosition(destination(origin, where.degrees, where.metres), time)

    def follow(self, identity: Identity, earlier: Fix | None, fix: Fix | None) -> None:
        """Note that an object's fix has changed."""
        if earlier is not None and isinstance(earlier.place, Bearing):
            seen = self._seen_by[earlier.place.node]
            seen.remove(identity)
            if not seen:
                del self._seen_by[earlier.place.node]
        if fix is not None and isinstance(fix.place, Bearing):
            self._seen_by.setdefault(fix.place.node, set()).add(identity)

    def add(self, station: SensorPosition, out: Changes) -> list[Identity]:
        """Returns the objects that may have moved."""
        earlier = self._tracks.get(station.node, [])
        track = sorted({*earlier, (station.time, station.position)})[-REMEMBERED:]
        if track == earlier:
            return []
        self._tracks[station.node] = track
        out.store(codec.key("station", station.node), codec.pack(*track), bool(earlier))
        if {position for _, position in earlier} == {station.position}:
            return []
        return sorted(self._seen_by.get(station.node, ()))

    def restore(self, identity: list[Any], value: bytes) -> None:
        (node,) = identity
        self._tracks[node] = [(time, Position(*place)) for time, place in orjson.loads(value)]
