"""Score a cluster: exactly while its merged states stay in budget, else from a sample.

The path and the result follow from the cluster's content alone. The cache only saves time:
whatever it holds is what a fresh engine would work out.
"""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from math import ceil, prod
from typing import Any, NamedTuple

import numpy as np

from forceagg.engine.cache import Cache
from forceagg.engine.compiled import Floats, interpreter, tidy
from forceagg.engine.evidence.composition import compose, composition_of
from forceagg.engine.evidence.masses import Evidence, Focal
from forceagg.engine.fitness.layout import FocalLayout, masses_of
from forceagg.engine.fitness.rare import rare_masses
from forceagg.engine.fitness.sampling import Sample, error_bound_of, samples_for
from forceagg.engine.fitness.states import merge, weigh_and_compose
from forceagg.engine.fitness.terms import mean_scores, score_table
from forceagg.engine.results import Composition, Scores
from forceagg.engine.templates import Frame

# Past these sizes one hypothesis costs too much, so fewer states or samples are allowed.
_EXACT_CHOICES = 128
_EXACT_TEMPLATES = 128
_SAMPLED_MEMBERS = 2048
_SAMPLED_FOCALS = 512
_TERMS = 32_768
_FEWEST_SAMPLES = 64
_GAP_WORK = 16 * _TERMS
_FEW_HYPOTHESES = 1024
_LIGHT_WORK, _LIGHT_OBJECTS = 20_000, 16


class _Table(NamedTuple):
    """All that the exact path knows before it sees the masses."""

    layout: FocalLayout
    arrays: tuple[Any, ...]
    """The arguments of `weigh_and_compose`, but for the masses."""
    size: int


class _OverBudget(NamedTuple):
    """Members whose states alone pass `limit`. More members cannot make fewer states."""

    supports: Counter[tuple[Focal, ...]]
    limit: int
    merging: tuple[int, bool]


