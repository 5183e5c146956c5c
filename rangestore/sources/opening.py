"""Turn what the user gave into a source."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rangestore.errors import SourceError
from rangestore.sources.array import ArraySource
from rangestore.sources.base import Source
from rangestore.sources.file import FileSource
from rangestore.sources.grids import chosen_transform, crs_wkt


def open_source(
    source: Any,
    *,
    nodata: float | None = None,
    variable: str | None = None,
    series: str | None = None,
    crs: Any = None,
    resolution: float | tuple[float, float] | None = None,
    transform: Any = None,
    resampling: str | None = None,
) -> Source:
    """Open a file or an array. The caller closes the result."""
    opened: Source
    if isinstance(source, np.ndarray):
        opened = ArraySource(source, nodata)
    elif Path(source).exists():
        opened = FileSource(str(Path(source).absolute()), nodata)
    else:
        raise SourceError(f"{source} does not exist. Check the path.")
    grid = opened.raster.grid
    if crs is not None and grid.crs is None:
        grid = replace(grid, crs=crs_wkt(crs))
    if transform is not None:
        grid = replace(grid, transform=chosen_transform(transform))
    opened.raster = replace(opened.raster, grid=grid)
    return opened
