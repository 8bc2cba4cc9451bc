"""Compile the engine's kernels, or load them from the cache, so that no cluster waits for that."""

import os
import subprocess
import sys

from forceagg.engine import kernel_cache
from forceagg.engine.compiled import interpreter
from forceagg.engine.evidence.bitsets import bitset
from forceagg.engine.evidence.masses import IGNORANCE, ONE_OBJECT, Evidence, MemberEvidence
from forceagg.engine.evidence.pooling import pool_windows
from forceagg.engine.scoring import Engine
from forceagg.engine.templates import Frame, LevelModel, Slot, Template, TemplateModel

_FIRST, _SECOND, _BOTH = bitset([0]), bitset([1]), bitset([0, 1])
_SINGLE = Evidence((IGNORANCE, (ONE_OBJECT, _SECOND)), (0.001, 0.999), 0.0, 1)
_GAPPED = Evidence((IGNORANCE, (bitset([1, 3]), _SECOND)), (0.001, 0.999), 0.0, 3)


def warm_up(everything: bool = True) -> None:
    """Without `everything`, kernels that only large clusters need are compiled on first use."""
    interpreter.is_on = False
    cold = kernel_cache.is_empty() or (everything and not kernel_cache.is_complete())
    if cold and kernel_cache.folder() and (os.cpu_count() or 1) > 1:
        # The two halves share next to nothing, so a second process compiles one into the cache.
        code = f"import {__name__} as warmup; warmup.warm_probability({everything})"
        quiet = subprocess.DEVNULL
        with subprocess.Popen(
            [sys.executable, "-c", code], stdin=quiet, stdout=quiet, stderr=quiet
        ):
            warm_fitness(everything)
    warm_fitness(everything)
    warm_probability(everything)
    if everything:
        kernel_cache.mark_complete()


def _cases(everything: bool) -> list[tuple[Engine, Evidence]]:
    cases = [(1000, _SINGLE)]
    if everything:
        cases += [(1000, _GAPPED), (1, _SINGLE), (1, _GAPPED)]
    return [(Engine(state_budget, 0.1, 0), member) for state_budget, member in cases]


def warm_fitness(everything: bool) -> None:
    pool_windows(b"", b"", [0], [0], [1.0])
    frame = Frame(2, (Template("one", ((0, 1),)),))
    for engine, member in _cases(everything):
        engine.score(frame, {"a": member, "b": member})


def warm_probability(everything: bool) -> None:
    interpreter.is_on = False
    template = TemplateModel("one", (Slot(_FIRST, 4, 4), Slot(_SECOND, 4, 4)))
    population = LevelModel(2, _BOTH, (template,), 0.9, 0.1, 0.1)
    for engine, member in _cases(everything):
        engine.infer(population, [MemberEvidence(member, _BOTH)] * 2)
