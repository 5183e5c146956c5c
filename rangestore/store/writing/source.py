"""A store as the source of another, with its mask, tags and geometry, which plain Zarr lacks."""

from __future__ import annotations

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from rangestore.errors import DamageError, OptionError, RangestoreError
from rangestore.sources.base import Pixels, Region
from rangestore.sources.layout import Block, BlockSource, Footprints
from rangestore.sources.values import chosen_nodata
from rangestore.store.backends.locations import open_objects
from rangestore.store.backends.objects import FolderObjects
from rangestore.store.metadata.incomplete import WORK
from rangestore.store.metadata.record import INDEX, NoIndexError
from rangestore.store.reading import read_window
from rangestore.store.stored import Stored

_ZARR_URL = re.compile(r"\w+://[^?]+\.zarr/?(\?|$)")


class StoreSource(BlockSource):
    def __init__(self, stored: Stored, nodata: float | None) -> None:
        self._files, self._table = stored.files, stored.table()
        self.raster = stored.raster
        if nodata is not None:  # What was missing stays so.
            held = chosen_nodata(nodata, self.raster.dtype)
            self.raster = replace(self.raster, nodata=held, masked=True)
        self.block = Block(1, *stored.layout.chunk)
        self.footprints = Footprints({stored.layout.window(e.number) for e in self._table.rows()})
        if isinstance(stored.objects, FolderObjects):
            self.paths = (Path(str(stored.objects)),)

    def read(self, region: Region) -> Pixels:
        return read_window(self._files, self._table, *region, self.raster.masked, threads=False)


def as_source(source: Any, nodata: float | None, variable: str | None = None) -> Any:
    """A source for an open store, or the folder or URL of one. Anything else is handed back."""
    stored = source if isinstance(source, Stored) else _opened(source)
    if stored is not None and variable not in (None, stored.layout.array):
        if stored is source:
            raise OptionError(f"A Store has no variable {variable!r}. Give the group's path.")
        return source
    return source if stored is None else StoreSource(stored, nodata)


def _opened(name: object) -> Stored | None:
    if isinstance(name, str) and _ZARR_URL.match(name):
        # Another reader may have the credentials or the packages that are lacking here.
        others: type[RangestoreError] = RangestoreError
    elif isinstance(name, str | os.PathLike) and any(Path(name, n).is_dir() for n in (INDEX, WORK)):
        others = NoIndexError
    else:
        return None
    try:
        return Stored(open_objects(name))
    except DamageError:
        raise
    except others:
        return None
