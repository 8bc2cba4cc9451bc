"""The unit that is of no template. It has a main kind, any of the level below equally."""

from itertools import pairwise
from math import exp, log

import numpy as np

from forceagg.engine.compiled import Floats, kernel, leaf
from forceagg.engine.probability.readings import MAIN_KIND_SHARE, Readings
from forceagg.engine.probability.tables import log_size_factor

_MOST_WORK = 20_000_000


def log_by_main_kind(readings: Readings, first_below: int, size: float) -> tuple[Floats, bool]:
    """Its likelihood if it has each main kind, and whether that is exact."""
    if not readings.grouped:
        sized = log_size_factor(readings.most_objects, size)
        return log_singles(readings.weights, first_below, sized), True
    each = np.log(MAIN_KIND_SHARE * readings.weights[:, first_below:] + 1.0 - MAIN_KIND_SHARE)
    spread = readings.most_objects - len(readings.starts) + 2
    if len(readings.log_masses) * spread * each.shape[1] > _MOST_WORK:
        return _log_groups_linearised(readings, each, size), False
    return _log_groups(readings, each, size), True


@kernel
def log_singles(weights: Floats, first_below: int, sized: float) -> Floats:
    logs = np.empty(weights.shape[1] - first_below)
    for main in range(len(logs)):
        logs[main] = sized
        for member in range(len(weights)):
            logs[main] += log(
                MAIN_KIND_SHARE * weights[member, first_below + main] + 1.0 - MAIN_KIND_SHARE
            )
    return logs


def _by_count(readings: Readings, each: Floats, first: int, last: int) -> Floats:
    """One member's weight, by main kind and count."""
    rows = [
        readings.log_masses[readings.count_starts[row] : readings.count_starts[row + 1]]
        for row in range(first, last)
    ]
    masses, counts = np.array(rows), np.arange(1, len(rows[0]) + 1)
    terms: Floats = np.logaddexp.reduce(masses[:, None] + each[first:last, :, None] * counts)
    return terms


def _log_groups(readings: Readings, each: Floats, size: float) -> Floats:
    """The size factor ties the members together, so the sum runs over their total count."""
    totals = np.zeros((each.shape[1], 1))
    for first, last in pairwise(readings.starts.tolist()):
        terms, width = _by_count(readings, each, first, last), totals.shape[1]
        grown = np.full((len(totals), width + terms.shape[1] - 1), -np.inf)
        for extra in range(terms.shape[1]):
            part = grown[:, extra : extra + width]
            np.logaddexp(part, totals + terms[:, extra, None], out=part)
        totals = grown
    fewest = len(readings.starts) - 1
    sized = [log_size_factor(fewest + extra, size) for extra in range(totals.shape[1])]
    logs: Floats = np.logaddexp.reduce(totals + sized, axis=1)
    return logs


def _log_groups_linearised(readings: Readings, each: Floats, size: float) -> Floats:
    """With the size factor's logarithm taken as straight around the expected count."""
    expected = float(readings.sizes.sum())
    middle = log_size_factor(expected, size)
    slope = log_size_factor(expected + 1, size) - middle
    logs = np.full(each.shape[1], middle - slope * expected)
    for first, last in pairwise(readings.starts.tolist()):
        terms = _by_count(readings, each, first, last)
        logs += np.logaddexp.reduce(terms + slope * np.arange(1, terms.shape[1] + 1), axis=1)
    return logs


@leaf
def log_mean(logs: Floats) -> float:
    peak, total = logs[0], 0.0
    for value in logs:
        peak = max(peak, value)
    for value in logs:
        total += exp(value - peak)
    return float(peak + log(total / len(logs)))


@leaf
def add_unknown_roles(readings: Readings, by_main: Floats, share: float, roles: Floats) -> None:
    """Add `share` times the expected objects of each reading and kind, were the unit unknown."""
    first_below, mean = roles.shape[1] - len(by_main), log_mean(by_main)
    for row in range(len(roles)):
        others = 0.0
        for main in range(len(by_main)):
            weight = readings.weights[row, first_below + main]
            chance = share * readings.sizes[row] * exp(by_main[main] - mean) / len(by_main)
            of_main_kind = (
                MAIN_KIND_SHARE * weight / (MAIN_KIND_SHARE * weight + 1.0 - MAIN_KIND_SHARE)
            )
            roles[row, first_below + main] += chance * of_main_kind
            others += chance * (1.0 - of_main_kind)
        for kind in range(roles.shape[1]):
            roles[row, kind] += others * readings.weights[row, kind] / readings.breadths[row]
