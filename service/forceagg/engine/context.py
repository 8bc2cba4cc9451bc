"""Evidence on a unit from outside its members: its parent's, and reports on the unit itself.

This is belief propagation on a tree (Pearl, 1988). Upwards, a unit sends the likelihood of each
template, which holds nothing that came down. Downwards, a parent sends each member a prior, which
holds nothing that came up from that member. So no evidence returns to where it came from, and a
change settles in one pass up and one pass down. This file needs no numba.
"""

from collections.abc import Sequence
from typing import NamedTuple

from forceagg.engine.evidence.bitsets import elements
from forceagg.engine.evidence.masses import IGNORANCE, Evidence
from forceagg.engine.results import Posteriors
from forceagg.engine.templates import SMOOTHING, LevelModel

_LEAST_POSTERIOR = 1e-15


class OutsideEvidence(NamedTuple):
    parent: Sequence[float] | None = None
    """By template: the prior that the parent sends."""
    trust: float = 1.0
    """The chance that the parent's cluster is right."""
    reports: Evidence | None = None


def prior_for(weights: Sequence[float]) -> list[float]:
    """The prior of a member's templates, from its row of `Posteriors.downwards`.

    The parent spreads a share of each member's evidence evenly. This spreads the same share.
    """
    total = sum(weights)
    return [(1 - SMOOTHING) * weight / total + SMOOTHING / len(weights) for weight in weights]


def _own_priors(population: LevelModel) -> list[float]:
    total = sum(template.prior for template in population.templates)
    known = [(1 - population.unknown) * template.prior / total for template in population.templates]
    return [*known, population.unknown]


def priors_in(context: OutsideEvidence, population: LevelModel, own: Posteriors) -> list[float]:
    """By template, and last the unknown unit's. `own` is from the members alone."""
    pairs = zip(_own_priors(population), _factors(context, population, own), strict=True)
    return [prior * factor for prior, factor in pairs]


def reweighted(context: OutsideEvidence, population: LevelModel, own: Posteriors) -> Posteriors:
    """The posteriors in a context, with no new sums. Only the larger ones are accurate."""
    pairs = zip([*own.templates, own.unknown], _factors(context, population, own), strict=True)
    weights = [max(share, _LEAST_POSTERIOR) * factor for share, factor in pairs]
    total = sum(weights)
    *templates, unknown = (weight / total for weight in weights)
    return own._replace(templates=templates, unknown=unknown)


def _factors(context: OutsideEvidence, population: LevelModel, own: Posteriors) -> list[float]:
    """What the context multiplies each prior by."""
    factors = [1.0] * (len(population.templates) + 1)
    if context.parent is not None:
        pairs = zip(context.parent, _own_priors(population), strict=False)
        ratios = [*((1 - population.unknown) * given / usual for given, usual in pairs), 1.0]
        shares = [*own.templates, own.unknown]
        scale = sum(share * ratio for share, ratio in zip(shares, ratios, strict=True))
        # The posterior is then `trust` times that with this parent, and the rest that with none.
        factors = [context.trust * ratio / scale + 1 - context.trust for ratio in ratios]
    if context.reports is not None:
        pairs = zip(factors, _pignistic(context.reports, population), strict=True)
        factors = [factor * weight for factor, weight in pairs]
    return factors


def _pignistic(reports: Evidence, population: LevelModel) -> list[float]:
    """A report that rules no template out does not rule out the unknown unit either."""
    count = len(population.templates)
    weights = [0.0] * (count + 1)
    for focal, mass in zip(reports.focals, reports.masses, strict=True):
        stated = range(count) if focal == IGNORANCE else elements(focal[1] >> population.type_count)
        for template in range(count + 1) if len(stated) == count else stated:
            weights[template] += mass / len(stated)
    return weights
