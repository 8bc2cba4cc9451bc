"""Where a unit has been, and so which way it is going."""

from typing import NamedTuple

from forceagg.contract.events import LatLon
from forceagg.contract.times import SECOND
from forceagg.geodesy.sphere import bearing, distance

MOST_POINTS = 32
_STEP_METRES = 20
_STILL_METRES = 50
"""A smaller move may be only noise, or a member that was missed."""
_BASELINE = 60 * SECOND
_LONGEST = 86_400 * SECOND
_TOP_SPEED = 100


class TrailPoint(NamedTuple):
    position: LatLon
    time: int | None


Trail = tuple[TrailPoint, ...]
"""Oldest first. The last point is the present."""


class Motion(NamedTuple):
    heading: float | None = None
    """Degrees clockwise from true north; None if it stands still."""
    speed: float | None = None
    """Metres a second; None if that is not known."""


def extended(trail: Trail, point: TrailPoint) -> Trail:
    if point.time is not None:
        # A record of the same time corrects the last, as a frame's rows arrive one by one.
        trail = tuple(one for one in trail if 0 < point.time - (one.time or 0) <= _LONGEST)
    if len(trail) > 1 and not _are_apart(*trail[-2:]):
        trail = trail[:-1]
    if len(trail) >= MOST_POINTS:
        half = MOST_POINTS // 2
        trail = trail[:half:2] + trail[half:]
    return (*trail, point)


def _are_apart(first: TrailPoint, second: TrailPoint) -> bool:
    waited = (second.time or 0) - (first.time or 0)
    return waited >= _BASELINE or distance(first.position, second.position) >= _STEP_METRES


def motion(trail: Trail) -> Motion:
    """Over the last minute or so."""
    if len(trail) < 2 or (now := trail[-1].time) is None:
        return Motion()
    start = next((one for one in reversed(trail) if now - (one.time or 0) >= _BASELINE), trail[0])
    metres = distance(start.position, trail[-1].position)
    seconds = (now - (start.time or 0)) / SECOND
    if metres < _STILL_METRES:
        return Motion(None, 0.0 if seconds * SECOND >= _BASELINE else None)
    heading = round(bearing(start.position, trail[-1].position)) % 360
    return Motion(heading, round(metres / seconds, 1) if metres <= _TOP_SPEED * seconds else None)
