"""Precombination by Dempster's rule, with reports added and taken back in any order.

The commonality of a set A is q(A), the mass on A and all its supersets. Dempster's rule
multiplies commonalities. So an object keeps, for each intersection of its reports' focal
elements, the sum of log q over its reports, as a fixed-point integer. That has three effects:

- adding or removing a report costs the same however many others there are;
- integer sums are exact, so the result is the same to the last bit in any order;
- nothing underflows: after 400 reports for A, 400 for B still restore the balance.
"""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import chain
from math import exp, fsum, log
from operator import getitem

from forceagg.engine.evidence.masses import EPSILON, IGNORANCE, NO_EVIDENCE, Evidence, Focal, Masses

_ONE = float(1 << 60)
_FEW_PROPOSITIONS = 16
_LOG_OF_ZERO = -(1 << 110)
_IMPOSSIBLE = _LOG_OF_ZERO // 2
"""Only a sum that holds a `_LOG_OF_ZERO` can fall below this."""


class TooManyFocalsError(Exception):
    """A report would take its object past the limit on focal elements."""


class Combination:
    """The running combination of the reports on one object."""

    __slots__ = ("_logs", "size")

    def __init__(self) -> None:
        self._logs: dict[Focal, int] = {IGNORANCE: 0}
        self.size = 0

    def add(self, report: Masses, limit: int | None = None) -> None:
        """Combine one more report. Raises `TooManyFocalsError`, with nothing changed."""
        self.make_room(report, limit)
        self._multiply(report, 1)

    def make_room(self, report: Masses, limit: int | None = None) -> None:
        """Take in a report's focal elements, but not its masses. Raises as `add` does."""
        logs = self._logs
        for focal in report:
            if focal not in logs:
                logs = _with_intersections(logs, focal)
                if limit is not None and len(logs) > limit:
                    raise TooManyFocalsError
        self._logs = logs

    def copy(self) -> "Combination":
        twin = Combination()
        twin._logs, twin.size = self._logs.copy(), self.size
        return twin

    def remove(self, report: Masses) -> None:
        """Take back a report that was added. Its intersections stay, with no mass."""
        self._multiply(report, -1)

    def _multiply(self, report: Masses, power: int) -> None:
        logs = self._logs
        propositions = report.items()
        for focal in logs:
            counts, types = focal
            commonality = 0.0
            for (wider_counts, wider_types), mass in propositions:
                if wider_types & types == types and wider_counts & counts == counts:
                    commonality += mass
            logs[focal] += power * (int(log(commonality) * _ONE) if commonality else _LOG_OF_ZERO)
        self.size += power

    def evidence(self) -> Evidence:
        """The normalised masses and the conflict. Total conflict counts as ignorance."""
        focals = _supersets_first(self._logs)
        return _evidence(focals, [self._logs[focal] for focal in focals])


def combined(reports: Sequence[Masses]) -> Evidence:
    """What a `Combination` gives, to the last bit. For a few short reports it is much quicker."""
    if sum(map(len, reports)) > _FEW_PROPOSITIONS:
        combination = Combination()
        for report in reports:
            combination.add(report)
        return combination.evidence()
    focals, holders, choices = _plan(*map(tuple, reports))
    terms = []
    for report, held_by in zip(reports, holders, strict=True):
        masses, logs = list(report.values()), []
        for positions in held_by:
            commonality = 0.0
            for position in positions:
                commonality += masses[position]
            logs.append(int(log(commonality) * _ONE) if commonality else _LOG_OF_ZERO)
        terms.append(logs)
    return _evidence(focals, [sum(map(getitem, terms, choice)) for choice in choices])


@lru_cache(maxsize=8192)
def _plan(
    *reports: tuple[Focal, ...],
) -> tuple[list[Focal], list[list[tuple[int, ...]]], list[tuple[int, ...]]]:
    """The intersections; each report's sets of propositions that hold any; and which holds each."""
    closure = {IGNORANCE: 0}
    for focal in chain(*reports):
        closure = closure if focal in closure else _with_intersections(closure, focal)
    focals, holders = _supersets_first(closure), [dict[tuple[int, ...], int]() for _ in reports]
    choices = [
        tuple(
            known.setdefault(
                tuple(at for at, wider in enumerate(report) if _holds(wider, focal)), len(known)
            )
            for report, known in zip(reports, holders, strict=True)
        )
        for focal in focals
    ]
    return focals, list(map(list, holders)), choices


def _holds(wider: Focal, focal: Focal) -> bool:
    (wider_counts, wider_types), (counts, types) = wider, focal
    return wider_types & types == types and wider_counts & counts == counts


def _supersets_first(focals: Iterable[Focal]) -> list[Focal]:
    """A superset is a larger pair of integers, but for theta, which is the smallest."""
    ordered = sorted(focals, reverse=True)
    ordered.insert(0, ordered.pop())
    return ordered


def _evidence(focals: Sequence[Focal], logs: Sequence[int]) -> Evidence:
    """From commonalities back to masses: each set keeps what its supersets do not explain."""
    found: list[tuple[int, int, int, float]] = []
    peak, largest_count = _IMPOSSIBLE, 0
    for (counts, types), log_commonality in zip(focals, logs, strict=True):
        if log_commonality < _IMPOSSIBLE:
            continue
        kept = 1.0
        for wider_counts, wider_types, wider_log, wider_kept in found:
            if wider_types & types == types and wider_counts & counts == counts:
                kept -= wider_kept * exp((wider_log - log_commonality) / _ONE)
        if kept > EPSILON:
            found.append((counts, types, log_commonality, kept))
            if log_commonality > peak:
                peak = log_commonality
            if counts > largest_count:
                largest_count = counts
    if not found:
        return NO_EVIDENCE._replace(conflict=1.0)
    found.sort()
    held, weights = [], []
    for counts, types, log_commonality, kept in found:
        if weight := kept * exp((log_commonality - peak) / _ONE):
            held.append((counts, types))
            weights.append(weight)
    total = fsum(weights)
    conflict = 1.0 - total * exp(peak / _ONE)
    return Evidence(
        _shared(tuple(held)),
        tuple([weight / total for weight in weights]),
        conflict if conflict > EPSILON else 0.0,
        (largest_count >> 1).bit_length(),
    )


@lru_cache(maxsize=4096)
def _shared(focals: tuple[Focal, ...]) -> tuple[Focal, ...]:
    """Many objects have the same ones, and need not each hold a copy."""
    return focals


def _with_intersections(logs: dict[Focal, int], focal: Focal) -> dict[Focal, int]:
    """`logs` closed under intersection with `focal`.

    A new set inherits from the smallest old set around it, which has the largest commonality.
    """
    grown, (new_counts, new_types) = logs.copy(), focal
    grown[focal] = logs[IGNORANCE]
    for (counts, types), log_commonality in logs.items():
        meet = (counts & new_counts, types & new_types)
        if 0 not in meet and grown.setdefault(meet, log_commonality) < log_commonality:
            grown[meet] = log_commonality
    return grown
