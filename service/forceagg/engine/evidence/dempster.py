"""Precombination by Dempster's rule, with reports added and taken back in any order.

The commonality of a set A is q(A), the mass on A and all its supersets. Dempster's rule
multiplies commonalities. So an object keeps, for each intersection of its reports' focal
elements, the sum of log q over its reports, as a fixed-point integer. That has three effects:

- adding or removing a report costs the same however many others there are;
- integer sums are exact, so the result is the same to the last bit in any order;
- nothing underflows: after 400 reports for A, 400 for B still restore the balance.
"""

from math import exp, fsum, log

from forceagg.engine.evidence.masses import DUST, IGNORANCE, NO_EVIDENCE, Evidence, Focal, Masses

_ONE = float(1 << 60)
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
        # A superset is a larger pair of integers, so this order puts supersets first.
        ordered = sorted(self._logs.items(), reverse=True)
        ordered.insert(0, ordered.pop())
        found: list[tuple[Focal, int, float]] = []
        peak, largest_count = _IMPOSSIBLE, 0
        for focal, log_commonality in ordered:
            if log_commonality < _IMPOSSIBLE:
                continue
            counts, types = focal
            own_share = 1.0
            for (wider_counts, wider_types), wider_log, wider_share in found:
                if wider_types & types == types and wider_counts & counts == counts:
                    own_share -= wider_share * exp((wider_log - log_commonality) / _ONE)
            if own_share > DUST:
                found.append((focal, log_commonality, own_share))
                if log_commonality > peak:
                    peak = log_commonality
                if counts > largest_count:
                    largest_count = counts
        if not found:
            return NO_EVIDENCE._replace(conflict=1.0)
        found.sort()
        focals, weights = [], []
        for focal, log_commonality, own_share in found:
            if weight := own_share * exp((log_commonality - peak) / _ONE):
                focals.append(focal)
                weights.append(weight)
        total = fsum(weights)
        conflict = 1.0 - total * exp(peak / _ONE)
        return Evidence(
            tuple(focals),
            tuple([weight / total for weight in weights]),
            conflict if conflict > DUST else 0.0,
            (largest_count >> 1).bit_length(),
        )


def _with_intersections(logs: dict[Focal, int], focal: Focal) -> dict[Focal, int]:
    """`logs` closed under intersection with `focal`.

    A new set inherits from the smallest old set around it, which has the largest commonality.
    """
    grown = logs.copy()
    grown[focal] = logs[IGNORANCE]
    for (counts, types), log_commonality in logs.items():
        meet = (counts & focal[0], types & focal[1])
        if meet[0] and meet[1] and grown.setdefault(meet, log_commonality) < log_commonality:
            grown[meet] = log_commonality
    return grown
