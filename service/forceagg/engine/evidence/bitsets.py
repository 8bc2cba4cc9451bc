"""Sets of counts and sets of types, each held as the bits of one Python integer.

Integers have no fixed width, so a catalogue may hold any number of types.
"""

from collections.abc import Iterable


def bitset(elements: Iterable[int]) -> int:
    bits = 0
    for element in elements:
        bits |= 1 << element
    return bits


def interval(low: int, high: int) -> int:
    """The set {low, ..., high}."""
    return (2 << high) - (1 << low)


def lowest(bits: int) -> int:
    return (bits & -bits).bit_length() - 1


def highest(bits: int) -> int:
    return bits.bit_length() - 1


def has_gaps(bits: int) -> bool:
    # Adding the lowest bit carries through the first run of ones; a second run survives.
    return (bits + (bits & -bits)) & bits != 0


def elements(bits: int) -> list[int]:
    """The members of the set, in rising order."""
    found = []
    while bits:
        found.append(lowest(bits))
        bits &= bits - 1
    return found


def direct_sum(left: int, right: int) -> int:
    """Every sum of one count from each set (Eq. 17)."""
    total = 0
    for count in elements(right):
        total |= left << count
    return total
