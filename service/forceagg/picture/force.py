"""The whole picture at one moment, as every export reads it."""

from collections.abc import Iterable, Iterator

from forceagg.picture.summaries import MemberSummary, UnitSummary, summary_of


class Force:
    """`records` are classifications, and `lone` the vehicles that are in no unit."""

    def __init__(self, records: Iterable[bytes], lone: Iterable[MemberSummary] = ()) -> None:
        found = map(summary_of, records)
        self.units = {f"{unit.level}/{unit.cluster_id}": unit for unit in found}
        self.parents = {child: key for key, unit in self.units.items() for child in unit.children}
        self.lone = sorted(lone, key=lambda vehicle: vehicle.object_id)

    def keep_level(self, level: str) -> None:
        """Units' parents are still named."""
        self.units = {key: unit for key, unit in self.units.items() if unit.level == level}
        self.lone = [vehicle for vehicle in self.lone if vehicle.object_level == level]

    def tree(self) -> Iterator[tuple[int, str, UnitSummary]]:
        """Each unit with its depth and key, parents first."""
        left = dict(self.units)
        tops = (key for key in left if self.parents.get(key) not in left)
        stack = [(0, key) for key in sorted(tops, reverse=True)]
        while stack:
            depth, key = stack.pop()
            if unit := left.pop(key, None):
                yield depth, key, unit
                stack += [(depth + 1, child) for child in reversed(unit.children)]
