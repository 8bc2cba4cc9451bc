"""Where compiled kernels are kept: in a folder that is named after all that they depend on.

Numba's own cache misses a change to a kernel's callee in another file, and cannot be read where
it cannot be written. This one is shared by every install of the same source.
"""

import os
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from hashlib import sha256
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

import numba
from llvmlite import binding

_COMPLETE = "complete"


@cache
def folder() -> Path | None:
    """Under NUMBA_CACHE_DIR, or the user's cache. None if it can be neither written nor used."""
    here = Path(__file__).parents[1]
    sources = [path.read_bytes() for path in sorted(here.rglob("*.py"))]
    processor = numba.config.CPU_NAME or binding.get_host_cpu_features().flatten()
    digest = sha256(f"{sys.version_info[:2]} {numba.__version__} {processor}".encode())
    for source in sources:
        digest.update(source if b"compiled import" in source or b"def kernel" in source else b"")
    homes = numba.config.CACHE_DIR, os.environ.get("XDG_CACHE_HOME"), os.path.expanduser("~/.cache")
    for home in [
        *(Path(home) for home in homes if home and os.path.isabs(home)),
        here / "__pycache__",
    ]:
        path = home / "forceagg" / digest.hexdigest()[:16]
        with suppress(OSError):
            if not (path / _COMPLETE).exists():
                path.mkdir(parents=True, exist_ok=True)
                TemporaryFile(dir=path).close()
            return path
    return None


def is_complete() -> bool:
    path = folder()
    return path is not None and (path / _COMPLETE).exists()


def is_empty() -> bool:
    path = folder()
    return path is None or not any(path.iterdir())


def mark_complete() -> None:
    if (path := folder()) is not None and not is_complete():
        (path / _COMPLETE).touch()


class Locator:
    """As numba asks of a class in NUMBA_CACHE_LOCATOR_CLASSES."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._module = function.__module__

    @classmethod
    def from_function(cls, function: Callable[..., Any], _: str) -> "Locator":
        return cls(function)

    def ensure_cache_path(self) -> None:
        os.makedirs(self.get_cache_path(), exist_ok=True)

    def get_cache_path(self) -> str:
        return str(folder())

    def get_source_stamp(self) -> int:
        return 0

    def get_disambiguator(self) -> str:
        return self._module
