"""From packed reports to mass functions, for many windows in one call.

Each report is discounted as in `masses.discounted`. A mean is summed in integers, so it is the same
to the last bit in any order.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from forceagg.engine.compiled import Floats, Ints, kernel, leaf
from forceagg.engine.evidence.masses import EPSILON
from forceagg.engine.evidence.packing import (
    AVERAGE,
    EACH,
    EVIDENCE,
    HEAD_WORDS,
    LATEST,
    OFFSET_WORD,
    RELIABILITY_WORD,
    THETA,
    TIME_WORD,
)

_LIMB = float(1 << 31)
_MESSAGE_TIME = 1
"""`TimeSource.MESSAGE`."""


def pool_windows(
    packed: bytes, sizes: bytes, counts: list[int], wanted: list[int], reliabilities: list[float]
) -> tuple[list[list[int]], list[int], list[int], list[float]]:
    """`packed` holds the reports of all the windows, and `sizes` their words, in two bytes each.

    For each window, it gives where its mass functions end, and the times of its newest dated report
    and its newest dated evidence, or -1. Then come the starts of the mass functions, and the
    focal element and the mass of each entry.
    """
    by_window, starts, focals, masses = _pool(
        np.frombuffer(packed, np.int64),
        np.frombuffer(packed),
        np.frombuffer(sizes, np.uint16),
        np.array([counts, wanted], np.int64),
        np.array(reliabilities, np.float64),
    )
    return by_window.tolist(), starts.tolist(), focals.tolist(), masses.tolist()


@kernel
def _pool(
    words: Ints, floats: Floats, sizes: NDArray[Any], windows: Ints, reliabilities: Floats
) -> tuple[Ints, Ints, Ints, Floats]:
    by_window = np.full((windows.shape[1], 3), -1, np.int64)
    starts = np.zeros(len(sizes) + 1, np.int64)
    # A report has more words than twice its propositions and theta.
    focals, masses = np.empty(len(words) // 2, np.int64), np.empty(len(words) // 2)
    limbs = np.empty((len(words) // 2, 2), np.int64)
    report = at = functions = 0
    for window in range(windows.shape[1]):
        wanted, reliability = windows[1, window], reliabilities[window]
        evidence, latest, means = 0, -1, starts[functions]
        for _ in range(windows[0, window]):
            time, is_dated = words[at + TIME_WORD], words[at] >> 56 != 0
            if is_dated:
                by_window[window, 1] = max(by_window[window, 1], time)
            if words[at] >> 48 & 0xFF == EVIDENCE:
                evidence += 1
                if is_dated:
                    by_window[window, 2] = max(by_window[window, 2], time)
                if wanted == EACH:
                    end = _discount(
                        words, floats, at, reliability, focals, masses, starts[functions]
                    )
                    functions += 1
                    starts[functions] = end
                elif wanted == AVERAGE:
                    end = _discount(words, floats, at, reliability, focals, masses, means)
                    means = _add_to_sums(focals, masses, limbs, starts[functions], means, end)
                elif latest < 0 or not _is_older(words, floats, at, latest):
                    latest = at
            at += int(sizes[report])
            report += 1
        if evidence and wanted == AVERAGE:
            functions += 1
            starts[functions] = _divide(
                focals, masses, limbs, starts[functions - 1], means, evidence
            )
        elif evidence and wanted == LATEST:
            end = _discount(words, floats, latest, reliability, focals, masses, starts[functions])
            functions += 1
            starts[functions] = end
        by_window[window, 0] = functions
    used = starts[functions]
    return by_window, starts[: functions + 1], focals[:used], masses[:used]


@leaf
def _discount(
    words: Ints, floats: Floats, at: int, trust: float, focals: Ints, masses: Floats, start: int
) -> int:
    """Write the mass function of the report at `at`, from `start` on. Returns where it ends."""
    reliability, total, end = floats[at + RELIABILITY_WORD] * trust, 0.0, start
    for word in range(at + HEAD_WORDS, at + HEAD_WORDS + 2 * (words[at] >> 32 & 0xFFFF), 2):
        focal, mass, entry = words[word] >> 32, floats[word + 1], start
        if mass * reliability > 0.0:
            while entry < end and focals[entry] != focal:
                entry += 1
            if entry == end:
                focals[end], masses[end] = focal, 0.0
                end += 1
            masses[entry] += mass
            total += mass
    scale = reliability / total if total > 1.0 else reliability
    for entry in range(start, end):
        masses[entry] *= scale
    if 1.0 - total * scale > EPSILON:
        focals[end], masses[end] = THETA, 1.0 - total * scale
        end += 1
    return end


@leaf
def _add_to_sums(
    focals: Ints, masses: Floats, limbs: Ints, start: int, middle: int, end: int
) -> int:
    """Add the entries from `middle` to `end` to the sums before them. Returns where those end."""
    used = middle
    for entry in range(middle, end):
        focal, scaled, place = focals[entry], masses[entry] * _LIMB, start
        while place < used and focals[place] != focal:
            place += 1
        if place == used:
            focals[place], limbs[place, 0], limbs[place, 1] = focal, 0, 0
            used += 1
        high = int(scaled)
        limbs[place, 0] += high
        limbs[place, 1] += int((scaled - high) * _LIMB)
    return used


@leaf
def _divide(focals: Ints, masses: Floats, limbs: Ints, start: int, end: int, count: int) -> int:
    """Turn the sums into means. Returns where those that are not 0 end."""
    used = start
    for entry in range(start, end):
        mean = (limbs[entry, 0] + limbs[entry, 1] / _LIMB) / _LIMB / count
        if mean > 0.0:
            focals[used], masses[used] = focals[entry], mean
            used += 1
    return used


@leaf
def _is_older(words: Ints, floats: Floats, at: int, other: int) -> bool:
    if words[at + TIME_WORD] != words[other + TIME_WORD]:
        return bool(words[at + TIME_WORD] < words[other + TIME_WORD])
    return _sequence(words, floats, at) < _sequence(words, floats, other)


@leaf
def _sequence(words: Ints, floats: Floats, at: int) -> float:
    """As `Version.sequence`."""
    return 0.0 if words[at] >> 56 == _MESSAGE_TIME else float(floats[at + OFFSET_WORD] + 1.0)
