"""The templates of one level, over that level's frame of types."""

from dataclasses import dataclass
from enum import StrEnum

MAX_SLOTS = 60
"""A template's own types are numbered within one machine word."""


class Selection(StrEnum):
    FITNESS = "fitness"
    WEIGHTED = "weighted"


@dataclass(frozen=True)
class Template:
    name: str
    slots: tuple[tuple[int, int], ...]
    """(type, how many) for each type that the template asks for."""


@dataclass(frozen=True, eq=False)
class Frame:
    """TY and T of the paper. The types are numbered from 0 to `type_count` - 1."""

    type_count: int
    templates: tuple[Template, ...]
    theta_max: int | None = None
