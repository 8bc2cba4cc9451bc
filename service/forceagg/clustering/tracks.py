"""Smooth an object's positions into a track of constant velocity."""

from math import dist, exp, hypot, sqrt
from typing import NamedTuple

Vector = tuple[float, float, float]
"""Metres from the Earth's centre."""

_STILL: Vector = (0.0, 0.0, 0.0)
_MEMORY_SECONDS = 20.0
_LEAST_DECAY = 0.85
"""However slow the frames are, about seven of them are remembered."""
_FIRST_ERROR, _LEAST_ERROR = 5.0, 2.0
"""Metres on each axis."""
_MANOEUVRE = 4.5
"""A position this many standard errors from its prediction starts the track again."""
_SIGNIFICANT = 3.0
_MAX_SPEED = 100.0
"""Metres a second. A higher speed comes from wrong times, and is not extrapolated."""


class Estimate(NamedTuple):
    point: Vector
    velocity: Vector = _STILL
    span: float = 0.0
    """For how many seconds the velocity has held."""
    error: float = 0.0
    """The standard error of the displacement over that span."""


class Track:
    """A least-squares line through recent positions, whose weights decay with their age."""

    __slots__ = (
        "_covariance",
        "_error",
        "_mean",
        "_mean_time",
        "_time_variance",
        "_weight",
        "estimate",
        "point",
        "time",
    )

    def __init__(self, point: Vector, time: float | None) -> None:
        self._error = _FIRST_ERROR
        self._restart(point, time)

    def _restart(self, point: Vector, time: float | None) -> None:
        self.point = point
        self.time = time
        self.estimate = Estimate(point)
        self._weight = 1.0
        self._mean = point
        self._mean_time = time or 0.0
        self._time_variance = 0.0
        self._covariance = _STILL

    def update(self, point: Vector, time: float | None) -> None:
        if time is None or self.time is None or time <= self.time:
            self._restart(point, time)
            return
        ahead = time - self._mean_time
        if self._time_variance > 0.0:
            expected = _along(self._mean, self._covariance, ahead / self._time_variance)
            leverage = sqrt(1.0 + 1.0 / self._weight + ahead**2 / self._time_variance)
            miss = dist(point, expected) / leverage
            if miss > _MANOEUVRE * self._error:
                self._error *= 1.2  # Or else the sensor is worse than we thought.
                self._restart(point, time)
                return
            self._error = max(_LEAST_ERROR, sqrt(0.9 * self._error**2 + 0.05 * miss**2))
        decay = max(_LEAST_DECAY, exp((self.time - time) / _MEMORY_SECONDS))
        self._weight = decay * self._weight + 1.0
        share = 1.0 / self._weight
        offset = _along(point, self._mean, -1.0)
        self._mean = _along(self._mean, offset, share)
        self._mean_time += ahead * share
        self._time_variance = decay * self._time_variance + ahead**2 * (1.0 - share)
        self._covariance = _along(_scaled(self._covariance, decay), offset, ahead * (1.0 - share))
        self.point = point
        self.time = time
        self.estimate = self._estimate(time)

    def _estimate(self, time: float) -> Estimate:
        if self._weight < 2.0:  # Two points cannot tell a velocity from a jump.
            return Estimate(self.point)
        velocity = _scaled(self._covariance, 1.0 / self._time_variance)
        span = sqrt(12.0 * self._time_variance / self._weight)
        error = self._error * sqrt(12.0 / self._weight)
        speed = hypot(*velocity)
        if speed * span < _SIGNIFICANT * error:
            return Estimate(self._mean, _STILL, span, error)
        if speed > _MAX_SPEED:
            return Estimate(self.point)
        return Estimate(_along(self._mean, velocity, time - self._mean_time), velocity, span, error)


def _along(start: Vector, way: Vector, times: float) -> Vector:
    return start[0] + times * way[0], start[1] + times * way[1], start[2] + times * way[2]


def _scaled(way: Vector, factor: float) -> Vector:
    return factor * way[0], factor * way[1], factor * way[2]
