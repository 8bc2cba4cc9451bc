"""How kernels are compiled, and the small tools that they share."""

import os
from collections.abc import Callable
from math import floor, log10
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from forceagg.engine import kernel_cache

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Tallies = NDArray[np.int32]
"""Hypotheses as columns: row f says how many members take focal element f."""

_Function = TypeVar("_Function", bound=Callable[..., Any])

_GOLDEN = -7046029254386353131  # 2^64 divided by the golden ratio, as a signed word
_POWERS_OF_TEN = np.array([float(10**exponent) for exponent in range(23)])


_OPTIONS = {"error_model": "numpy", "fastmath": {"reassoc", "nsz"}, "no_cfunc_wrapper": True}


class Interpreter:
    """Runs kernels as the plain Python that they are, while that is quicker than compiling them.

    A first answer for a few rows then needs no compiler. Interpreting ends for good when it has
    taken `_BUDGET`, or when a caller that is about to do heavy work calls `stop`.
    """

    _BUDGET = 1.5
    """Seconds."""

    def __init__(self) -> None:
        self.is_on = kernel_cache.is_empty()
        self.on_stop: Callable[[], None] = lambda: None
        """May compile the kernels, with a sign of progress. Otherwise each compiles when called."""
        self._spent = 0.0
        self._depth = 0

    def stop(self) -> None:
        if self.is_on:
            self.is_on = False
            self.on_stop()

    def run(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        started = os.times().user
        self._depth += 1
        try:
            # Compiled code wraps integers around, and takes the log of 0, without a word.
            with np.errstate(all="ignore"):
                return function(*arguments)
        finally:
            self._depth -= 1
            if not self._depth:
                self._spent += os.times().user - started
                if self._spent > self._BUDGET:
                    self.stop()


interpreter = Interpreter()


class _Kernel:
    def __init__(self, dispatcher: Any) -> None:
        self.dispatcher = dispatcher
        self._numba_type_ = numba.typeof(dispatcher)
        """This lets other kernels call it."""

    def __call__(self, *arguments: Any) -> Any:
        if interpreter.is_on:
            return interpreter.run(self.dispatcher.py_func, arguments)
        return self.dispatcher(*arguments)


def kernel(function: _Function) -> _Function:
    """Compile on first use, without the GIL, and cache the code where that can be done."""
    usual = numba.config.CACHE_LOCATOR_CLASSES
    numba.config.CACHE_LOCATOR_CLASSES = f"{kernel_cache.__name__}.Locator"
    try:
        cached = kernel_cache.folder() is not None
        return cast(_Function, _Kernel(numba.njit(cache=cached, nogil=True, **_OPTIONS)(function)))
    finally:
        numba.config.CACHE_LOCATOR_CLASSES = usual


def inner(function: _Function) -> _Function:
    """A kernel that only kernels call. With no way in from Python it compiles much sooner."""
    return cast(_Function, register_jitable(no_cpython_wrapper=True, **_OPTIONS)(function))


def leaf(function: _Function) -> _Function:
    """An inner kernel that makes no array, and so counts no references. It is inlined."""
    options = _OPTIONS | {"no_cpython_wrapper": True, "_nrt": False, "forceinline": True}
    return cast(_Function, register_jitable(**options)(function))


def subroutine(function: _Function) -> _Function:
    """A leaf that is too large to inline."""
    options = _OPTIONS | {"no_cpython_wrapper": True, "_nrt": False}
    return cast(_Function, register_jitable(**options)(function))


@kernel
def random_bits(seed: int, position: int) -> int:
    """Element `position` of the SplitMix64 sequence that starts at `seed`."""
    bits = np.uint64(np.int64(seed) + np.int64(position) * np.int64(_GOLDEN))
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64(bits ^ (bits >> np.uint64(31)))  # type: ignore[return-value]


@inner
def uniform(seed: int, position: int) -> float:
    """A number in [0, 1) that depends on its arguments alone."""
    return (random_bits(seed, position) & ((1 << 53) - 1)) * 2.0**-53


@inner
def new_index(capacity: int) -> Tallies:
    """An empty hash table for `locate`, with room for `capacity` keys."""
    size = 8
    while size < 2 * capacity:
        size *= 2
    return np.zeros(size, np.int32)


@inner
def locate(index: Tallies, keys: Ints, count: int, key: int) -> int:
    """The position of `key` among the first `count` keys. A new key is stored at `count`."""
    wrap = len(index) - 1
    cell = ((key * _GOLDEN) >> 36) & wrap
    while index[cell]:
        position: int = index[cell] - 1
        if keys[position] == key:
            return position
        cell = (cell + 1) & wrap
    index[cell] = count + 1
    keys[count] = key
    return count


@inner
def with_room(array: NDArray[Any], needed: int) -> NDArray[Any]:
    """`array`, or a longer copy if it holds fewer than `needed` elements."""
    if needed <= len(array):
        return array
    longer = np.empty(2 * needed, array.dtype)
    for position in range(len(array)):
        longer[position] = array[position]
    return longer


@kernel
def tidy(values: Floats) -> Floats:
    """Round in place to 12 significant digits, so that 0.75 is published as 0.75."""
    for position in range(len(values)):
        if values[position] > 1e-10:
            scale = _POWERS_OF_TEN[11 - floor(log10(values[position]))]
            values[position] = np.rint(values[position] * scale) / scale
    return values
