"""The stores that a source will read, however deep in a lazy array they lie."""

from __future__ import annotations

import io
import pickle
from contextlib import suppress
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from rangestore.errors import RangestoreError
from rangestore.store.backends.locations import open_objects
from rangestore.store.backends.objects import FolderObjects, Objects


def stores_behind(source: object) -> list[Objects]:
    finder = _Finder()
    with suppress(Exception):  # Any class may refuse to be pickled, in any way.
        finder.dump(source)
    return finder.stores


def _objects_at(place: Any) -> Objects:
    """dask reaches even a folder through fsspec."""
    system = getattr(place.store, "fs", None)
    if "local" in getattr(system, "protocol", ()):
        return FolderObjects(Path(place.store.path, place.path))
    return open_objects(place)


class _Finder(pickle.Pickler):
    """Pickling visits all that a dask graph or a wrapper of xarray holds. Nothing is loaded."""

    def __init__(self) -> None:
        super().__init__(io.BytesIO())
        self.stores: list[Objects] = []

    def persistent_id(self, part: object) -> int | None:
        """Any number stops the descent."""
        if isinstance(part, Objects):
            self.stores.append(part)
        elif type(part).__name__ == "StorePath":
            with suppress(RangestoreError):
                self.stores.append(_objects_at(part))
        elif not isinstance(part, np.ndarray | bytes | FunctionType | ModuleType):
            return None
        return 0
