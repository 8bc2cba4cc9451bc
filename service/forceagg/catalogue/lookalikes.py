"""Find templates that no evidence can tell apart."""

from collections.abc import Iterator
from itertools import combinations

from forceagg.catalogue.model import Catalogue
from forceagg.engine.evidence.bitsets import bitset, elements

_Shape = frozenset[tuple[int, tuple[int, int]]]


def lookalikes(catalogue: Catalogue) -> Iterator[str]:
    """A warning for each pair of one level that asks for the same, or for the same lookalikes."""
    twin_of: dict[int, int] = {}
    for level in catalogue.levels[1:]:
        shapes: dict[_Shape, list[int]] = {}
        for kind, template in zip(elements(level.kinds), level.population.templates, strict=True):
            slots: dict[int, tuple[int, int]] = {}
            for slot in template.slots:
                types = bitset(twin_of.get(member, member) for member in elements(slot.types))
                least, most = slots.get(types, (0, 0))
                slots[types] = least + slot.least, most + slot.most
            shapes.setdefault(frozenset(slots.items()), []).append(kind)
        for twins in shapes.values():
            twin_of |= dict.fromkeys(twins, twins[0])
            for first, second in combinations(twins, 2):
                yield (
                    f"{level.name}: {catalogue.names[first]!r} and {catalogue.names[second]!r} "
                    "ask for members that cannot be told apart, so no evidence decides between them"
                )
