"""Find templates that no evidence can tell apart."""

from collections.abc import Iterator
from itertools import combinations

from forceagg.catalogue.model import Catalogue


def lookalikes(catalogue: Catalogue) -> Iterator[str]:
    """A warning for each pair of one level that asks for the same, or for the same lookalikes."""
    twin_of: dict[int, int] = {}
    for level in catalogue.levels[1:]:
        shapes: dict[frozenset[tuple[int, int]], list[int]] = {}
        for number, template in enumerate(level.frame.templates):
            slots: dict[int, int] = {}
            for kind, count in template.slots:
                kind = twin_of.get(kind, kind)
                slots[kind] = slots.get(kind, 0) + count
            shapes.setdefault(frozenset(slots.items()), []).append(level.frame.type_count + number)
        for twins in shapes.values():
            twin_of |= dict.fromkeys(twins, twins[0])
            for first, second in combinations(twins, 2):
                yield (
                    f"{level.name}: {catalogue.names[first]!r} and {catalogue.names[second]!r} "
                    "ask for members that cannot be told apart, so such a unit is always ambiguous"
                )
