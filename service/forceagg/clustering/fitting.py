"""Learn a level's formation from its own scene, by steps of expectation-maximisation.

Each estimate is drawn towards a default, which counts as a few observations. So a small scene
keeps the defaults, and a large one goes by itself.
"""

from math import log, sqrt
from typing import NamedTuple

import numpy as np

from forceagg.clustering import search
from forceagg.clustering.geometry import FAR_GAP, FAR_GAP_SCALE, Formation
from forceagg.clustering.search import Buffers, Partition, Scene
from forceagg.engine.compiled import Floats

_SPREAD, _GAP, _GAP_SCALE, _CLOSE_SHARE = 0.6, 1.0, 0.5, 0.3
"""The defaults of `Formation`."""
_DEFAULT_WEIGHT = 8
"""A default counts as this many observations."""
_SPACING_RANGE = log(20)
"""The fitted spacing stays within this factor of the level's usual one."""


class SpacingPrior(NamedTuple):
    spacing: float
    is_fixed: bool
    """True if the catalogue states it."""


def first_guess(scene: Scene, prior: SpacingPrior) -> Formation:
    graph = scene.graph
    nearest = np.minimum.reduceat(graph.lengths, graph.starts[:-1][np.diff(graph.starts) > 0])
    return Formation(_spacing(nearest, prior), _SPREAD, _GAP, _GAP_SCALE, _CLOSE_SHARE)


def refit(
    scene: Scene, formation: Formation, buffers: Buffers, partition: Partition, prior: SpacingPrior
) -> Formation:
    graph, labels, count = scene.graph, partition.labels, len(partition.labels)
    spacings = np.empty(count)
    search.find_spacings(scene, formation, buffers, partition, spacings)
    by_unit = spacings[(labels == np.arange(count)) & ~np.isnan(spacings)]
    spacing = _spacing(by_unit, prior) if len(by_unit) else formation.spacing
    squares = ((by_unit - spacing) ** 2).sum() + _DEFAULT_WEIGHT * _SPREAD**2
    spread = sqrt(squares / (len(by_unit) + _DEFAULT_WEIGHT))
    owners = np.repeat(np.arange(count), np.diff(graph.starts))
    gaps = (graph.lengths - spacings[owners])[labels[owners] != labels[graph.others]]
    return Formation(spacing, spread, *_fit_gaps(gaps[~np.isnan(gaps)], formation))


def _spacing(samples: Floats, prior: SpacingPrior) -> float:
    if prior.is_fixed or not len(samples):
        return prior.spacing
    offset = (float(np.median(samples)) - prior.spacing) * len(samples) / (len(samples) + 1)
    return prior.spacing + min(max(offset, -_SPACING_RANGE), _SPACING_RANGE)


def _fit_gaps(gaps: Floats, formation: Formation) -> tuple[float, float, float]:
    """The close part of the mixture in `log_shape`: its middle, its scale and its share."""
    gap, scale, share = formation.gap, formation.gap_scale, formation.close_share
    weight = _DEFAULT_WEIGHT
    for _ in range(8):
        close = share * _t_density(gaps - gap, scale)
        shares = close / (close + (1 - share) * _t_density(gaps - FAR_GAP, FAR_GAP_SCALE))
        weights = shares * 1.25 / (1 + 0.25 * ((gaps - gap) / scale) ** 2)
        gap = max(0.3, float(weights @ gaps + weight * _GAP) / (weights.sum() + weight))
        squares = weights @ (gaps - gap) ** 2 + weight * _GAP_SCALE**2
        scale = max(0.15, sqrt(squares / (shares.sum() + weight)))
        share = min(0.95, (shares.sum() + weight * _CLOSE_SHARE) / (len(gaps) + weight))
    return float(gap), float(scale), float(share)


def _t_density(deviations: Floats, scale: float) -> Floats:
    density: Floats = 0.375 / scale * (1 + 0.25 * (deviations / scale) ** 2) ** -2.5
    return density
