"""Stores and answers as lazy xarray objects, with their coordinates and CRS."""

from __future__ import annotations

import functools
import hashlib
from typing import TYPE_CHECKING, Any

import numpy as np

from rangestore.arrays import Array
from rangestore.output.lazy import BlockArray
from rangestore.query import blocks
from rangestore.query.plan import plan_rows
from rangestore.query.selection import Selection
from rangestore.raster.window import Window
from rangestore.store import conventions
from rangestore.store.conventions import GRID_MAPPING
from rangestore.store.reading import physical_dtype
from rangestore.store.stored import Stored

if TYPE_CHECKING:
    import xarray


def stored_blocks(stored: Stored, mask_and_scale: bool) -> BlockArray:
    raster, layout = stored.raster, stored.layout
    dtype = (
        physical_dtype(raster, raster.nodata is not None or raster.masked)
        if mask_and_scale
        else None
    )
    fill = np.nan if dtype is not None and dtype.kind == "f" else raster.fill_value
    read = functools.partial(blocks.pixels_block, stored.files, dtype)
    whole, kind = Window.of_shape(raster.plane_shape), raster.dtype if dtype is None else dtype
    return BlockArray(layout, stored.table(), read, kind, fill, whole, layout.chunk)


def stored_array(stored: Stored, mask_and_scale: bool = True) -> xarray.DataArray:
    raster = stored.raster
    array = _labelled(stored, stored_blocks(stored, mask_and_scale), "data", mask_and_scale)
    array.attrs |= conventions.value_attributes(raster)
    scales = conventions.scale_attributes(raster)
    packing = scales | (
        {} if raster.nodata is None else {"_FillValue": raster.dtype.type(raster.nodata)}
    )
    if not mask_and_scale:
        array.attrs |= packing
    elif "scales" not in scales and (raster.nodata is not None or not raster.masked):
        array.encoding |= {"dtype": raster.dtype, **packing}
    return array


def answer_blocks(stored: Stored, selection: Selection, kind: str) -> BlockArray:
    """Of the kind "mask", "values" or "cells"."""
    layout, table = stored.layout, stored.table()
    table, window, block = table.subset(plan_rows(selection, table)), selection.window, layout.chunk
    parts: tuple[Any, Any, Any]
    if kind == "mask":
        parts = functools.partial(blocks.mask_block, selection), np.dtype(bool), False
    elif kind == "values":
        dtype = physical_dtype(stored.raster, True)
        parts = functools.partial(blocks.values_block, selection, dtype), dtype, np.nan
    else:
        parts = functools.partial(blocks.cells_block, selection), np.dtype("u1"), blocks.OUTSIDE
        window, block = layout.cell_window(window), layout.chunk_cells
    return BlockArray(layout, table, *parts, window, block, selection.band)


def answer_array(stored: Stored, selection: Selection, kind: str) -> xarray.DataArray:
    question = selection.bounds, selection.window, selection.band, selection.footprints
    array = _labelled(
        stored, answer_blocks(stored, selection, kind), kind, question, kind == "cells"
    )
    if kind == "values":
        array.attrs |= conventions.value_attributes(stored.raster)
        array.encoding["_FillValue"] = np.nan
    elif kind == "cells":
        array.attrs |= {"flag_values": [0, 1, 2], "flag_meanings": "outside boundary inside"}
    else:
        array.encoding |= {"dtype": np.dtype("u1"), "rasterio_dtype": "uint8"}
    return array


def index_dataset(stored: Stored) -> xarray.Dataset:
    import xarray

    raster, layout, table = stored.raster, stored.layout, stored.table()
    window = layout.cell_window(Window.of_shape(raster.plane_shape))
    variables = {}
    for name in "min", "max", "max_flag", "min_flag":
        dtype = physical_dtype(raster, raster.nodata is not None or raster.masked)
        fill = np.nan if dtype.kind == "f" else 0
        if name.endswith("flag"):
            dtype, fill = np.dtype("i1"), blocks.NO_FLAG
        read = functools.partial(blocks.index_block, stored.files, name, dtype)
        cells = BlockArray(layout, table, read, dtype, fill, window, layout.chunk_cells)
        variables[name] = _labelled(stored, cells, name, None, on_cells=True)
    return xarray.Dataset(variables, attrs={"cell_shape": [layout.cell_size, 2 * layout.cell_size]})


def _labelled(
    stored: Stored, source: BlockArray, name: str, question: Any, on_cells: bool = False
) -> xarray.DataArray:
    import xarray

    raster, window = stored.raster, source.window
    identity = repr((str(stored.objects), stored.manifest.content_id, question)).encode()
    data = source.to_dask(f"rangestore-{name}-{hashlib.sha256(identity).hexdigest()[:24]}")
    edges = [np.arange(window[axis], window[axis + 2]) for axis in (0, 1)]
    sides = (stored.layout.cell_size, 2 * stored.layout.cell_size) if on_cells else (1, 1)
    if on_cells:
        edges = [_cell_edges(stored, edges[axis], axis) for axis in (0, 1)]
    centres = conventions.plane_coordinates(
        raster, edges[0] + sides[0] / 2, edges[1] + sides[1] / 2
    )
    coords: dict[str, Any] = {dim: (dim, *parts) for dim, parts in centres.items()}
    places = (
        None if source.band is None else np.unravel_index(source.band, raster.shape[:-2] or (1,))
    )
    for dim, labels in conventions.leading_coordinates(raster).items():
        coords[dim] = labels if places is None else labels[places[raster.dims.index(dim)]]
    if conventions.is_placed(raster):
        transform = raster.grid.transform
        if transform is not None:
            corner = Window(int(edges[0][0]), int(edges[1][0]), 0, 0)
            a, b, c, d, e, f = conventions.window_transform(transform, corner)
            transform = a * sides[1], b * sides[0], c, d * sides[1], e * sides[0], f
        coords[GRID_MAPPING] = (), 0, conventions.grid_mapping(raster.grid.crs, transform)
    array = xarray.DataArray(data, coords, raster.dims[-source.ndim :], name)
    if GRID_MAPPING in coords:
        array.encoding["grid_mapping"] = GRID_MAPPING
    return array


def _cell_edges(stored: Stored, cells: Array, axis: int) -> Array:
    layout = stored.layout
    chunk, cell = np.divmod(cells, layout.chunk_cells[axis])
    return chunk * layout.chunk[axis] + cell * (layout.cell_size << axis)
