"""Evidential force aggregation. The names in `__all__` are the whole public Python API."""

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

from forceagg.catalogue.file import load_catalogue
from forceagg.catalogue.model import Catalogue
from forceagg.catalogue.parse import parse_catalogue
from forceagg.contract.errors import InputError
from forceagg.contract.output import Classification

if TYPE_CHECKING:
    from forceagg.offline.library import Cluster, classify, replay

__version__ = version("forceagg")
__all__ = [
    "Catalogue",
    "Classification",
    "Cluster",
    "InputError",
    "classify",
    "load_catalogue",
    "parse_catalogue",
    "replay",
]


def __getattr__(name: str) -> Any:
    """Import the engine on first use: numba is slow to load, and most commands never need it."""
    if name in ("Cluster", "classify", "replay"):
        return getattr(import_module("forceagg.offline.library"), name)
    raise AttributeError(f"module 'forceagg' has no attribute {name!r}")
