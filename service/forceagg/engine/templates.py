"""The templates of one level: as the paper has them, and as the probability has them."""

from dataclasses import dataclass
from typing import NamedTuple

MAX_SLOTS = 60
"""A template's own types are numbered within one machine word."""
SMOOTHING = 0.02
"""The share of any evidence that is spread evenly, so that no one member can veto a template."""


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


class Slot(NamedTuple):
    """From `least` to `most` members, each of any type in the bitset `types`."""

    types: int
    least: int
    most: int

    @property
    def is_fixed(self) -> bool:
        """Whether the paper can score it."""
        return self.least == self.most and self.types.bit_count() == 1


class TemplateModel(NamedTuple):
    """A template for the probability model. Its slots may have ranges and groups."""

    name: str
    slots: tuple[Slot, ...]
    prior: float = 1.0
    """Relative to the level's other templates."""

    @property
    def size(self) -> float:
        return sum(slot.least + slot.most for slot in self.slots) / 2


@dataclass(frozen=True, eq=False)
class LevelModel:
    """The generative model of one level: its templates, and how their members are seen."""

    type_count: int
    below: int
    """The bitset of the kinds on the level just below. They are the last of the types."""
    templates: tuple[TemplateModel, ...]
    seen: float
    """The chance that a member is seen."""
    strays: float
    """The mean number of members that do not belong, for each seat."""
    unknown: float
    """The share of units that are of no template."""
