"""Find the templates that a level lacks, from clusters that nobody has labelled.

The candidates are the commonest make-ups, and those that differ from one by a member. A set of
templates is worth the clusters' log likelihood at the best priors, less a penalty for each one
that is added. A greedy search adds, removes and swaps candidates until none of those gains.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from math import log
from typing import NamedTuple

import numpy as np

from forceagg.engine.compiled import Floats
from forceagg.engine.evidence.masses import MemberEvidence
from forceagg.engine.probability.fitting import fit
from forceagg.engine.probability.inference import likelihoods
from forceagg.engine.probability.readings import Readings, readings_of
from forceagg.engine.probability.unknown import log_by_main_kind, log_mean
from forceagg.engine.templates import MAX_SLOTS, LevelModel, Slot, TemplateModel

MOST_CLUSTERS = 1500
"""More would let small errors of the model pass for templates."""
_MAKE_UPS = 150
_WITH_NEIGHBOURS = 60
_PENALTY = 3.0
"""Times the log of the number of clusters."""
_FIRST_SEEN = (0.65, 0.8, 0.93)
"""A larger template that is less often seen looks like a smaller one, so several are tried."""
_REFITS = 2
_ROUNDS = 40
_SHORTLIST = 4

MakeUp = tuple[tuple[int, int], ...]
"""Each kind with its count, by kind."""


class Discovery(NamedTuple):
    make_up: MakeUp
    units: float
    """How many of the clusters it is expected to explain."""


def discover(
    population: LevelModel,
    clusters: Sequence[Sequence[MemberEvidence]],
    state_budget: int,
    advance: Callable[[], None],
) -> list[Discovery]:
    """The commonest first. `population` may have no templates. `advance` marks progress."""
    sample = clusters[:: -(-len(clusters) // MOST_CLUSTERS)]
    cases = [readings_of(population, members) for members in sample]
    known = {frozenset(template.slots) for template in population.templates}
    candidates = [one for one in _candidates(cases) if frozenset(_slots(one)) not in known]
    if not candidates:
        return []
    size = max(1.0, float(np.mean([case.sizes.sum() for case in cases])))
    first_below = (population.below & -population.below).bit_length() - 1
    unknown = [log_mean(log_by_main_kind(case, first_below, size)[0]) for case in cases]

    def search(model: LevelModel) -> _Search:
        trial = with_templates(model, candidates)
        logs = np.empty((len(cases), 1 + len(trial.templates)))
        logs[:, 0] = unknown
        for row, case in enumerate(cases):
            logs[row, 1:] = likelihoods(trial, case, state_budget).logs[:-1]
        advance()
        return _Search(logs, 1 + len(model.templates))

    starts = (replace(population, seen=seen, strays=0.03) for seen in _FIRST_SEEN)
    best = max(map(search, starts), key=lambda found: found.worth)
    for _ in range(_REFITS):
        found = with_templates(population, [candidates[at] for at, _ in best.added()])
        if not found.templates:
            break
        fitted = fit(found, sample, state_budget, advance)
        again = search(replace(population, seen=fitted.seen, strays=fitted.strays))
        if again.worth <= best.worth:
            break
        best = again
    return [Discovery(candidates[at], share * len(clusters)) for at, share in best.added()]


def _slots(make_up: MakeUp) -> tuple[Slot, ...]:
    return tuple(Slot(1 << kind, count, count) for kind, count in make_up)


def with_templates(population: LevelModel, make_ups: Sequence[MakeUp]) -> LevelModel:
    added = [TemplateModel("", _slots(make_up)) for make_up in make_ups]
    return replace(population, templates=(*population.templates, *added))


def _candidates(cases: Sequence[Readings]) -> list[MakeUp]:
    counts = Counter(map(_likeliest_make_up, cases))
    common = [make_up for make_up, _ in counts.most_common(_MAKE_UPS)]
    near = [other for make_up in common[:_WITH_NEIGHBOURS] for other in _neighbours(make_up)]
    # One member alone is what is left of any unit, or a stray.
    return [
        make_up
        for make_up in dict.fromkeys([*common, *near])
        if sum(count for _, count in make_up) > 1 and len(make_up) <= MAX_SLOTS
    ]


def _likeliest_make_up(case: Readings) -> MakeUp:
    counts: Counter[int] = Counter()
    for first, last in zip(case.starts[:-1], case.starts[1:], strict=True):
        row = first + case.sizes[first:last].argmax()
        if case.weights[row].max() > 1 + 1e-9:
            counts[int(case.weights[row].argmax())] += max(1, round(case.sizes[first:last].sum()))
    return tuple(sorted(counts.items()))


def _neighbours(make_up: MakeUp) -> Iterator[MakeUp]:
    for changed, _ in make_up:
        for step in (1, -1):
            pairs = ((kind, count + step * (kind == changed)) for kind, count in make_up)
            yield tuple(pair for pair in pairs if pair[1])


class _Search:
    """`logs` is by cluster and column. The first `fixed` columns stay. The rest may be added."""

    def __init__(self, logs: Floats, fixed: int) -> None:
        peaks = logs.max(axis=1, keepdims=True)
        self._weights = np.maximum(np.exp(logs - peaks), 1e-200)
        self._offset = float(peaks.sum())
        self._fixed = fixed
        self._penalty = _PENALTY * log(max(len(logs), 3))
        self._columns = list(range(fixed))
        self.worth = self._worth(self._columns)
        while self._improve():
            pass

    def added(self) -> list[tuple[int, float]]:
        """Each chosen candidate with its share of the clusters, the largest first."""
        shares = self._mixture(self._columns)[0].tolist()
        pairs = [(at - self._fixed, share) for at, share in zip(self._columns, shares, strict=True)]
        return sorted(pairs[self._fixed :], key=lambda pair: -pair[1])

    def _improve(self) -> bool:
        columns = self._columns
        fewer = [[other for other in columns if other != at] for at in columns[self._fixed :]]
        if self._take_best([*self._with_one_more(columns), *fewer]):
            return True
        return self._take_best([swap for rest in fewer for swap in self._with_one_more(rest)])

    def _take_best(self, trials: list[list[int]]) -> bool:
        worth, columns = max(((self._worth(one), one) for one in trials), default=(-np.inf, []))
        if worth <= self.worth + 1e-3:
            return False
        self.worth = worth
        self._columns = columns
        return True

    def _with_one_more(self, columns: list[int]) -> list[list[int]]:
        """The most promising additions, each judged with the others' proportions held still."""
        ratios = self._weights / self._mixture(columns)[1][:, None]
        shares = np.full(ratios.shape[1], 0.05)
        for _ in range(4):
            shares = (shares * ratios / (1 - shares + shares * ratios)).mean(axis=0).clip(0, 0.999)
        gains = np.log(1 - shares + shares * ratios).sum(axis=0)
        gains[columns] = -np.inf
        best = np.argsort(-gains, kind="stable")[:_SHORTLIST].tolist()
        return [[*columns, at] for at in best if at not in columns]

    def _mixture(self, columns: list[int]) -> tuple[Floats, Floats]:
        """The best priors, by expectation-maximisation, and each cluster's likelihood at those."""
        weights, shares = self._weights[:, columns], np.full(len(columns), 1 / len(columns))
        for _ in range(_ROUNDS):
            shares = shares * (weights.T @ (1 / (weights @ shares))) / len(weights)
        return shares, weights @ shares

    def _worth(self, columns: list[int]) -> float:
        likelihood = float(np.log(self._mixture(columns)[1]).sum()) + self._offset
        return likelihood - self._penalty * (len(columns) - self._fixed)
