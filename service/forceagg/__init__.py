"""Evidential force aggregation. The names in `__all__` are the whole public Python API."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from forceagg.catalogue.file import load_catalogue
    from forceagg.catalogue.model import Catalogue
    from forceagg.catalogue.parse import parse_catalogue
    from forceagg.contract.errors import InputError
    from forceagg.contract.output import Classification
    from forceagg.offline.library import Cluster, classify, replay

    __version__: str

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
_MODULES = {
    "Catalogue": "catalogue.model",
    "Classification": "contract.output",
    "Cluster": "offline.library",
    "InputError": "contract.errors",
    "classify": "offline.library",
    "load_catalogue": "catalogue.file",
    "parse_catalogue": "catalogue.parse",
    "replay": "offline.library",
}


def __getattr__(name: str) -> Any:
    """Import each on first use, so that the command starts at once and can be interrupted."""
    if name == "__version__":
        return import_module("importlib.metadata").version("forceagg")
    if name in _MODULES:
        return getattr(import_module(f"forceagg.{_MODULES[name]}"), name)
    raise AttributeError(f"module 'forceagg' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
