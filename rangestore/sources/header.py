"""What a GDAL dataset says of itself."""

from __future__ import annotations

import numpy as np
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.io import DatasetReader

from rangestore.errors import SourceError
from rangestore.raster.description import Band, Grid, Raster
from rangestore.sources.grids import six_numbers
from rangestore.sources.values import stored_dtype


def describe_dataset(dataset: DatasetReader, name: str) -> Raster:
    """The raster in a dataset, all but its nodata."""
    count = dataset.count - has_alpha_mask(dataset)
    if not count:
        raise SourceError(f"{name} has no raster bands, so there are no pixels to store.")
    return Raster(
        shape=(count, *dataset.shape) if count > 1 else dataset.shape,
        dtype=np.result_type(*(stored_dtype(dtype, name) for dtype in set(dataset.dtypes))),
        leading_dims=("band",) if count > 1 else (),
        masked=has_alpha_mask(dataset) or has_mask_band(dataset),
        bands=_bands(dataset)[:count],
        grid=_grid(dataset),
        tags=dataset.tags(),
    )


def has_alpha_mask(dataset: DatasetReader) -> bool:
    """Whether the second of two bands is only the mask of the first.

    The fourth of four stays a plane: GDAL calls it alpha by default, whatever it holds.
    """
    return dataset.count == 2 and dataset.colorinterp[1] == ColorInterp.alpha


def has_mask_band(dataset: DatasetReader) -> bool:
    without = ([MaskFlags.all_valid], [MaskFlags.nodata])
    return any(list(flags) not in without for flags in dataset.mask_flag_enums)


def _bands(dataset: DatasetReader) -> tuple[Band, ...]:
    fields = zip(dataset.scales, dataset.offsets, dataset.units, dataset.descriptions, strict=True)
    return tuple(
        Band(scale, offset, units or None, description or None, dataset.tags(index))
        for index, (scale, offset, units, description) in enumerate(fields, 1)
    )


def _grid(dataset: DatasetReader) -> Grid:
    crs, transform = dataset.crs, dataset.transform
    if not (transform.is_identity or transform.is_degenerate):
        return Grid(crs.to_wkt(version="WKT2_2019") if crs else None, six_numbers(transform))
    points, points_crs = dataset.gcps
    crs = points_crs if points else crs
    gcps = tuple((p.row, p.col, p.x, p.y, p.z or 0.0) for p in points)
    return Grid(crs.to_wkt(version="WKT2_2019") if crs else None, None, gcps)
