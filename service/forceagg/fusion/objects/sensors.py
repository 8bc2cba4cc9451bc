"""Where SAPIENT's nodes have been, which turns their bearings into positions."""

from bisect import bisect_right

from forceagg.contract.events import Bearing, Fix, Position, SensorPosition
from forceagg.fusion.events import Identity, TimedPosition
from forceagg.fusion.serde.changelog import Track
from forceagg.picture.sphere import destination

TRACK_LENGTH = 32


class SensorTracks:
    """Each node's newest positions, and the objects whose fix is a bearing from that node."""

    def __init__(self) -> None:
        self.tracks: dict[str, Track] = {}
        self._seen_by: dict[str, set[Identity]] = {}

    def resolve(self, fix: Fix) -> TimedPosition | None:
        """A bearing is measured from the node's last position by then, or else from its first."""
        place, time = fix.place, fix.time if fix.dated else None
        if isinstance(place, Position):
            return TimedPosition(place, time)
        track = self.tracks.get(place.node)
        if track is None:
            return None
        before = bisect_right(track, fix.time, key=lambda point: point[0])
        _, origin = track[max(0, before - 1)]
        return TimedPosition(destination(origin, place.degrees, place.metres), time)

    def replace_fix(self, identity: Identity, earlier: Fix | None, fix: Fix | None) -> None:
        if earlier is not None and isinstance(earlier.place, Bearing):
            seen = self._seen_by[earlier.place.node]
            seen.remove(identity)
            if not seen:
                del self._seen_by[earlier.place.node]
        if fix is not None and isinstance(fix.place, Bearing):
            self._seen_by.setdefault(fix.place.node, set()).add(identity)

    def add(self, sensor: SensorPosition) -> list[Identity] | None:
        """The objects whose position may have changed; None if the track is as it was."""
        earlier = self.tracks.get(sensor.node, [])
        track = sorted({*earlier, (sensor.time, sensor.position)})[-TRACK_LENGTH:]
        if track == earlier:
            return None
        self.tracks[sensor.node] = track
        if {position for _, position in earlier} == {sensor.position}:
            return []
        return sorted(self._seen_by.get(sensor.node, ()))
