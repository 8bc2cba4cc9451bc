"""Number the statements of propositions, so that a stored proposition is a number and a mass."""

from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from forceagg.catalogue.model import Catalogue, Level
from forceagg.contract import limits
from forceagg.engine.evidence.dempster import TooManyFocalsError
from forceagg.engine.evidence.masses import IGNORANCE, Focal
from forceagg.engine.evidence.packing import THETA

_FULL = 20_000
"""A table that has so many statements is replaced, and is freed when no object uses it."""

Names = tuple[str, ...] | None
Closure = frozenset[Focal]
"""Focal elements, with all their intersections."""
ONLY_THETA: Closure = frozenset([IGNORANCE])


class Statement(NamedTuple):
    """A proposition without its mass: so many objects, of the types that have these names."""

    number: int
    focal_number: int
    focal: Focal | None
    """None if the catalogue lacks one of the names."""
    counts: int
    names: Names
    hexadecimal: str
    """The counts, as they are stored."""


class Statements(dict[tuple[int, Names], Statement]):
    """Those of one level, by their counts and names. Asking for a new one adds it."""

    def __init__(self, catalogue: Catalogue, level: Level | None) -> None:
        self._catalogue = catalogue
        self._level = level
        self._focal_numbers = {IGNORANCE: THETA}
        self.by_number: list[Statement] = []
        self.focals = [IGNORANCE]
        """By their numbers."""

    @property
    def is_full(self) -> bool:
        return len(self) > _FULL

    def __missing__(self, key: tuple[int, Names]) -> Statement:
        (counts, names), level, types = key, self._level, 0
        if level is not None:
            types = level.kinds if names is None else self._catalogue.types_of(names, level)
        focal = (counts, types) if types else None
        if focal is not None and focal not in self._focal_numbers:
            self._focal_numbers[focal] = len(self.focals)
            self.focals.append(focal)
        number = self._focal_numbers[focal or IGNORANCE]
        self[key] = statement = Statement(len(self), number, focal, counts, names, f"{counts:x}")
        self.by_number.append(statement)
        return statement


@lru_cache(maxsize=1024)
def closed(closure: Closure, focal: Focal) -> Closure:
    """With one more focal element. Raises `TooManyFocalsError`."""
    counts, types = focal
    meets = ((counts & other_counts, types & other_types) for other_counts, other_types in closure)
    grown = closure.union([meet for meet in meets if 0 not in meet])
    if len(grown) > limits.FOCAL_ELEMENTS:
        raise TooManyFocalsError
    return grown


def closure_of(focals: Iterable[Focal], closure: Closure = ONLY_THETA) -> Closure:
    """Raises `TooManyFocalsError`."""
    for focal in focals:
        if focal not in closure:
            closure = closed(closure, focal)
    return closure
