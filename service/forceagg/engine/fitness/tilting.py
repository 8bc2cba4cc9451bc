"""Tilt the masses until the expected cluster just fits a template, so that `rare` can sample it."""

from math import exp
from typing import NamedTuple

import numpy as np

from forceagg.engine.compiled import Floats, Ints, inner


class Candidates(NamedTuple):
    """The choices that one template could seat, of the members that have any to make."""

    starts: Ints
    kinds: Ints
    """For each choice, its row in `focals` and `loads`."""
    masses: Floats
    focals: Ints
    loads: Ints
    """The seats that each kind takes in each view."""
    seats: Ints
    idle: int
    """How many members can only be ignorance."""
    log_idle_mass: float


@inner
def tilt(candidates: Candidates, rounds: int) -> Floats:
    """A penalty on each kind's log mass, such that no view is expected to overfill.

    Each view has a price for a seat, which rises while the view overfills and falls while it
    does not, in steps that grow until the direction turns. Poor prices only add variance.
    """
    kind_count, view_count = candidates.loads.shape
    prices, steps = np.zeros(view_count), np.ones(view_count)
    penalties, factors = np.zeros(kind_count), np.ones(kind_count)
    for _ in range(rounds):
        takers = _expected_takers(candidates, factors)
        for view in range(view_count):
            excess = -float(candidates.seats[view])
            for kind in range(kind_count):
                excess += takers[kind] * candidates.loads[kind, view]
            if excess > 0.0 or prices[view] > 0.0:
                steps[view] *= 1.4 if excess * steps[view] > 0.0 else -0.5
                prices[view] = max(0.0, prices[view] + steps[view])
        for kind in range(kind_count):
            penalty = 0.0
            for view in range(view_count):
                penalty += prices[view] * candidates.loads[kind, view]
            penalties[kind] = min(penalty, 600.0)
            factors[kind] = exp(-penalties[kind])
    return penalties


@inner
def _expected_takers(candidates: Candidates, factors: Floats) -> Floats:
    takers = np.zeros(len(factors))
    for member in range(len(candidates.starts) - 1):
        choices = range(candidates.starts[member], candidates.starts[member + 1])
        total = 1e-300
        for choice in choices:
            total += candidates.masses[choice] * factors[candidates.kinds[choice]]
        for choice in choices:
            kind = candidates.kinds[choice]
            takers[kind] += candidates.masses[choice] * factors[kind] / total
    return takers
