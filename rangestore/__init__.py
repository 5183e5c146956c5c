"""Compress rasters into Zarr, and find where the value lies between two bounds."""

from typing import TYPE_CHECKING

from rangestore.errors import (
    DamageError,
    MissingDependencyError,
    OptionError,
    RangestoreError,
    SourceError,
    StoreError,
)
from rangestore.xarray.registration import register_with_xarray as _register_with_xarray

if TYPE_CHECKING:
    from rangestore.api.compress import compress
    from rangestore.api.query import Query
    from rangestore.api.store import Store, open, reindex

__version__ = "0.1.0"
__all__ = [
    "DamageError",
    "MissingDependencyError",
    "OptionError",
    "Query",
    "RangestoreError",
    "SourceError",
    "Store",
    "StoreError",
    "compress",
    "open",
    "reindex",
]

# Loaded on first use, so that `rangestore --help` and the entry points start at once.
_HOMES = {"compress": "compress", "open": "store", "Store": "store", "Query": "query"}
_HOMES["reindex"] = "store"


def __getattr__(name: str) -> object:
    from importlib import import_module

    if name not in _HOMES:
        raise AttributeError(f"module 'rangestore' has no attribute {name!r}")
    return getattr(import_module(f"rangestore.api.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


_register_with_xarray()
