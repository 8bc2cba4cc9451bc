"""Score hypotheses against every template (Eqs. 28 to 33, and the share in Eq. 35).

Hypotheses are scored in blocks, one array pass for each term, so that the loops vectorise.
A table of scores has one column a hypothesis. With T templates, its rows are T fitnesses,
T shares of the hypothesis's mass, and the share that no template explains.
"""

from typing import NamedTuple

import numpy as np

from forceagg.engine.compiled import Floats, Ints, Tallies, kernel
from forceagg.engine.fitness.gaps import Gaps, lower_for_gaps
from forceagg.engine.fitness.views import Views

_BLOCK = 512
_FULL = 1.0 + 1e-12


class Model(NamedTuple):
    """One level's templates, seen through the distinct focal elements of a cluster."""

    low: Ints
    high: Ints
    specific: Ints
    """1 where the focal element names a single type."""
    keys: Ints
    """Hypotheses whose keys have the same sum score the same, and are merged."""
    views: Views
    gaps: Gaps


@kernel
def score_table(model: Model, tallies: Tallies, first: int, last: int) -> Floats:
    """The table of scores for columns `first` up to `last`."""
    template_count = len(model.views.starts) - 1
    scores = np.empty((2 * template_count + 1, last - first))
    for start in range(first, last, _BLOCK):
        _score_block(model, tallies, start, min(start + _BLOCK, last), scores, start - first)
    return scores


@kernel
def mean_scores(model: Model, tallies: Tallies) -> Floats:
    """Each row's mean over all hypotheses, without holding the whole table."""
    count = tallies.shape[1]
    means = np.zeros(2 * len(model.views.starts) - 1)
    for start in range(0, count, _BLOCK):
        scores = score_table(model, tallies, start, min(start + _BLOCK, count))
        for row in range(len(means)):
            values, total = scores[row], 0.0
            for column in range(len(values)):
                total += values[column]
            means[row] += total / count
    return means


@kernel
def _score_block(
    model: Model, tallies: Tallies, first: int, last: int, scores: Floats, at: int
) -> None:
    template_count, width = len(model.views.starts) - 1, last - first
    least, most = np.zeros(width), np.zeros(width)
    for focal in range(len(tallies)):
        _add(least, tallies[focal, first:last], model.low[focal])
        _add(most, tallies[focal, first:last], model.high[focal])
    typed = np.empty((template_count, width))
    sized = np.empty((template_count, width))
    scratch = np.empty((3, width))
    for template in range(template_count):
        fits = scores[template_count + template, at : at + width]
        _score_types(model, template, tallies, first, least, scratch, typed[template], fits)
        size = model.views.sizes[model.views.starts[template + 1] - 1]
        _score_size(size, least, most, sized[template])
    if model.gaps.widest_gap:
        for column in range(width):
            own_typed, own_sized = typed[:, column], sized[:, column]
            lower_for_gaps(
                model.gaps, model.low, model.high, tallies, first + column, own_typed, own_sized
            )
    _share_out(typed, sized, scores, at)


@kernel
def _add(totals: Floats, members: Tallies, each: int) -> None:
    factor = float(each)
    if each:
        for column in range(len(totals)):
            totals[column] += factor * members[column]


@kernel
def _score_size(size: int, least: Floats, most: Floats, sized: Floats) -> None:
    """Eq. 31: how near the total count can come to the template's."""
    asked = float(size)
    for column in range(len(sized)):
        sized[column] = min(most[column], asked) / max(least[column], asked)


@kernel
def _score_types(
    model: Model,
    template: int,
    tallies: Tallies,
    first: int,
    least: Floats,
    scratch: Floats,
    typed: Floats,
    fits: Floats,
) -> None:
    """Eq. 29 into `typed`, and into `fits` whether the template can seat the hypothesis."""
    views, width = model.views, len(least)
    last = first + width
    shared = range(views.shared_starts[template], views.shared_starts[template + 1])
    whole = views.starts[template + 1] - 1
    foreign, fullest, seen = scratch[0], scratch[1], scratch[2]
    per_seat = 1.0 / views.sizes[whole]
    for column in range(width):
        foreign[column] = least[column]
        fullest[column] = least[column] * per_seat
        typed[column], seen[column] = 1.0, 0.0
    for position in shared:
        focal = views.shared_focals[position]
        _add(foreign, tallies[focal, first:last], -model.low[focal])
    for view in range(views.starts[template], whole + 1):
        mask, per_seat = views.masks[view], 1.0 / views.sizes[view]
        if mask & (mask - 1) == 0:
            for position in shared:
                focal = views.shared_focals[position]
                if views.shared_masks[position] == mask and model.specific[focal]:
                    _add(seen, tallies[focal, first:last], model.high[focal])
            for column in range(width):
                typed[column] = min(typed[column], seen[column] * per_seat)
                seen[column] = 0.0
        if view < whole:
            for position in shared:
                if views.shared_masks[position] & ~mask == 0:
                    focal = views.shared_focals[position]
                    _add(seen, tallies[focal, first:last], model.low[focal])
            for column in range(width):
                fullest[column] = max(fullest[column], (seen[column] + foreign[column]) * per_seat)
                seen[column] = 0.0
    for column in range(width):
        typed[column] = min(typed[column], 1.0 / max(fullest[column], 1.0))
        # Hall's condition: nothing foreign, and no view holds more than its seats.
        fits[column] = (foreign[column] == 0.0) & (fullest[column] < _FULL)


@kernel
def _share_out(typed: Floats, sized: Floats, scores: Floats, at: int) -> None:
    """Eq. 28, then Eq. 35: the templates that fit share in proportion to their fitness."""
    template_count, width = typed.shape
    totals = np.zeros(width)
    for template in range(template_count):
        fitness = scores[template, at : at + width]
        shares = scores[template_count + template, at : at + width]
        own_typed, own_sized = typed[template], sized[template]
        for column in range(width):
            fitness[column] = 0.5 * (own_typed[column] + own_sized[column])
            shares[column] *= fitness[column]
            totals[column] += shares[column]
    unexplained = scores[2 * template_count, at : at + width]
    for column in range(width):
        unexplained[column] = totals[column] == 0.0
        totals[column] = 1.0 / (totals[column] + unexplained[column])
    for template in range(template_count):
        shares = scores[template_count + template, at : at + width]
        for column in range(width):
            shares[column] *= totals[column]
