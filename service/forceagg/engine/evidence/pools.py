"""Combine an object's reports where some sources repeat themselves, as a camera does."""

from collections.abc import Iterable
from enum import StrEnum
from typing import NamedTuple

from forceagg.engine.evidence.dempster import Combination, combined
from forceagg.engine.evidence.masses import Evidence, Focal, Masses

_ONE = float(1 << 100)

Age = tuple[int, float, str]
"""A report's time, its order of arrival if it has no time of its own, and its id."""


class Repeats(StrEnum):
    INDEPENDENT = "independent"
    AVERAGE = "average"
    LATEST = "latest"


class Repeat(NamedTuple):
    """Marks a report as one of a source's many, which together count as one."""

    source: str
    rule: Repeats
    age: Age


class _Average:
    """Sums are integers, so the mean is the same to the last bit in any order."""

    __slots__ = ("_sums", "size")

    def __init__(self) -> None:
        self._sums: dict[Focal, int] = {}
        self.size = 0

    def add(self, report: Masses, _: Repeat, times: int) -> None:
        sums = self._sums
        for focal, mass in report.items():
            sums[focal] = sums.get(focal, 0) + times * int(mass * _ONE)
        self.size += times

    def masses(self) -> Masses:
        ordered = sorted(self._sums.items())
        return {focal: total / _ONE / self.size for focal, total in ordered if total}


class _Latest:
    def __init__(self) -> None:
        self._reports: dict[Age, list[Masses]] = {}
        self.size = 0

    def add(self, report: Masses, repeat: Repeat, times: int) -> None:
        # A new version may come in before the old one of the same age goes.
        versions = self._reports.setdefault(repeat.age, [])
        if times > 0:
            versions.append(report)
        else:
            versions.remove(report)
        if not versions:
            del self._reports[repeat.age]
        self.size += times

    def masses(self) -> Masses:
        return self._reports[max(self._reports)][-1]


def _new_pool(rule: Repeats) -> _Average | _Latest:
    return _Average() if rule is Repeats.AVERAGE else _Latest()


def combine_pooled(reports: Iterable[tuple[Masses, Repeat | None]]) -> Evidence:
    """What a `PooledCombination` of these reports gives, without keeping one."""
    independent = []
    pools: dict[str, _Average | _Latest] = {}
    for report, repeat in reports:
        if repeat is None:
            independent.append(report)
            continue
        if repeat.source not in pools:
            pools[repeat.source] = _new_pool(repeat.rule)
        pools[repeat.source].add(report, repeat, 1)
    return combined([*independent, *(pool.masses() for pool in pools.values())])


class PooledCombination:
    """A `Combination` in which all the reports of a repeating source count as one."""

    __slots__ = ("_independent", "_pools", "size")

    def __init__(self) -> None:
        self._independent = Combination()
        self._pools: dict[str, _Average | _Latest] = {}
        self.size = 0

    def add(self, report: Masses, repeat: Repeat | None = None, limit: int | None = None) -> None:
        """Raises `TooManyFocalsError`, with nothing changed."""
        if repeat is None:
            self._independent.add(report, limit)
        else:
            self._independent.make_room(report, limit)
            if repeat.source not in self._pools:
                self._pools[repeat.source] = _new_pool(repeat.rule)
            self._pools[repeat.source].add(report, repeat, 1)
        self.size += 1

    def remove(self, report: Masses, repeat: Repeat | None = None) -> None:
        if repeat is None:
            self._independent.remove(report)
        else:
            self._pools[repeat.source].add(report, repeat, -1)
            if not self._pools[repeat.source].size:
                del self._pools[repeat.source]
        self.size -= 1

    def evidence(self) -> Evidence:
        if not self._independent.size:
            return combined([pool.masses() for pool in self._pools.values()])
        combination = self._independent.copy() if self._pools else self._independent
        for pool in self._pools.values():
            combination.add(pool.masses())
        return combination.evidence()
