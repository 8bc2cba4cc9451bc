"""Eq. 16: for each type set, the distribution of how many objects are stated to be of it."""

from collections.abc import Sequence
from functools import lru_cache
from heapq import nlargest
from typing import NamedTuple

import numpy as np

from forceagg.engine.compiled import Floats, Ints, inner, kernel, tidy, with_room
from forceagg.engine.evidence.bitsets import direct_sum, elements
from forceagg.engine.evidence.masses import Evidence
from forceagg.engine.results import Composition, Distribution

MAX_ENTRIES = 64
"""For one type set. The lightest entries go first."""
_WORKING_ENTRIES = 512
_NEGLIGIBLE = 1e-15
_SHIFT = 32
"""An interval is one integer: its lowest count above this bit, and its highest below."""

IntervalSums = tuple[Ints, Ints, Floats, bool]


class Choices(NamedTuple):
    """Member m takes one of the focal elements focals[starts[m]:starts[m + 1]]."""

    starts: Ints
    focals: Ints


class Counts(NamedTuple):
    """A cluster's distinct focal elements, as Eq. 16 sees them."""

    type_sets: list[int]
    groups: Ints
    """By focal element: the position of its type set, or -1 for theta."""
    low: Ints
    high: Ints
    gapped: set[int]
    """The type sets whose counts are no intervals."""


def compose(
    counts: Counts, choices: Choices, masses: Floats, members: Sequence[Evidence]
) -> Composition:
    sums = interval_sums(
        counts.groups, len(counts.type_sets), counts.low, counts.high, choices, masses
    )
    return composition_of(counts, sums, members)


def composition_of(counts: Counts, sums: IntervalSums, members: Sequence[Evidence]) -> Composition:
    ends, intervals, weights, cut = sums
    entries: Distribution = list(zip(map(_counts_of, intervals.tolist()), weights.tolist()))  # noqa: B905
    parts, start = [], 0
    for types, end in zip(counts.type_sets, ends.tolist()[1:], strict=True):
        distribution, start = entries[start:end], end
        if types in counts.gapped:
            distribution, gapped_cut = _gapped_sums(types, members)
            cut |= gapped_cut
        parts.append((types, distribution))
    return Composition(parts, cut)


@lru_cache(maxsize=1024)
def _counts_of(both: int) -> Sequence[int]:
    counts = range(both >> _SHIFT, (both & 0xFFFFFFFF) + 1)
    return tuple(counts) if len(counts) < 100 else counts


def _gapped_sums(types: int, members: Sequence[Evidence]) -> tuple[Distribution, bool]:
    sums, cut = {1: 1.0}, False
    for member in members:
        options: dict[int, float] = {}
        for (counts, own_types), mass in zip(member.focals, member.masses, strict=True):
            added = counts if own_types == types else 1
            options[added] = options.get(added, 0.0) + mass
        if list(options) == [1]:
            continue
        grown: dict[int, float] = {}
        for counts, mass in sums.items():
            for added, share in options.items():
                total = direct_sum(counts, added)
                grown[total] = grown.get(total, 0.0) + mass * share
        cut |= len(grown) > MAX_ENTRIES
        sums = dict(nlargest(_WORKING_ENTRIES, grown.items(), key=lambda entry: entry[1]))
    kept = list(sums.items())[:MAX_ENTRIES]
    return sorted((elements(counts), float(f"{mass:.12g}")) for counts, mass in kept), cut


@kernel
def interval_sums(
    groups: Ints, group_count: int, low: Ints, high: Ints, choices: Choices, masses: Floats
) -> IntervalSums:
    """Every group's sorted entries end to end, where each group ends, and whether any is cut."""
    ends = np.zeros(group_count + 1, np.int64)
    intervals, weights = np.empty(64, np.int64), np.empty(64)
    # Three rows take turns: the sums so far, those of this member so far, and the next merge.
    sums = np.empty((3, 2 * _WORKING_ENTRIES + 2), np.int64)
    shares = np.empty((3, 2 * _WORKING_ENTRIES + 2))
    heads, links, owners = _by_group(groups, group_count, choices)
    cut = False
    for group in range(group_count):
        old, new, spare = 0, 1, 2
        sums[old, 0], shares[old, 0], size = 0, 1.0, 1
        choice = heads[group]
        while choice >= 0:
            member, grown, rest = owners[choice], 0, 1.0
            others = choices.starts[member + 1] - choices.starts[member]
            while others:
                if choice >= 0 and owners[choice] == member:
                    focal = choices.focals[choice]
                    added, mass = (low[focal] << _SHIFT) + high[focal], masses[choice]
                    choice, rest, others = links[choice], rest - mass, others - 1
                else:
                    added, mass, others = 0, max(rest, 0.0), 0
                grown = _merge_in(sums, shares, old, size, added, mass, new, grown, spare)
                new, spare = spare, new
                if grown > MAX_ENTRIES:
                    cut = True
                    grown = _heaviest(sums[new], shares[new], grown, _WORKING_ENTRIES)
            old, new, size = new, old, grown
        if size > MAX_ENTRIES:
            size = _heaviest(sums[old], shares[old], size, MAX_ENTRIES)
        used = ends[group]
        intervals, weights = with_room(intervals, used + size), with_room(weights, used + size)
        for entry in range(size):
            if shares[old, entry] > 0.0:
                intervals[used], weights[used] = sums[old, entry], shares[old, entry]
                used += 1
        ends[group + 1] = used
    return ends, intervals[: ends[-1]], tidy(weights[: ends[-1]]), cut


@inner
def _by_group(groups: Ints, group_count: int, choices: Choices) -> tuple[Ints, Ints, Ints]:
    """Each group's choices as a linked list: its head, each choice's link, and its member."""
    heads = np.full(group_count, -1, np.int64)
    links = np.empty(len(choices.focals), np.int64)
    owners = np.empty(len(choices.focals), np.int64)
    for member in range(len(choices.starts) - 1):
        for choice in range(choices.starts[member], choices.starts[member + 1]):
            group = groups[choices.focals[choice]]
            if group >= 0:
                links[choice], owners[choice] = heads[group], member
                heads[group] = choice
    return heads, links, owners


@inner
def _merge_in(
    sums: Ints,
    shares: Floats,
    old: int,
    size: int,
    added: int,
    mass: float,
    new: int,
    grown: int,
    into: int,
) -> int:
    """Merge row `new` with row `old` shifted by `added`. Both are sorted, and so is the result."""
    left, right, count = 0, 0, 0
    while left < size or right < grown:
        shifted = sums[old, left] + added if left < size else 1 << 62
        present = sums[new, right] if right < grown else 1 << 62
        sums[into, count], shares[into, count] = min(shifted, present), 0.0
        if shifted <= present:
            shares[into, count] += shares[old, left] * mass
            left += 1
        if present <= shifted:
            shares[into, count] += shares[new, right]
            right += 1
        count += 1
    return count


@inner
def _heaviest(sums: Ints, shares: Floats, size: int, limit: int) -> int:
    """Drop negligible entries, then ever heavier ones until at most `limit` are left."""
    threshold = _NEGLIGIBLE
    while True:
        kept, lightest = 0, 1.0
        for entry in range(size):
            if shares[entry] > threshold:
                sums[kept], shares[kept] = sums[entry], shares[entry]
                lightest = min(lightest, shares[entry])
                kept += 1
        if kept <= limit:
            return kept
        size, threshold = kept, max(lightest, min(1.5 * lightest, 0.5 / limit))
