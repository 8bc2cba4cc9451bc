"""The exact path: multiply out Eq. 15, merging the hypotheses that score alike.

Which states exist, and their scores, depend on the members' focal elements and not on their
masses. So `merge` and the table of scores are kept, and a change of masses needs `weigh` alone.
"""

from typing import NamedTuple

import numpy as np

from forceagg.engine.compiled import (
    Floats,
    Ints,
    Tallies,
    inner,
    kernel,
    locate,
    new_index,
    tidy,
    with_room,
)
from forceagg.engine.evidence.composition import Choices, IntervalSums, interval_sums


class Merged(NamedTuple):
    sizes: Ints
    """The number of states after 0, 1, 2, ... members."""
    targets: Tallies
    """For each member, each of its choices and each earlier state: the state it leads to."""


@kernel
def merge(keys: Ints, choices: Choices, limit: int) -> tuple[Merged, Tallies]:
    """The merged states, and one hypothesis that stands for each.

    Past `limit` states it stops and returns no hypotheses. `sizes` then has one entry for
    each member that it took to get there.
    """
    member_count = len(choices.starts) - 1
    sizes = np.ones(member_count + 1, np.int64)
    targets = np.empty(256, np.int32)
    states = np.zeros(1, np.int64)
    used = 0
    for member in range(member_count):
        focals = choices.focals[choices.starts[member] : choices.starts[member + 1]]
        pairs = sizes[member] * len(focals)
        targets = with_room(targets, used + pairs)
        merged = np.empty(min(pairs, limit + 1), np.int64)
        index = new_index(len(merged))
        count = 0
        for focal in focals:
            for state in range(sizes[member]):
                targets[used] = locate(index, merged, count, states[state] + keys[focal])
                count += targets[used] == count
                used += 1
                if count > limit:
                    return Merged(sizes[: member + 1], targets[:0]), np.zeros((0, 0), np.int32)
        states, sizes[member + 1] = merged, count
    result = Merged(sizes, targets[:used].copy())
    return result, _representatives(result, choices, len(keys))


@inner
def _representatives(merged: Merged, choices: Choices, focal_count: int) -> Tallies:
    """Walk back from each final state, and tally the choices met on the way."""
    final = merged.sizes[-1]
    tallies = np.zeros((focal_count, final), np.int32)
    current, before = np.empty(final, np.int32), np.empty(final, np.int32)
    taken = np.empty(final, np.int32)
    for state in range(final):
        current[state] = state
    used = len(merged.targets)
    for member in range(len(merged.sizes) - 2, -1, -1):
        for choice in range(choices.starts[member + 1] - 1, choices.starts[member] - 1, -1):
            used -= merged.sizes[member]
            for state in range(merged.sizes[member]):
                target = merged.targets[used + state]
                before[target], taken[target] = state, choices.focals[choice]
        for state in range(final):
            tallies[taken[current[state]], state] += 1
            current[state] = before[current[state]]
    return tallies


@inner
def weigh(merged: Merged, starts: Ints, masses: Floats, scores: Floats) -> Floats:
    """Eqs. 27 and 35: each row of `scores`, weighted by the states' masses."""
    weights = np.ones(1)
    used = 0
    for member in range(len(starts) - 1):
        product = np.zeros(merged.sizes[member + 1])
        for choice in range(starts[member], starts[member + 1]):
            for state in range(len(weights)):
                product[merged.targets[used + state]] += weights[state] * masses[choice]
            used += len(weights)
        weights = product
    totals = np.empty(len(scores))
    for row in range(len(scores)):
        values, total = scores[row], 0.0
        for state in range(len(weights)):
            total += values[state] * weights[state]
        totals[row] = total
    return tidy(totals)


@kernel
def weigh_and_compose(
    sizes: Ints,
    targets: Tallies,
    starts: Ints,
    focals: Ints,
    scores: Floats,
    groups: Ints,
    group_count: int,
    low: Ints,
    high: Ints,
    masses: Floats,
) -> tuple[Floats, IntervalSums]:
    """All that depends on the masses, in one call from Python.

    It takes plain arrays, because numba needs microseconds to type each named tuple that is passed.
    """
    totals = weigh(Merged(sizes, targets), starts, masses, scores)
    return totals, interval_sums(groups, group_count, low, high, Choices(starts, focals), masses)
