"""Explain a template slot by slot, by seating each member as what it most likely is.

This is for people to read. It plays no part in fitness or mass.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from forceagg.engine.evidence.bitsets import highest, lowest
from forceagg.engine.evidence.masses import IGNORANCE, Evidence
from forceagg.engine.results import Role
from forceagg.engine.templates import Seats

ANY_TYPE = -1


class Guest(NamedTuple):
    """A member's likeliest reading."""

    types: int
    certain: int
    possible: int
    """Objects that it may have besides."""
    stray: bool = False


class Slot(NamedTuple):
    seats: Seats
    """With no seats at all for a type set that is left standing."""
    seen: int


def guest_by_evidence(evidence: Evidence) -> Guest:
    focals, masses = evidence.focals, evidence.masses
    stated = masses[1:] if focals[0] == IGNORANCE else masses
    if not stated:
        return Guest(ANY_TYPE, 1, 0)
    counts, types = focals[len(masses) - len(stated) + stated.index(max(stated))]
    low = lowest(counts)
    return Guest(types, low, highest(counts) - low)


def guest_by_role(evidence: Evidence, role: Role) -> Guest:
    if evidence.largest_count > 1:
        return guest_by_evidence(evidence)
    return Guest(1 << role.kind, 1, 0, role.stray_probability > 0.5)


def fill_slots(slots: Sequence[Seats], guests: Iterable[Guest]) -> list[Slot]:
    """The template's slots, then a row for each type set left standing."""
    certain: dict[int, int] = {}
    possible: dict[int, int] = {}
    strays: dict[int, int] = {}
    for guest in guests:
        waiting = strays if guest.stray else certain
        waiting[guest.types] = waiting.get(guest.types, 0) + guest.certain
        if guest.possible:
            possible[guest.types] = possible.get(guest.types, 0) + guest.possible
    seen = {slot.types: certain.pop(slot.types, 0) for slot in slots}
    if possible or _may_move(slots, certain):
        _seat_the_rest(slots, seen, certain, possible)
    for types, count in strays.items():
        certain[types] = certain.get(types, 0) + count
    return [Slot(slot, seen[slot.types]) for slot in slots] + [
        Slot(Seats(types, 0, 0), count) for types, count in sorted(certain.items()) if count
    ]


def _may_move(slots: Sequence[Seats], certain: dict[int, int]) -> bool:
    """Whether a guest could take a seat that is not of exactly its own types."""
    for slot in slots:
        if slot.types & (slot.types - 1) or any([types & slot.types for types in certain]):
            return True
    return False


def _seat_the_rest(
    slots: Sequence[Seats], seen: dict[int, int], certain: dict[int, int], possible: dict[int, int]
) -> None:
    """Move guests from `certain` to `seen` where there is room, and then add `possible` ones."""
    seats = _Seats({slot.types: max(0, slot.most - seen[slot.types]) for slot in slots})
    for slot in slots:
        if slot.types.bit_count() == 1 and seen[slot.types] > slot.most:
            seen[slot.types] -= seats.take(slot.types, seen[slot.types] - slot.most)
    for types in sorted(certain):
        if types != ANY_TYPE:
            certain[types] -= seats.take(types, certain[types])
    for types in sorted(possible):
        seats.take(types, possible[types])
    for types, guests in seats.guests.items():
        seen[types] += sum(guests.values())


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
