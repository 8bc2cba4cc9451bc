"""How the reports of a source that repeats itself, as a camera does, count."""

from collections.abc import Sequence
from enum import StrEnum
from functools import lru_cache

from forceagg.engine.evidence.dempster import Combination, combined
from forceagg.engine.evidence.masses import Evidence, Focal, Masses


class Repeats(StrEnum):
    INDEPENDENT = "independent"
    AVERAGE = "average"
    LATEST = "latest"


def combine_pools(pools: Sequence[Masses], running: Combination | None = None) -> Evidence:
    """Dempster's rule over these mass functions, and over the reports in `running`."""
    if running is not None:
        running = running.copy() if pools else running
        for pool in pools:
            running.add(pool)
        return running.evidence()
    if len(pools) != 1:
        return combined(pools)
    # One mass function is its own combination.
    focals, largest_count = _in_order(*pools[0])
    return Evidence(focals, tuple(map(pools[0].__getitem__, focals)), 0.0, largest_count)


@lru_cache(maxsize=4096)
def _in_order(*focals: Focal) -> tuple[tuple[Focal, ...], int]:
    """Many objects have the same focal elements, and then share this tuple."""
    return tuple(sorted(focals)), (max(0, max(focals)[0]) >> 1).bit_length()
