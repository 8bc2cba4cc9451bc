"""What the exact and the approximate sum over a template's matchings share."""

from math import exp, log
from typing import NamedTuple

import numpy as np

from forceagg.engine.compiled import Floats, kernel, leaf
from forceagg.engine.probability.readings import Readings
from forceagg.engine.probability.tables import Tables


class Roles(NamedTuple):
    """Expected numbers of objects, summed over templates in proportion to their posteriors."""

    kinds: Floats
    """By reading and kind, for those that are no strays."""
    strays: Floats
    """By reading."""


@kernel
def slot_weights(readings: Readings, tables: Tables, template: int) -> Floats:
    """By reading and slot: the mean weight of the slot's kinds."""
    first = tables.slot_starts[template]
    weights = np.empty((len(readings.weights), tables.slot_starts[template + 1] - first))
    for slot in range(weights.shape[1]):
        start, end = tables.kind_starts[first + slot], tables.kind_starts[first + slot + 1]
        for row in range(len(weights)):
            total = 0.0
            for position in range(start, end):
                total += readings.weights[row, tables.kinds[position]]
            weights[row, slot] = total / (end - start)
    return weights


@leaf
def add_matched(
    readings: Readings, tables: Tables, row: int, slot: int, objects: float, roles: Roles
) -> None:
    """Share the `objects` that a reading has in a slot among that slot's kinds."""
    start, end, total = tables.kind_starts[slot], tables.kind_starts[slot + 1], 1e-300
    for position in range(start, end):
        total += readings.weights[row, tables.kinds[position]]
    for position in range(start, end):
        kind = tables.kinds[position]
        roles.kinds[row, kind] += objects * readings.weights[row, kind] / total


@leaf
def log_add(left: float, right: float) -> float:
    gap = abs(left - right)
    return max(left, right) + (log(1.0 + exp(-gap)) if gap < 36.0 else 0.0)


@leaf
def log_ceiling(readings: Readings, tables: Tables, template: int, weights: Floats) -> float:
    """A bound on the likelihood: each slot at its best fill, and open to every member."""
    ceiling: float = tables.log_bases[template]
    for slot in range(tables.slot_starts[template], tables.slot_starts[template + 1]):
        best = -np.inf
        for fill in range(tables.fill_starts[slot], tables.fill_starts[slot + 1]):
            best = max(best, tables.log_fills[fill])
        ceiling += best
    strays = exp(tables.log_strays[template])
    for member in range(len(readings.starts) - 1):
        total = -np.inf
        for row in range(readings.starts[member], readings.starts[member + 1]):
            anywhere = strays
            for slot in range(weights.shape[1]):
                anywhere += weights[row, slot]
            first, each = readings.count_starts[row], log(anywhere)
            for at in range(first, readings.count_starts[row + 1]):
                total = log_add(total, readings.log_masses[at] + (at - first + 1) * each)
        ceiling += total
    return ceiling
