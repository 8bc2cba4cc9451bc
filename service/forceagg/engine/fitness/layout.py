"""Turn a cluster's evidence into the arrays that the kernels read."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate

import numpy as np

from forceagg.engine.compiled import Floats, random_bits
from forceagg.engine.evidence.bitsets import has_gaps, highest, interval, lowest
from forceagg.engine.evidence.composition import Choices, Counts
from forceagg.engine.evidence.masses import IGNORANCE, Evidence, Focal
from forceagg.engine.fitness.gaps import NO_GAPS, find_gaps
from forceagg.engine.fitness.terms import Model
from forceagg.engine.fitness.views import Slots, find_views
from forceagg.engine.templates import Frame


class FocalLayout:
    """What depends only on the cluster's distinct focal elements, and not on who holds them."""

    def __init__(self, frame: Frame, focals: Sequence[Focal], theta_max: int, widen: bool) -> None:
        self.focals = focals
        self.rows = {focal: row for row, focal in enumerate(focals)}
        self.theta_max = theta_max
        theta = (interval(0, theta_max), (1 << frame.type_count) - 1)
        stated = [theta if focal == IGNORANCE else focal for focal in focals]
        gapped = any(has_gaps(counts) for counts, _ in stated)
        gaps = find_gaps(frame, stated) if gapped and not widen else None
        self.gapped = gaps is not None
        width = (frame.type_count + 7) // 8
        type_bytes = b"".join([types.to_bytes(width, "little") for _, types in stated])
        views, self.terms, complete = find_views(
            _slots(frame), np.frombuffer(type_bytes, np.uint8).reshape(-1, width)
        )
        self.faithful = complete and self.gapped == gapped
        """False if views were left out or counts widened, so that no error bound is known."""
        numbers = {types: number for number, (_, types) in enumerate(stated)}
        type_sets = sorted({types for counts, types in focals if counts > 0})
        groups = {types: group for group, types in enumerate(type_sets)}
        low, high, specific, keys, grouping = np.array(
            [
                [lowest(counts) for counts, _ in stated],
                [highest(counts) for counts, _ in stated],
                [types & (types - 1) == 0 for _, types in stated],
                [
                    _key(counts, numbers[types], row, types & (types - 1) == 0, self.gapped)
                    for row, (counts, types) in enumerate(stated)
                ],
                [groups.get(types, -1) for _, types in focals],
            ],
            np.int64,
        )
        self.model = Model(low, high, specific, keys, views, gaps or NO_GAPS)
        with_gaps = {types for counts, types in focals if counts > 0 and has_gaps(counts)}
        self.counts = Counts(type_sets, grouping, low, high, with_gaps if self.gapped else set())
        arrays = [*views, *(gaps[:-1] if gaps else ())]
        self.size = 3000 + (300 + width) * len(focals) + sum(array.nbytes for array in arrays)

    def choices(self, members: Sequence[Evidence]) -> Choices:
        rows = self.rows
        return Choices(
            np.array([0, *accumulate([len(member.focals) for member in members])], np.int64),
            np.array([rows[focal] for member in members for focal in member.focals], np.int64),
        )

    def gap_work(self, members: Sequence[Evidence]) -> int:
        """An upper estimate of what gaps add to `terms` for one hypothesis."""
        if not self.gapped:
            return 0
        gaps = self.model.gaps
        span, offsets = gaps.widest_gap, 0
        for member in members:
            uneven = [counts for counts, _ in member.focals if counts > 0 and has_gaps(counts)]
            span += max((highest(counts) - lowest(counts) for counts in uneven), default=0)
            offsets += max((counts.bit_count() for counts in uneven), default=0)
        sums = (len(gaps.family_starts) - 1) * span * offsets
        return sums + 4 * len(gaps.family_focals) + gaps.widest_gap * len(gaps.checks)


def masses_of(members: Sequence[Evidence]) -> Floats:
    """The masses that go with `FocalLayout.choices`."""
    return np.array([mass for member in members for mass in member.masses])


@lru_cache(maxsize=64)
def _slots(frame: Frame) -> Slots:
    slots = [slot for template in frame.templates for slot in template.slots]
    return Slots(
        np.array([0, *accumulate(len(template.slots) for template in frame.templates)], np.int64),
        np.array([kind for kind, _ in slots], np.int64),
        np.array([count for _, count in slots], np.int64),
    )


@lru_cache(maxsize=4096)
def _key(counts: int, type_set: int, row: int, specific: bool, gapped: bool) -> int:
    """A random linear image, in 64 bits, of all that a focal element adds to any score.

    That is its lowest count by type set, and its spare counts in all. The spare counts matter
    by type set only for a single type, or where there are gaps. Among n merged states, two
    collide with a chance of about n² / 2^65.
    """
    low, spare = lowest(counts), highest(counts) - lowest(counts)
    key = low * int(random_bits(1, type_set))
    key += spare * int(random_bits(2, type_set + 1 if specific or gapped else 0))
    if gapped and has_gaps(counts):
        key += int(random_bits(3, row))
    return (key + 2**63) % 2**64 - 2**63
