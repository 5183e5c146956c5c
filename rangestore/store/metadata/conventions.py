"""The coordinates and attributes by which other readers place a raster: CF and GeoZarr."""

from __future__ import annotations

import base64
import functools
import re
import struct
from typing import Any

import numpy as np

from rangestore.arrays import Array
from rangestore.raster.description import Raster, Transform
from rangestore.raster.window import Window

Json = dict[str, Any]
GRID_MAPPING = "spatial_ref"
CONVENTIONS = [
    {"name": "proj:", "uuid": "f17cb550-5864-4468-aeb7-f3180cfb622f"},
    {"name": "spatial:", "uuid": "689b58e2-cf7b-45e0-9fff-9cfc0883d6b4"},
]
_EPSG_CODE = re.compile(r'(?:AUTHORITY\["EPSG","(\d+)"\]|ID\["EPSG",(\d+)\])\]\s*$')


def is_placed(raster: Raster) -> bool:
    return raster.grid.crs is not None or raster.grid.transform is not None


def window_transform(transform: Transform, window: Window) -> Transform:
    a, b, c, d, e, f = transform
    return a, b, c + a * window.left + b * window.top, d, e, f + d * window.left + e * window.top


def grid_mapping(crs: str | None, transform: Transform | None) -> Json:
    attributes = {} if crs is None else {"crs_wkt": crs}
    if transform is not None:
        a, b, c, d, e, f = map(float, transform)
        attributes["GeoTransform"] = " ".join(map(repr, (c, a, b, f, d, e)))
    return attributes


def plane_coordinates(raster: Raster, rows: Array, cols: Array) -> dict[str, tuple[Array, Json]]:
    """`y` and `x` at places counted in pixels from the corner. A rotated grid has neither."""
    transform, crs = raster.grid.transform, raster.grid.crs
    if transform is None or transform[1] or transform[3]:
        return {}
    a, _, c, _, e, f = transform
    y_names, x_names = _axis_attributes(crs)
    return {"y": (f + e * rows, dict(y_names)), "x": (c + a * cols, dict(x_names))}


@functools.lru_cache(maxsize=8)
def _axis_attributes(crs: str | None) -> tuple[Json, Json]:
    if (
        crs is not None
        and "PROJ" not in crs
        and re.search(r'GEOG.*UNIT\["degree', crs, re.I | re.S)
    ):
        return {"units": "degrees_north"}, {"units": "degrees_east"}
    return {"axis": "Y"}, {"axis": "X"}


def leading_coordinates(raster: Raster) -> dict[str, Array]:
    """Bands count from 1, as in GDAL."""
    found = {}
    for dim, length in zip(raster.leading_dims, raster.shape, strict=False):
        if dim in raster.leading_coords:
            found[dim] = np.array(raster.leading_coords[dim])
            if dim == "time" and found[dim].dtype.kind == "U":
                try:
                    found[dim] = found[dim].astype("M8[us]")
                except ValueError:  # Another calendar's dates stay text.
                    continue
        elif dim == "band":
            found[dim] = np.arange(1, length + 1)
    return found


def value_attributes(raster: Raster) -> Json:
    """What all planes agree on."""
    shared = {}
    for name, field in ("units", "units"), ("long_name", "description"):
        values = {getattr(band, field) for band in raster.bands}
        if len(values) == 1 and (value := values.pop()):
            shared[name] = value
    return shared


def scale_attributes(raster: Raster) -> Json:
    """CF has one scale for an array. Planes that differ get lists, as in rioxarray."""
    if not any(band.is_scaled for band in raster.bands):
        return {}
    scales = [float(band.scale) for band in raster.bands]
    offsets = [float(band.offset) for band in raster.bands]
    if len(set(scales)) == len(set(offsets)) == 1:
        return {"scale_factor": scales[0], "add_offset": offsets[0]}
    return {"scales": scales, "offsets": offsets}


def array_attributes(raster: Raster, zarr_format: int) -> Json:
    attributes = value_attributes(raster) | scale_attributes(raster)
    if raster.nodata is not None and zarr_format == 3:
        # The one form of a float that every version of xarray reads.
        packed = base64.b64encode(struct.pack("<d", raster.nodata)).decode()
        attributes["_FillValue"] = packed if raster.dtype.kind == "f" else int(raster.nodata)
    if is_placed(raster):
        attributes |= {"grid_mapping": GRID_MAPPING, "coordinates": GRID_MAPPING}
    crs, transform = raster.grid.crs, raster.grid.transform
    if crs is not None:
        code = epsg_code(crs)
        attributes |= {"proj:code": code} if code else {"proj:wkt2": _wkt2(crs)}
    if transform is not None:
        attributes["spatial:transform"] = list(transform)
        attributes |= {"spatial:dimensions": ["y", "x"], "spatial:registration": "pixel"}
    return attributes


def epsg_code(crs: str) -> str | None:
    code = _EPSG_CODE.search(crs)
    return f"EPSG:{code[1] or code[2]}" if code else None


def _wkt2(crs: str) -> str:
    import pyproj

    return pyproj.CRS(crs).to_wkt()
