"""The sampled path: draw whole hypotheses, and keep the draws from one change to the next.

A member's draws depend only on its id and its evidence. So the sample does not depend on the
order of arrival, and a change redraws that member alone.
"""

from collections.abc import Mapping
from hashlib import blake2b
from math import ceil, log, sqrt

import numpy as np

from forceagg.engine.compiled import Floats, Ints, Tallies, kernel, uniform
from forceagg.engine.evidence.masses import Evidence, Focal

_HOEFFDING = log(2 / 0.01) / 2
"""The mean of n values in [0, 1] is within sqrt(this / n) of the truth, at 99% confidence."""


def samples_for(error_bound: float) -> int:
    return ceil(_HOEFFDING / error_bound**2)


def error_bound_of(samples: int) -> float:
    return min(1.0, ceil(sqrt(_HOEFFDING / samples) * 1e6) / 1e6)


class Sample:
    """A fixed number of hypotheses about one cluster."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.tallies: Tallies = np.zeros((0, count), np.int32)
        self._rows: Mapping[Focal, int] = {}
        self._drawn: dict[str, Evidence] = {}

    @property
    def size(self) -> int:
        """Bytes held, counting the evidence that may outlive its cluster here."""
        return self.tallies.nbytes + 600 * len(self._drawn)

    def update(self, members: Mapping[str, Evidence], rows: Mapping[Focal, int]) -> None:
        """Bring the sample in line with `members`, with its tallies in the order of `rows`."""
        drawn = self._drawn
        stale = [name for name, evidence in drawn.items() if members.get(name) != evidence]
        if 2 * len(stale) > len(drawn):
            drawn.clear()
            self.tallies[:] = 0
        else:
            for name in stale:
                self._draw(name, drawn.pop(name), -1)
        if rows != self._rows:
            tallies = np.zeros((len(rows), self.count), np.int32)
            for focal in rows.keys() & self._rows.keys():
                tallies[rows[focal]] = self.tallies[self._rows[focal]]
            self.tallies, self._rows = tallies, rows
        for name in members.keys() - drawn.keys():
            drawn[name] = members[name]
            self._draw(name, members[name], 1)

    def _draw(self, name: str, evidence: Evidence, step: int) -> None:
        seed = int.from_bytes(blake2b(name.encode(), digest_size=8).digest(), signed=True)
        rows = np.array([self._rows[focal] for focal in evidence.focals], np.int64)
        _tally_draws(self.tallies, rows, np.cumsum(evidence.masses), seed, step)


@kernel
def _tally_draws(tallies: Tallies, rows: Ints, cumulative: Floats, seed: int, step: int) -> None:
    for column in range(tallies.shape[1]):
        point = uniform(seed, column)
        choice, remaining = 0, len(rows)
        while remaining > 1:  # a binary search with no branch to mispredict
            half = remaining >> 1
            choice += half * (cumulative[choice + half - 1] <= point)
            remaining -= half
        tallies[rows[choice], column] += step
