"""One file that GDAL reads."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np
from rasterio.io import DatasetReader

from rangestore.arrays import Array
from rangestore.raster.window import Window
from rangestore.sources.base import Pixels, Region, Source
from rangestore.sources.handles import Handles
from rangestore.sources.header import describe_dataset, has_alpha_mask
from rangestore.sources.values import chosen_nodata, held_value, may_be_rounded, near_nodata


class FileSource(Source):
    def __init__(self, name: str, nodata: float | None = None) -> None:
        self.name = name
        self._handles = Handles()
        with self._handles.borrow(name) as dataset:
            raster = describe_dataset(dataset, name)
            self._alpha = has_alpha_mask(dataset)
            self.paths = tuple(map(Path, dataset.files))
            tag = held_value(dataset.nodata, raster.dtype)
        if nodata is not None:
            tag = chosen_nodata(nodata, raster.dtype)
        self.raster = replace(raster, nodata=tag)

    def read(self, region: Region) -> Pixels:
        indexes = [plane + 1 for plane in region.planes]
        with self._handles.borrow(self.name) as dataset:
            values = dataset.read(indexes, window=_ranges(region.window))
            valid = self._read_mask(dataset, indexes, region.window) if self.raster.masked else None
        nodata = self.raster.nodata
        if nodata is not None and may_be_rounded(nodata, values.dtype):
            np.copyto(values, nodata, where=near_nodata(values, nodata))
        return Pixels(values, valid)

    def _read_mask(self, dataset: DatasetReader, indexes: list[int], window: Window) -> Array:
        if self._alpha:
            return dataset.read([2], window=_ranges(window)) > 0
        return dataset.read_masks(indexes, window=_ranges(window)) > 0

    def close(self) -> None:
        self._handles.close()


def _ranges(window: Window) -> tuple[tuple[int, int], tuple[int, int]]:
    return (window.top, window.bottom), (window.left, window.right)
