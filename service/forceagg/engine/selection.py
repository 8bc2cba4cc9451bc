"""Rank the templates and name the unit (Fig. 2)."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

from forceagg.engine.templates import Selection

_TIE = 1.0 - 1e-9
"""Relative, because the winning mass of a large cluster can be tiny."""


class Verdict(NamedTuple):
    status: Literal["classified", "ambiguous", "unclassified"]
    ranking: list[int]
    winners: list[int]
    """One template if classified, those that tie if ambiguous, else none."""


def select(fitness: Sequence[float], mass: Sequence[float], rule: Selection) -> Verdict:
    merit = fitness
    if rule is Selection.WEIGHTED:
        merit = [own * share for own, share in zip(fitness, mass, strict=True)]
    rows = sorted(zip(merit, mass, fitness, range(0, -len(mass), -1), strict=True), reverse=True)
    ranking = [-row[3] for row in rows]
    bar = rows[0][0] * _TIE
    tied = 1
    while tied < len(rows) and rows[tied][0] >= bar:
        tied += 1
    ranking[:tied] = sorted(ranking[:tied], key=mass.__getitem__, reverse=True)
    best = mass[ranking[0]]
    if best == 0.0:
        return Verdict("unclassified", ranking, [])
    winners = [template for template in ranking[:tied] if mass[template] >= best * _TIE]
    return Verdict("classified" if len(winners) == 1 else "ambiguous", ranking, winners)
