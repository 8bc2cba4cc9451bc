"""Explain a template slot by slot, by seating each member as what it most likely is.

This is for people to read. It plays no part in fitness or mass.
"""

from collections.abc import Iterable
from typing import NamedTuple

from forceagg.engine.evidence.bitsets import highest, lowest
from forceagg.engine.evidence.masses import IGNORANCE, Evidence
from forceagg.engine.templates import Template


class Slot(NamedTuple):
    types: int
    """The bitset of types; -1 for members about which nothing is known."""
    asked: int
    seen: int


def fill_slots(template: Template, members: Iterable[Evidence]) -> list[Slot]:
    """The template's slots, then a row with `asked` 0 for each type set left standing."""
    certain: dict[int, int] = {}
    possible: dict[int, int] = {}
    for focals, masses, _, _ in members:
        stated = masses[1:] if focals[0] == IGNORANCE else masses
        if not stated:
            certain[-1] = certain.get(-1, 0) + 1
            continue
        counts, types = focals[len(masses) - len(stated) + stated.index(max(stated))]
        low = lowest(counts)
        certain[types] = certain.get(types, 0) + low
        if spare := highest(counts) - low:
            possible[types] = possible.get(types, 0) + spare
    asked = {1 << kind: count for kind, count in template.slots}
    seen = {types: certain.pop(types, 0) for types in asked}
    if certain or possible:
        seats = _Seats({types: max(0, asked[types] - seen[types]) for types in asked})
        for types in sorted(certain):
            if types > 0:
                certain[types] -= seats.take(types, certain[types])
        for types in sorted(possible):
            seats.take(types, possible[types])
        for types, guests in seats.guests.items():
            seen[types] += sum(guests.values())
    return [Slot(types, count, seen[types]) for types, count in asked.items()] + [
        Slot(types, 0, count) for types, count in sorted(certain.items()) if count
    ]


class _Seats:
    """A largest matching of type sets to free seats, by augmenting paths."""

    def __init__(self, free: dict[int, int]) -> None:
        self._free = free
        self.guests: dict[int, dict[int, int]] = {slot: {} for slot in free}

    def take(self, types: int, wanted: int) -> int:
        seated = 0
        while seated < wanted and (more := self._seat(types, wanted - seated, set())):
            seated += more
        return seated

    def _seat(self, types: int, wanted: int, tried: set[int]) -> int:
        for slot, guests in self.guests.items():
            if not slot & types or slot in tried:
                continue
            tried.add(slot)
            freed = min(wanted, self._free[slot])
            self._free[slot] -= freed
            for guest, count in guests.items():
                if count and not freed:
                    freed = self._seat(guest, min(wanted, count), tried)
                    guests[guest] -= freed
            if freed:
                guests[types] = guests.get(types, 0) + freed
                return freed
        return 0
