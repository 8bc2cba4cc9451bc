"""How well a set of objects stands together as one unit.

A unit has a spacing of its own. The edges of its minimum spanning tree are about that long, and
the gaps to its neighbours are longer. All lengths are logarithms of metres, and all densities are
Student's t with four degrees of freedom, so that one odd length cannot decide.
"""

from math import log, pi, sqrt
from typing import NamedTuple

import numpy as np

from forceagg.engine.compiled import Floats, Ints, leaf, subroutine
from forceagg.engine.probability.matching import log_add

SECONDS_APART = 3600.0
"""Objects whose positions are this far apart in time are never neighbours."""
NEVER = 1e9
"""The log distance between such objects."""
_SAME_TIME_SECONDS = 600.0
DRIFT = 0.05
"""Metres a second. Beyond `_SAME_TIME_SECONDS`, time counts as distance at this rate."""
_SHORTEST = 4.0
"""Metres. Below this, a distance is mostly the error of the positions."""
_DIVERGENCE_WEIGHT = 2.0
"""A change in the distance between two objects counts this many times as distance."""
REGULAR_SCALE, _LOOSE_SCALE = 0.15, 0.45
"""How far a unit's edges stray from its spacing, if it keeps formation and if it does not."""
_REGULAR_SHARE = 0.7
FAR_GAP, FAR_GAP_SCALE = 2.5, 1.2
"""The log of a gap over the spacing, where units have nothing to do with each other."""


class Motion(NamedTuple):
    """Where each object is, and how it has been moving. Every array is by object first."""

    points: Floats
    """In metres from the Earth's centre."""
    times: Floats
    """In seconds. NaN if the position has no time."""
    velocities: Floats
    spans: Floats
    """For how many seconds its velocity has held."""
    errors: Floats
    """The standard error of its displacement over that span, in metres."""


class Formation(NamedTuple):
    """How the units of one level stand."""

    spacing: float
    """The usual log spacing."""
    spread: float
    """The standard deviation of the units' own log spacings."""
    gap: float
    """The usual log of a gap over the spacing, where units stand close."""
    gap_scale: float
    close_share: float
    """The share of gaps that are of that kind. The others follow `FAR_GAP`."""


@leaf
def log_distance(motion: Motion, first: int, second: int) -> float:
    """It is longer for two objects that have been drifting apart, or were seen at other times."""
    span = min(motion.spans[first], motion.spans[second])
    now = then = speed = other_speed = 0.0
    for axis in range(3):
        offset = motion.points[first, axis] - motion.points[second, axis]
        own, other = motion.velocities[first, axis], motion.velocities[second, axis]
        now += offset**2
        then += (offset - span * (own - other)) ** 2
        speed += own**2
        other_speed += other**2
    metres = sqrt(now)
    if span > 0.0:
        noise = 2.0 * sqrt(motion.errors[first] ** 2 + motion.errors[second] ** 2)
        metres += _DIVERGENCE_WEIGHT * max(0.0, abs(sqrt(then) - metres) - noise)
    seconds = abs(motion.times[first] - motion.times[second])
    if seconds >= SECONDS_APART:
        return NEVER
    if seconds > 0.0:
        metres += DRIFT * max(0.0, seconds - _SAME_TIME_SECONDS)
        metres += sqrt(max(speed, other_speed)) * seconds
    return 0.5 * log(metres**2 + _SHORTEST**2)


@subroutine
def spanning_tree(motion: Motion, members: Ints, parents: Ints, edges: Floats, order: Ints) -> None:
    """Prim's algorithm. Member i hangs from member `parents[i]` by `edges[i]`; 0 is the root.

    `order` gets the members as they were added, so a parent comes before its children.
    """
    for place in range(len(members)):
        order[place], parents[place], edges[place] = place, 0, np.inf
    for added in range(1, len(members)):
        last, nearest = order[added - 1], added
        for place in range(added, len(members)):
            waiting = order[place]
            length = log_distance(motion, members[last], members[waiting])
            if length < edges[waiting]:
                edges[waiting], parents[waiting] = length, last
            if edges[waiting] < edges[order[nearest]]:
                nearest = place
        order[added], order[nearest] = order[nearest], order[added]


@leaf
def log_t(deviation: float, scale: float) -> float:
    return log(0.375 / scale) - 2.5 * log(1.0 + 0.25 * (deviation / scale) ** 2)


@leaf
def fit_spacing(formation: Formation, edges: Floats, scale: float) -> tuple[float, float]:
    """A unit's likeliest log spacing, by reweighted least squares; and that estimate's variance."""
    prior = 1.0 / formation.spread**2
    spacing, precision = formation.spacing, prior
    for step in range(3):
        total, precision = prior * formation.spacing, prior
        for edge in edges:
            weight = 1.25 / (scale**2 + 0.25 * (edge - spacing) ** 2) if step else 1.0 / scale**2
            total += weight * edge
            precision += weight
        spacing = total / precision
    return spacing, 1.0 / (prior + 0.75 * (precision - prior))


@subroutine
def log_shape(formation: Formation, edges: Floats, gaps: Floats) -> float:
    """The log density of a unit's edges, with its spacing integrated out by Laplace's method.

    Each gap lies between two units, so each of them takes half of its log density.
    """
    total, log_close, log_far = -np.inf, log(formation.close_share), log(1 - formation.close_share)
    for scale, share in ((REGULAR_SCALE, _REGULAR_SHARE), (_LOOSE_SCALE, 1.0 - _REGULAR_SHARE)):
        spacing, variance = fit_spacing(formation, edges, scale)
        density = log(share * sqrt(2 * pi * variance))
        density += log_t(spacing - formation.spacing, formation.spread)
        for edge in edges:
            density += log_t(edge - spacing, scale)
        for gap in gaps:
            close = log_close + log_t(gap - spacing - formation.gap, formation.gap_scale)
            far = log_far + log_t(gap - spacing - FAR_GAP, FAR_GAP_SCALE)
            density += 0.5 * log_add(close, far)
        total = log_add(total, density)
    return total