class Scorer:
    """Scores clusters, and reuses earlier work. Use one from one thread at a time."""

    def __init__(self, state_budget: int, error_bound: float, cache_bytes: int) -> None:
        self._state_budget = state_budget
        self._samples = samples_for(error_bound)
        self.cache = Cache(cache_bytes)

    def score(self, frame: Frame, members: Mapping[str, Evidence], name: Hashable = None) -> Scores:
        """Score `members`, of which there is at least one. Earlier work is found by `name`."""
        ordered = sorted(members.values())
        if interpreter.is_on and not self._is_light(frame, ordered):
            interpreter.stop()
        theta_max = frame.theta_max
        if theta_max is None:
            theta_max = max([member.largest_count for member in ordered]) or 1
        if not frame.templates:
            layout = self._layout(frame, ordered, theta_max)[0]
            parts = compose(layout.counts, layout.choices(ordered), masses_of(ordered), ordered)
            return Scores([], [], 1.0, parts, False, 0.0)
        # Unlike members come first, so that states which will explode do so early.
        stride = len(ordered) // 12
        mixed = [m for at in range(stride) for m in ordered[at::stride]] if stride else ordered
        key = (frame, theta_max, *[member.focals for member in mixed])
        table: _Table | None = self.cache.get(key)
        if table is None:
            layout, terms = self._layout(frame, ordered, theta_max)
            table = self._tabulate(frame, layout, terms, mixed, name)
            if table is None:
                return self._estimate(layout, terms, members, ordered, name)
            self.cache.put(key, table, table.size)
        totals, sums = weigh_and_compose(*table.arrays, masses_of(mixed))  # type: ignore[call-arg]
        composition = composition_of(table.layout.counts, sums, mixed)
        return _scores(totals, composition, False, 0.0 if table.layout.faithful else None)

    def _is_light(self, frame: Frame, members: Sequence[Evidence]) -> bool:
        """Whether plain Python would score them in a fraction of a second."""
        hypotheses = prod(len(member.focals) for member in members)
        objects = sum(member.largest_count or 1 for member in members)
        is_small = hypotheses * len(frame.templates) <= _LIGHT_WORK and objects <= _LIGHT_OBJECTS
        return is_small and hypotheses <= self._state_budget

    def forget(self, name: Hashable) -> None:
        """Free what was kept for a cluster that is gone."""
        self.cache.discard(("sample", name))
        self.cache.discard(("over budget", name))

    def _layout(
        self, frame: Frame, members: Sequence[Evidence], theta_max: int
    ) -> tuple[FocalLayout, int]:
        """The layout, and the terms that one hypothesis costs in it."""
        focals = tuple(sorted({focal for member in members for focal in member.focals}))

        def cached(widen: bool) -> FocalLayout:
            key = ("layout", frame, theta_max, widen, focals)
            layout: FocalLayout | None = self.cache.get(key)
            if layout is None:
                layout = FocalLayout(frame, focals, theta_max, widen)
                self.cache.put(key, layout, layout.size)
            return layout

        layout = cached(widen=False)
        gap_work = layout.gap_work(members)
        if gap_work > _GAP_WORK:
            hypotheses = prod(len(member.focals) for member in members)
            if gap_work * hypotheses > _GAP_WORK * _FEW_HYPOTHESES:
                layout, gap_work = cached(widen=True), 0
        return layout, layout.terms + gap_work

    def _tabulate(
        self,
        frame: Frame,
        layout: FocalLayout,
        terms: int,
        members: Sequence[Evidence],
        name: Hashable,
    ) -> _Table | None:
        choice_count = sum(len(member.focals) for member in members)
        load = max(
            choice_count / _EXACT_CHOICES, len(frame.templates) / _EXACT_TEMPLATES, terms / _TERMS
        )
        limit = max(1, self._state_budget // _thinning(load))
        merging = (layout.theta_max, layout.gapped)
        over_budget: _OverBudget | None = self.cache.get(("over budget", name))
        if (
            over_budget is not None
            and over_budget.merging == merging
            and over_budget.limit >= limit
            and not over_budget.supports - Counter([member.focals for member in members])
        ):
            return None
        choices = layout.choices(members)
        merged, tallies = merge(layout.model.keys, choices, limit)
        if tallies.size:
            scores = score_table(layout.model, tallies, 0, tallies.shape[1])
            counts = layout.counts
            grouping = counts.groups, len(counts.type_sets), counts.low, counts.high
            size = scores.nbytes + merged.targets.nbytes + layout.size + 200 * len(choices.focals)
            return _Table(layout, (*merged, *choices, scores, *grouping), size)
        supports = Counter(member.focals for member in members[: len(merged.sizes)])
        size = 500 + 200 * sum(map(len, supports))
        self.cache.put(("over budget", name), _OverBudget(supports, limit, merging), size)
        return None

    def _estimate(
        self,
        layout: FocalLayout,
        terms: int,
        members: Mapping[str, Evidence],
        ordered: Sequence[Evidence],
        name: Hashable,
    ) -> Scores:
        thinning = _thinning(
            max(len(ordered) / _SAMPLED_MEMBERS, len(layout.rows) / _SAMPLED_FOCALS, terms / _TERMS)
        )
        count = max(_FEWEST_SAMPLES, ceil(self._samples / thinning))
        sample: Sample | None = self.cache.get(("sample", name))
        if sample is None or sample.count != count:
            sample = Sample(count)
        sample.update(members, layout.rows)
        self.cache.put(("sample", name), sample, sample.size)
        totals = mean_scores(layout.model, sample.tallies)
        bound = error_bound_of(count)
        choices, masses = layout.choices(ordered), masses_of(ordered)
        template_masses = totals[len(totals) // 2 : -1]
        # A mass above the bound all but never samples below a quarter of it. So where it does,
        # any value from 0 to the bound keeps the promise, and the sharper estimate may stand.
        rare = np.flatnonzero(template_masses < bound / 4)
        if len(rare):
            sharper = rare_masses(layout.model, choices, masses, rare, thinning, terms)
            template_masses[rare] = np.minimum(sharper, bound)
            totals[-1] = max(0.0, 1.0 - template_masses.sum())
        composition = compose(layout.counts, choices, masses, ordered)
        return _scores(tidy(totals), composition, True, bound if layout.faithful else None)


def _thinning(load: float) -> int:
    """The power of two that brings `load` down to 1. It seldom changes as a cluster grows."""
    return 1 << (ceil(load) - 1).bit_length()


def _scores(totals: Floats, composition: Composition, sampled: bool, bound: float | None) -> Scores:
    values = totals.tolist()
    middle = len(values) // 2
    return Scores(values[:middle], values[middle:-1], values[-1], composition, sampled, bound)
