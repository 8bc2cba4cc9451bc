"""Template masses too small for a plain sample to see.

In a large cluster a few wrong labels make every fitting hypothesis rare, though one template
may be a million times likelier than the rest. So Eq. 15 is multiplied out again for that
template alone, dropping each state as soon as it overfills a view. Often so few states survive
that the result is exact. Otherwise the masses are tilted until the expected cluster just fits,
the states are thinned at random as they grow, and the weights undo both. That is unbiased.
"""

from math import exp, log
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
    uniform,
)
from forceagg.engine.evidence.composition import Choices
from forceagg.engine.fitness.terms import Model, score_table
from forceagg.engine.fitness.tilting import Candidates, tilt

_MAX_WIDTH = 256
_WORK = 200_000_000
"""Steps for all templates together. Beams narrow to stay within it."""
_FINAL_STATES = 4096
_FEWEST_SCORED = 32
_TILT_ROUNDS = 40


class Beam(NamedTuple):
    weights: Floats
    log_scale: float
    before: Tallies
    """By member and state: the earlier state. `taken` has the kind that was chosen."""
    taken: Tallies
    overflowed: bool


def rare_masses(
    model: Model, choices: Choices, masses: Floats, templates: Ints, thinning: int, terms: int
) -> Floats:
    """Eq. 35 for each of `templates`, summed over the hypotheses that fit it.

    `terms` is the cost of scoring one hypothesis. Where that is too dear for all, the lightest
    are taken to share their mass with every template.
    """
    template_count = len(model.views.starts) - 1
    keep = max(4, _FINAL_STATES // (template_count * thinning))
    found = [
        _fitting_states(model, template, choices, masses, _WORK // template_count, keep)
        for template in templates
    ]
    columns = [column for tallies, _ in found for column in tallies.T]
    owners = np.repeat(np.arange(len(templates)), [len(weights) for _, weights in found])
    weights = np.concatenate([weights for _, weights in found])
    shares = np.full(len(weights), 1 / template_count)
    scored = np.argsort(-weights, kind="stable")[: max(_FEWEST_SCORED, _WORK // terms)]
    if len(scored := scored[weights[scored] > 0.0]):
        tallies = np.ascontiguousarray(np.array([columns[at] for at in scored]).T)
        scores = score_table(model, tallies, 0, len(scored))
        shares[scored] = scores[template_count + templates[owners[scored]], np.arange(len(scored))]
    return np.bincount(owners, weights * shares, len(templates)).astype(np.float64)


@kernel
def _fitting_states(
    model: Model, template: int, choices: Choices, masses: Floats, work: int, keep: int
) -> tuple[Tallies, Floats]:
    """At most `keep` hypotheses that fit the template, weighted to stand for all that do."""
    candidates = _candidates(model, template, choices, masses)
    width = max(
        4, min(_MAX_WIDTH, work // (1 + len(candidates.kinds) * (8 + len(candidates.seats))))
    )
    penalties = np.zeros(len(candidates.focals))
    beam = _multiply_out(model.keys, candidates, penalties, width, False)
    if beam.overflowed:
        penalties = tilt(
            candidates, min(_TILT_ROUNDS, work // (len(candidates.kinds) + candidates.loads.size))
        )
        beam = _multiply_out(model.keys, candidates, penalties, width, True)
    survivors = np.empty(len(beam.weights), np.int64)
    count = _thin(beam.weights, survivors, keep, 0.5)
    tallies, weights = np.zeros((len(model.low), count), np.int32), np.empty(count)
    for column in range(count):
        state = survivors[column]
        log_weight = log(beam.weights[state]) + beam.log_scale + candidates.log_idle_mass
        tallies[0, column] = candidates.idle
        for member in range(len(beam.before) - 1, -1, -1):
            kind = beam.taken[member, state]
            tallies[candidates.focals[kind], column] += 1
            log_weight += penalties[kind]
            state = beam.before[member, state]
        weights[column] = exp(log_weight)
    return tallies, weights


@inner
def _candidates(model: Model, template: int, choices: Choices, masses: Floats) -> Candidates:
    views = model.views
    shared = views.shared_starts[template]
    focals = views.shared_focals[shared : views.shared_starts[template + 1]]
    first = views.starts[template]
    seats = views.sizes[first : views.starts[template + 1]]
    loads = np.zeros((len(focals), len(seats)), np.int64)
    kind_of = np.zeros(len(model.low), np.int64)
    for kind in range(len(focals)):
        kind_of[focals[kind]] = kind + 1
        for view in range(len(seats)):
            if views.shared_masks[shared + kind] & ~views.masks[first + view] == 0:
                loads[kind, view] = model.low[focals[kind]]
    starts = np.zeros(len(choices.starts), np.int64)
    kinds, seated_masses = np.empty(len(masses), np.int64), np.empty(len(masses))
    active, used, idle, log_idle_mass = 0, 0, 0, 0.0
    # Members with no ignorance sort last. They go first, while their seats are still free.
    for member in range(len(choices.starts) - 2, -1, -1):
        for choice in range(choices.starts[member], choices.starts[member + 1]):
            if kind_of[choices.focals[choice]]:
                kinds[used], seated_masses[used] = (
                    kind_of[choices.focals[choice]] - 1,
                    masses[choice],
                )
                used += 1
        if used == starts[active] + 1 and model.low[focals[kinds[used - 1]]] == 0:
            used -= 1
            idle += 1
            log_idle_mass += log(seated_masses[used])
        else:
            active += 1
            starts[active] = used
    return Candidates(
        starts[: active + 1], kinds[:used], seated_masses, focals, loads, seats, idle, log_idle_mass
    )


@inner
def _multiply_out(
    keys: Ints, candidates: Candidates, penalties: Floats, width: int, thin: bool
) -> Beam:
    """The states that fit. Past `width` of them it thins them, or gives up if not told to."""
    member_count, view_count = len(candidates.starts) - 1, len(candidates.seats)
    room = 1
    for member in range(member_count):
        room = max(room, width * (candidates.starts[member + 1] - candidates.starts[member]))
    before = np.empty((member_count, width), np.int32)
    taken = np.empty((member_count, width), np.int32)
    states, weights = np.zeros(width, np.int64), np.ones(width)
    loads = np.zeros((width, view_count), np.int64)
    next_loads = np.zeros((width, view_count), np.int64)
    merged, products = np.empty(room, np.int64), np.empty(room)
    parents, kinds = np.empty(room, np.int64), np.empty(room, np.int64)
    survivors = np.empty(room, np.int64)
    size, log_scale = 1, 0.0
    for member in range(member_count):
        index = new_index(size * (candidates.starts[member + 1] - candidates.starts[member]))
        count, total = 0, 0.0
        for choice in range(candidates.starts[member], candidates.starts[member + 1]):
            kind = candidates.kinds[choice]
            mass, key = (
                candidates.masses[choice] * exp(-penalties[kind]),
                keys[candidates.focals[kind]],
            )
            for state in range(size):
                fits = True
                for view in range(view_count):
                    fits &= (
                        loads[state, view] + candidates.loads[kind, view] <= candidates.seats[view]
                    )
                if fits:
                    target = locate(index, merged, count, states[state] + key)
                    if target == count:
                        products[count], parents[count], kinds[count] = 0.0, state, kind
                        count += 1
                    products[target] += weights[state] * mass
                    total += weights[state] * mass
        if total == 0.0 or (count > width and not thin):
            return Beam(weights[:0], 0.0, before, taken, count > width and not thin)
        size = _thin(products[:count], survivors, width, uniform(4, member))
        for state in range(size):
            target = survivors[state]
            parent, kind = parents[target], kinds[target]
            states[state], weights[state] = merged[target], products[target] / total
            before[member, state], taken[member, state] = parent, kind
            for view in range(view_count):
                next_loads[state, view] = loads[parent, view] + candidates.loads[kind, view]
        loads, next_loads = next_loads, loads
        log_scale += log(total)
    return Beam(weights[:size], log_scale, before, taken, False)


@inner
def _thin(weights: Floats, survivors: Ints, width: int, start: float) -> int:
    """Keep at most `width` states, each with its expected weight unchanged. Returns how many.

    A state above a threshold stays. The others are sampled systematically and raised to it.
    """
    threshold = 0.0
    if len(weights) > width:
        threshold = np.inf
        for _ in range(6):
            heavy, light_total = 0, 0.0
            for weight in weights:
                heavy += weight > threshold
                light_total += weight if weight <= threshold else 0.0
            threshold = light_total / max(1, width - heavy)
    count, credit = 0, start * threshold
    for state in range(len(weights)):
        if weights[state] <= threshold:
            credit += weights[state]
            if credit <= threshold:
                continue
            credit -= threshold
            weights[state] = threshold
        if count < width:
            survivors[count] = state
            count += 1
    return count
