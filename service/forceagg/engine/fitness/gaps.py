"""Count sets with gaps, such as {1, 3}.

A hypothesis is first scored as if each count set were an interval. A gap can only lower a
view's score, so the views that hold a gapped focal element are then scored on their true
sums. With gaps a wider view is not always a fuller one, so every union of the cluster's type
sets counts.
"""

from collections.abc import Sequence
from itertools import accumulate, chain, pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from forceagg.engine.compiled import Floats, Ints, Tallies, inner, with_room
from forceagg.engine.evidence.bitsets import bitset, elements, has_gaps, lowest
from forceagg.engine.evidence.masses import Focal
from forceagg.engine.templates import Frame, Template

MAX_GAPPED_VIEWS = 20_000
"""Over all templates of a level."""


class Gaps(NamedTuple):
    """A family is the focal elements inside one view. A check is a template's view of it."""

    family_starts: Ints
    family_focals: Ints
    check_starts: Ints
    checks: Ints
    """Rows of (template, ST, whether the view is all types)."""
    offset_starts: Ints
    offsets: Ints
    """Each gapped focal element's counts, less the lowest. Intervals have none."""
    widest_gap: int


def _packed(
    families: Sequence[Sequence[int]],
    checks: Sequence[Sequence[tuple[int, int, bool]]],
    offsets: Sequence[Sequence[int]],
) -> Gaps:
    def starts(lists: Sequence[Sequence[object]]) -> Ints:
        return np.array([0, *accumulate(map(len, lists))], np.int64)

    return Gaps(
        starts(families),
        np.array([*chain(*families)], np.int64),
        starts(checks),
        np.array([*chain(*checks)], np.int64).reshape(-1, 3),
        starts(offsets),
        np.array([*chain(*offsets)], np.int64),
        max(
            (after - before for counts in offsets for before, after in pairwise(counts)), default=0
        ),
    )


NO_GAPS = _packed([], [], [])


def find_gaps(frame: Frame, focals: Sequence[Focal]) -> Gaps | None:
    """The views that gaps can change, or None if they are too many."""
    gapped = bitset(row for row, (counts, _) in enumerate(focals) if has_gaps(counts))
    everything = (1 << len(focals)) - 1
    family_of: dict[int, int] = {}
    checks: dict[int, set[tuple[int, int, bool]]] = {}
    # Each view is compared with every focal element, so a varied cluster may have fewer.
    room = MAX_GAPPED_VIEWS * 32 // max(32, len(focals))
    for number, template in enumerate(frame.templates):
        views = _views(template, {types for _, types in focals}, room)
        if views is None:
            return None
        room -= len(views)
        whole = sum(count for _, count in template.slots)
        for view, size in views:
            if view not in family_of:
                inside = (row for row, (_, types) in enumerate(focals) if types & view == types)
                family_of[view] = bitset(inside)
            if (family := family_of[view]) & gapped:
                check = (number, size, family == everything and size == whole)
                checks.setdefault(family, set()).add(check)
    return _packed(
        [elements(family) for family in checks],
        list(map(sorted, checks.values())),
        [elements(counts >> lowest(counts)) if has_gaps(counts) else [] for counts, _ in focals],
    )


def _views(template: Template, type_sets: set[int], room: int) -> list[tuple[int, int]] | None:
    """(X, ST(X)) for each part of the template joined with each union of the rest."""
    asked = bitset(kind for kind, _ in template.slots)
    outside = {0}
    for types in type_sets:
        outside |= {union | (types & ~asked) for union in outside}
        if len(outside) << len(template.slots) > room:
            return None
    parts = [(0, 0)]
    for kind, count in template.slots:
        parts += [(part | 1 << kind, size + count) for part, size in parts]
    return [(part | union, size) for part, size in parts[1:] for union in outside]


@inner
def lower_for_gaps(
    gaps: Gaps, low: Ints, high: Ints, tallies: Tallies, column: int, typed: Floats, sized: Floats
) -> None:
    """Lower one hypothesis's Eq. 29 (`typed`) and Eq. 31 (`sized`), given by template."""
    possible = np.empty(64, np.bool_)
    for family in range(len(gaps.family_starts) - 1):
        focals = gaps.family_focals[gaps.family_starts[family] : gaps.family_starts[family + 1]]
        least, most, smooth = 0, 0, 0
        for focal in focals:
            members = tallies[focal, column]
            least += members * low[focal]
            most += members * high[focal]
            if gaps.offset_starts[focal] == gaps.offset_starts[focal + 1]:
                smooth += members * (high[focal] - low[focal])
        if smooth == most - least or smooth + 1 >= gaps.widest_gap:
            continue
        possible = with_room(possible, most - least + 1)
        for offset in range(most - least + 1):
            possible[offset] = offset <= smooth
        reach = smooth
        for focal in focals:
            offsets = gaps.offsets[gaps.offset_starts[focal] : gaps.offset_starts[focal + 1]]
            for _ in range(tallies[focal, column] if len(offsets) else 0):
                _add_counts(possible, reach, offsets)
                reach += offsets[-1]
        for check in range(gaps.check_starts[family], gaps.check_starts[family + 1]):
            template, size = gaps.checks[check, 0], gaps.checks[check, 1]
            if least < size < most:
                score = _nearest_ratio(possible, least, size)
                typed[template] = min(typed[template], score)
                if gaps.checks[check, 2]:
                    sized[template] = score


@inner
def _add_counts(possible: NDArray[np.bool_], reach: int, offsets: Ints) -> None:
    """The direct sum (Eq. 17) in place. Going down, no new sum is read as an old one."""
    for total in range(reach, -1, -1):
        if possible[total]:
            for offset in offsets:
                possible[total + offset] = True


@inner
def _nearest_ratio(possible: NDArray[np.bool_], least: int, size: int) -> float:
    """Eq. 30: only the possible counts next to ST, on either side, can be best."""
    below = above = size
    while not possible[below - least]:
        below -= 1
    while not possible[above - least]:
        above += 1
    return max(below / size, size / above)
