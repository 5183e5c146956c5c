"""Read the options that place a raster."""

from __future__ import annotations

import math
from typing import Any

from affine import Affine
from rasterio import Env
from rasterio.crs import CRS

from rangestore.errors import OptionError
from rangestore.raster.description import Transform


def crs_wkt(crs: Any) -> str:
    """The WKT of an EPSG code, a PROJ string, or a CRS of rasterio or pyproj."""
    try:
        with Env():
            parsed = CRS.from_user_input(crs)
            if parsed:
                return parsed.to_wkt(version="WKT2_2019")
    except (ValueError, TypeError):
        pass
    raise OptionError(
        f"{crs!r} is not a coordinate system. Give --crs (crs=) a code such as EPSG:4326, or WKT."
    )


def six_numbers(affine: Affine) -> Transform:
    a, b, c, d, e, f = (float(getattr(affine, term)) for term in "abcdef")
    return a, b, c, d, e, f


def chosen_transform(transform: Any) -> Transform:
    """The user's transform: an Affine, or its six numbers."""
    try:
        terms = six_numbers(transform if isinstance(transform, Affine) else Affine(*transform))
        if all(map(math.isfinite, terms)) and not Affine(*terms).is_degenerate:
            return terms
    except (ValueError, TypeError):
        pass
    raise OptionError(
        f"{transform!r} is not a usable transform. Give transform= an Affine, or six numbers in "
        "its order: pixel width, 0, left edge, 0, negative pixel height, top edge."
    )
