"""Learn a level's `seen`, `strays` and priors from clusters that nobody has labelled.

They maximise the likelihood of the clusters. The priors come from expectation-maximisation, and
the other two from a search that tries a step each way and halves it when none gains.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from math import exp, log

import numpy as np

from forceagg.engine.compiled import Floats
from forceagg.engine.evidence.masses import MemberEvidence
from forceagg.engine.probability.inference import likelihoods
from forceagg.engine.probability.readings import Readings, readings_of
from forceagg.engine.templates import LevelModel

_MOST_SEARCHED = 1000
"""Clusters. More would hardly sharpen two numbers, so the rest serve only the priors."""
_PRIOR_ROUNDS = 30
_FINEST_STEP = 0.1
_SEEN_BOUNDS, _STRAYS_BOUNDS = (-3.0, 5.3), (-7.0, 0.0)
"""In log odds and in logarithms: 5% to 99.5% seen, and 0.001 to 1 stray a seat."""
_SURELY_UNKNOWN = 40.0
"""A cluster whose every template is this far behind in logarithms says nothing about them."""

Parameters = tuple[float, float]


def fit(
    population: LevelModel,
    clusters: Sequence[Sequence[MemberEvidence]],
    state_budget: int,
    advance: Callable[[], None],
) -> LevelModel:
    """`advance` is called for each point that is tried."""

    def at(point: Parameters) -> LevelModel:
        odds, strays = point
        return replace(population, seen=1 / (1 + exp(-odds)), strays=exp(strays))

    def table(point: Parameters, cases: Sequence[Readings]) -> Floats:
        advance()
        trial = at(point)
        return np.array([likelihoods(trial, case, state_budget).logs for case in cases])

    start = (1.5, log(0.05))
    cases = [readings_of(population, members) for members in clusters]
    first = table(start, cases)
    telling = first[:, :-1].max(axis=1) > first[:, -1] - _SURELY_UNKNOWN
    cases = [case for case, kept in zip(cases, telling, strict=True) if kept]
    if not cases:
        return population
    searched = cases[:: -(-len(cases) // _MOST_SEARCHED)]
    best = _search(start, lambda point: _fit_priors(table(point, searched), population.unknown)[1])
    priors, _ = _fit_priors(table(best, cases), population.unknown)
    templates = [
        template._replace(prior=float(f"{prior * len(priors):.3g}"))
        for template, prior in zip(population.templates, priors, strict=True)
    ]
    seen, strays = round(at(best).seen, 3), float(f"{at(best).strays:.2g}")
    return replace(population, templates=tuple(templates), seen=seen, strays=strays)


def _fit_priors(logs: Floats, unknown: float) -> tuple[Floats, float]:
    """The priors and the log likelihood. Each template is given half a unit, so none is 0."""
    peaks = logs.max(axis=1, keepdims=True)
    weights, count = np.exp(logs - peaks), logs.shape[1] - 1
    priors = np.full(count, 1 / count)
    for _ in range(_PRIOR_ROUNDS):
        shares = np.append((1 - unknown) * priors, max(unknown, 1e-300))
        totals = weights @ shares
        units = (shares * (weights.T @ (1 / totals)))[:-1] + 0.5
        priors = units / units.sum()
    return priors, float(np.log(totals).sum() + peaks.sum())


def _search(start: Parameters, worth: Callable[[Parameters], float]) -> Parameters:
    tried, best, step = {start: worth(start)}, start, 1.0
    while step >= _FINEST_STEP:
        before = best
        for across, up in ((step, 0), (-step, 0), (0, step), (0, -step)):
            odds, strays = best
            point = (
                float(np.clip(odds + across, *_SEEN_BOUNDS)),
                float(np.clip(strays + up, *_STRAYS_BOUNDS)),
            )
            if point not in tried:
                tried[point] = worth(point)
            if tried[point] > tried[best]:
                best = point
        step /= 2 if best == before else 1
    return best
