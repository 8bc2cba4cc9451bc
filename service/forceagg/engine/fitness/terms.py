"""Score hypotheses against every template (Eqs. 28 to 33, and the share in Eq. 35).

Hypotheses are scored in blocks, one array pass for each term, so that the loops vectorise.
A table of scores has one column a hypothesis. With T templates, its rows are T fitnesses,
T shares of the hypothesis's mass, and the share that no template explains.
"""

from typing import NamedTuple

import numpy as np

from forceagg.engine.compiled import Floats, Ints, Tallies, inner, kernel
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


class _Block(NamedTuple):
    """The hypotheses in columns `first` up to `last`."""

    tallies: Tallies
    first: int
    last: int
    least: Floats
    """Each one's smallest total count."""
    scratch: Floats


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


@inner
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
    block = _Block(tallies, first, last, least, np.empty((3, width)))
    for template in range(template_count):
        fits = scores[template_count + template, at : at + width]
        _score_types(model, template, block, typed[template], fits)
        size = model.views.sizes[model.views.starts[template + 1] - 1]
        _score_size(size, least, most, sized[template])
    if model.gaps.widest_gap:
        for column in range(width):
            by_type, by_size = typed[:, column], sized[:, column]
            lower_for_gaps(
                model.gaps, model.low, model.high, tallies, first + column, by_type, by_size
            )
    _share_out(typed, sized, scores, at)


@inner
def _add(totals: Floats, members: Tallies, each: int) -> None:
    factor = float(each)
    if each:
        for column in range(len(totals)):
            totals[column] += factor * members[column]


@inner
def _score_size(size: int, least: Floats, most: Floats, sized: Floats) -> None:
    """Eq. 31: how near the total count can come to the template's."""
    asked = float(size)
    for column in range(len(sized)):
        sized[column] = min(most[column], asked) / max(least[column], asked)


@inner
def _score_single_types(model: Model, template: int, block: _Block, typed: Floats) -> None:
    """Eq. 30 for the views of one type, where too few are seen: the worst of them."""
    views, seen = model.views, block.scratch[0]
    for column in range(len(typed)):
        typed[column], seen[column] = 1.0, 0.0
    for view in range(views.starts[template], views.starts[template + 1]):
        mask, per_seat = views.masks[view], 1.0 / views.sizes[view]
        if mask & (mask - 1) == 0:
            for position in range(views.shared_starts[template], views.shared_starts[template + 1]):
                focal = views.shared_focals[position]
                if views.shared_masks[position] == mask and model.specific[focal]:
                    _add(seen, block.tallies[focal, block.first : block.last], model.high[focal])
            for column in range(len(typed)):
                typed[column] = min(typed[column], seen[column] * per_seat)
                seen[column] = 0.0


@inner
def _count_foreign(model: Model, template: int, block: _Block, foreign: Floats) -> None:
    """The objects that can be of none of the template's types."""
    views = model.views
    for column in range(len(foreign)):
        foreign[column] = block.least[column]
    for position in range(views.shared_starts[template], views.shared_starts[template + 1]):
        focal = views.shared_focals[position]
        _add(foreign, block.tallies[focal, block.first : block.last], -model.low[focal])


@inner
def _find_fullest(
    model: Model, template: int, block: _Block, foreign: Floats, fullest: Floats
) -> None:
    """SC / ST (Eqs. 33 and 32) in the view where that is largest."""
    views, seen = model.views, block.scratch[0]
    whole = views.starts[template + 1] - 1
    per_seat = 1.0 / views.sizes[whole]
    for column in range(len(fullest)):
        fullest[column], seen[column] = block.least[column] * per_seat, 0.0
    for view in range(views.starts[template], whole):
        mask, per_seat = views.masks[view], 1.0 / views.sizes[view]
        for position in range(views.shared_starts[template], views.shared_starts[template + 1]):
            if views.shared_masks[position] & ~mask == 0:
                focal = views.shared_focals[position]
                _add(seen, block.tallies[focal, block.first : block.last], model.low[focal])
        for column in range(len(fullest)):
            fullest[column] = max(fullest[column], (seen[column] + foreign[column]) * per_seat)
            seen[column] = 0.0


@inner
def _score_types(model: Model, template: int, block: _Block, typed: Floats, fits: Floats) -> None:
    """Eq. 29: the worst view is too empty or too full. `fits` gets Hall's condition."""
    foreign, fullest = block.scratch[1], block.scratch[2]
    _score_single_types(model, template, block, typed)
    _count_foreign(model, template, block, foreign)
    _find_fullest(model, template, block, foreign, fullest)
    for column in range(len(typed)):
        typed[column] = min(typed[column], 1.0 / max(fullest[column], 1.0))
        fits[column] = (foreign[column] == 0.0) & (fullest[column] < _FULL)


@inner
def _share_out(typed: Floats, sized: Floats, scores: Floats, at: int) -> None:
    """Eq. 28, then Eq. 35: the templates that fit share in proportion to their fitness."""
    template_count, width = typed.shape
    totals = np.zeros(width)
    for template in range(template_count):
        fitness = scores[template, at : at + width]
        shares = scores[template_count + template, at : at + width]
        by_type, by_size = typed[template], sized[template]
        for column in range(width):
            fitness[column] = 0.5 * (by_type[column] + by_size[column])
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
