"""Explain a template slot by slot, by matching each member as its likeliest type.

This is for people to read. It plays no part in fitness or mass.
"""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

from forceagg.engine.evidence.bitsets import highest, lowest
from forceagg.engine.evidence.masses import IGNORANCE, Evidence
from forceagg.engine.results import Role
from forceagg.engine.templates import Slot

ANY_TYPE = -1


class LikeliestReading(NamedTuple):
    """A member's likeliest reading."""

    types: int
    certain: int
    possible: int
    """Objects that it may have besides."""
    stray: bool = False


class SlotFill(NamedTuple):
    slot: Slot
    """For members that fit no slot, a slot of their types with no seats."""
    seen: int


def reading_by_evidence(evidence: Evidence) -> LikeliestReading:
    focals, masses = evidence.focals, evidence.masses
    stated = masses[1:] if focals[0] == IGNORANCE else masses
    if not stated:
        return LikeliestReading(ANY_TYPE, 1, 0)
    counts, types = focals[len(masses) - len(stated) + stated.index(max(stated))]
    low = lowest(counts)
    return LikeliestReading(types, low, highest(counts) - low)


def reading_by_role(evidence: Evidence, role: Role) -> LikeliestReading:
    if evidence.largest_count > 1:
        return reading_by_evidence(evidence)
    return _one_of(role.kind, role.stray_probability > 0.5)


@lru_cache(maxsize=4096)
def _one_of(kind: int, is_stray: bool) -> LikeliestReading:
    return LikeliestReading(1 << kind, 1, 0, is_stray)


def fill_slots(slots: Sequence[Slot], readings: Iterable[LikeliestReading]) -> list[SlotFill]:
    """The template's slots, then a row for each type set that fits none."""
    certain: dict[int, int] = {}
    possible: dict[int, int] = {}
    strays: dict[int, int] = {}
    for reading in readings:
        waiting = strays if reading.stray else certain
        waiting[reading.types] = waiting.get(reading.types, 0) + reading.certain
        if reading.possible:
            possible[reading.types] = possible.get(reading.types, 0) + reading.possible
    seen = {slot.types: certain.pop(slot.types, 0) for slot in slots}
    if possible or _may_move(slots, certain):
        _match_the_rest(slots, seen, certain, possible)
    for types, count in strays.items():
        certain[types] = certain.get(types, 0) + count
    return [SlotFill(slot, seen[slot.types]) for slot in slots] + [
        SlotFill(Slot(types, 0, 0), count) for types, count in sorted(certain.items()) if count
    ]


def _may_move(slots: Sequence[Slot], certain: dict[int, int]) -> bool:
    """Whether a member could take a seat that is not of exactly its own types."""
    for slot in slots:
        if slot.types & (slot.types - 1) or any(types & slot.types for types in certain):
            return True
    return False


def _match_the_rest(
    slots: Sequence[Slot], seen: dict[int, int], certain: dict[int, int], possible: dict[int, int]
) -> None:
    """Move guests from `certain` to `seen` where there is room, and then add `possible` ones."""
    matching = _Matching({slot.types: max(0, slot.most - seen[slot.types]) for slot in slots})
    for slot in slots:
        if slot.types.bit_count() == 1 and seen[slot.types] > slot.most:
            seen[slot.types] -= matching.assign(slot.types, seen[slot.types] - slot.most)
    for types in sorted(certain):
        if types != ANY_TYPE:
            certain[types] -= matching.assign(types, certain[types])
    for types in sorted(possible):
        matching.assign(types, possible[types])
    for types, readings in matching.readings.items():
        seen[types] += sum(readings.values())


class _Matching:
    """A largest matching of type sets to free seats, by augmenting paths."""

    def __init__(self, free: dict[int, int]) -> None:
        self._free = free
        self.readings: dict[int, dict[int, int]] = {slot: {} for slot in free}

    def assign(self, types: int, wanted: int) -> int:
        seated = 0
        while seated < wanted and (more := self._augment(types, wanted - seated, set())):
            seated += more
        return seated

    def _augment(self, types: int, wanted: int, tried: set[int]) -> int:
        for slot, readings in self.readings.items():
            if not slot & types or slot in tried:
                continue
            tried.add(slot)
            freed = min(wanted, self._free[slot])
            self._free[slot] -= freed
            for reading, count in readings.items():
                if count and not freed:
                    freed = self._augment(reading, min(wanted, count), tried)
                    readings[reading] -= freed
            if freed:
                readings[types] = readings.get(types, 0) + freed
                return freed
        return 0
