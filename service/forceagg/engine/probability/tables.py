"""A level's templates as the arrays that the kernels read."""

from functools import lru_cache
from itertools import accumulate
from math import exp, lgamma, log
from typing import NamedTuple

import numpy as np

from forceagg.engine.compiled import Floats, Ints
from forceagg.engine.evidence.bitsets import elements, lowest
from forceagg.engine.templates import LevelModel, TemplateModel

_RARE = 1e-9
"""Stands for a chance of 0, so that no cluster is impossible under every template."""


class Tables(NamedTuple):
    """Template t owns the slots from slot_starts[t] up to slot_starts[t + 1], and so on down."""

    slot_starts: Ints
    kind_starts: Ints
    kinds: Ints
    fill_starts: Ints
    log_fills: Floats
    """For each slot, `_log_fills`."""
    log_strays: Floats
    """By template: the mean number of strays."""
    log_bases: Floats
    """By template: the factors that do not depend on the members."""
    log_priors: Floats
    """By template, and last the unknown unit's."""
    first_below: int


@lru_cache(maxsize=64)
def tables_of(population: LevelModel, most_objects: int) -> Tables:
    """Good for clusters of up to `most_objects`."""
    templates, seen = population.templates, min(population.seen, 1.0 - _RARE)
    slots = [slot for template in templates for slot in template.slots]
    kinds = [elements(slot.types) for slot in slots]
    fills = [_log_fills(slot.least, slot.most, seen, most_objects) for slot in slots]
    strays = [max(population.strays * template.size, _RARE) for template in templates]
    priors = np.array([template.prior for template in templates])
    unknown = max(population.unknown, 1e-300)
    return Tables(
        np.array([0, *accumulate(len(template.slots) for template in templates)], np.int64),
        np.array([0, *accumulate(map(len, kinds))], np.int64),
        np.array([kind for group in kinds for kind in group], np.int64),
        np.array([0, *accumulate(map(len, fills))], np.int64),
        np.concatenate(fills),
        np.log(strays),
        np.array([_log_base(*pair, seen) for pair in zip(templates, strays, strict=True)]),
        np.log(np.append((1.0 - unknown) * priors / priors.sum(), unknown)),
        lowest(population.below),
    )


@lru_cache(maxsize=1024)
def _log_fills(least: int, most: int, seen: float, most_objects: int) -> Floats:
    """For k seats taken of n: n!/(n-k)! * seen^k * (1-seen)^(n-k), averaged over the range of n."""
    fills = np.full(min(most, most_objects) + 1, -np.inf)
    for seats in range(least, most + 1):
        taken = np.arange(min(seats, most_objects) + 1)
        orders = np.append(0.0, np.cumsum(np.log(seats - taken[:-1])))
        terms = orders + taken * log(seen) + (seats - taken) * log(1.0 - seen)
        fills[: len(taken)] = np.logaddexp(fills[: len(taken)], terms)
    fills -= log(most - least + 1)
    return fills


def _log_base(template: TemplateModel, strays: float, seen: float) -> float:
    """exp(-strays), over the chance that anything at all is seen of the unit."""
    none_seen = sum(_log_fills(slot.least, slot.most, seen, 0)[0] for slot in template.slots)
    return -strays - log(max(1.0 - exp(none_seen - strays), 1e-300))


@lru_cache(maxsize=64)
def mean_size(population: LevelModel) -> float:
    return sum(template.size for template in population.templates) / len(population.templates)


def log_size_factor(objects: float, size: float) -> float:
    """For the unknown unit: n! * s / ((s+n-1)(s+n)), where s is the level's mean `size`."""
    return lgamma(objects + 1) + log(size / ((size + objects - 1) * (size + objects)))
