"""The ground area of pixels, on the ellipsoid of their CRS.

On a latitude-longitude grid a row's pixels have an exact area. On any other grid the area is
worked out at nodes about 10 km apart and interpolated, which is true to about a part in a million.
"""

from __future__ import annotations

import functools
import math
import threading
from dataclasses import dataclass
from typing import Any

import numpy as np

from rangestore.arrays import Array
from rangestore.errors import OptionError
from rangestore.kernels.bitmap import TILE
from rangestore.query.knots import Weights, bitmap_area, interpolate
from rangestore.raster.description import Raster, Transform
from rangestore.raster.window import Window

_NODE_METRES = 10_000
_PROBE_METRES = 100
# A step up, down, left and right of a point, as [probe, 1, 1].
_DOWN, _RIGHT = np.array([[-1, 1, 0, 0], [0, 0, -1, 1]]).reshape(2, 4, 1, 1)


@dataclass(frozen=True)
class Ground:
    """It pickles small. Without a CRS, every pixel has the area `flat`."""

    crs: str | None = None
    transform: Transform = (1, 0, 0, 0, 1, 0)
    flat: float = 0.0
    repeats: tuple[float, int] | None = None
    """How many columns a world grid holds at both its ends, and its width. They weigh half."""

    def pixel_areas(self, window: Window) -> Array:
        """Square metres, as an array that broadcasts to the window's shape."""
        if (rows := self._row_areas(window)) is not None:
            return rows[:, None] * self._column_weights(window)
        return self._interpolated(window, 1)[0][:, :-1]

    def area(self, window: Window, bitmap: Array) -> float:
        """Of the pixels that are set in a window's bitmap."""
        return bitmap_area(bitmap, self.knots(window))

    def knots(self, window: Window) -> Weights:
        if self._has_repeats(window):
            return np.pad(self.pixel_areas(window), ((0, 0), (0, 1)), "edge"), 1
        if (rows := self._row_areas(window)) is not None:
            return rows.reshape(-1, 1), TILE
        return self._interpolated(window, TILE)

    def _interpolated(self, window: Window, longest_piece: int) -> Weights:
        (nodes, spacing), (height, width) = self._nodes(window), window.shape
        piece = min(spacing, longest_piece)
        knots = np.empty((height, -(-width // piece) + 1))
        interpolate(nodes, spacing, piece, np.empty(nodes.shape[1]), knots)
        return knots, piece

    def _has_repeats(self, window: Window) -> bool:
        count, width = self.repeats or (0, window.right)
        return window.left < count or window.right > width - count

    def _column_weights(self, window: Window) -> Array | float:
        if self.repeats is None or not self._has_repeats(window):
            return 1.0
        (count, width), cols = self.repeats, np.arange(window.left, window.right)
        return 1 - (count - np.minimum(cols, width - 1 - cols)).clip(0, 1) / 2

    def _row_areas(self, window: Window) -> Array | None:
        if self.crs is None:
            return np.full(window.shape[0], self.flat)
        return _zone_areas(self.crs, self.transform, window.top, window.bottom)

    def _nodes(self, window: Window) -> tuple[Array, int]:
        """Areas at every `spacing`th row and column."""
        assert self.crs is not None
        earth, (a, b, _, d, e, _) = _earth(self.crs, threading.get_ident()), self.transform
        metres = max(math.hypot(a, d), math.hypot(b, e)) * earth.unit
        metres *= earth.radius if earth.to_angles is None else 1
        spacing = 1 << min(max(int(_NODE_METRES / metres).bit_length() - 1, 0), 10)
        grid = self.crs, self.transform, _PROBE_METRES / metres
        areas = (_kept_areas if spacing >= TILE else _node_areas)(*grid, window, spacing)
        if np.isfinite(areas).all():
            return areas, spacing
        # Near the edge of a projection's domain there is nothing to interpolate between.
        return np.nan_to_num(areas if spacing == 1 else _node_areas(*grid, window, 1), posinf=0), 1


def _node_areas(
    crs: str, transform: Transform, reach: float, window: Window, spacing: int
) -> Array:
    """From the places on the ellipsoid of four points around each node, `reach` pixels away."""
    earth, (a, b, c, d, e, f) = _earth(crs, threading.get_ident()), transform
    rows, cols = (np.arange(-(-length // spacing) + 1) * spacing + 0.5 for length in window.shape)
    row, col = rows[:, None] + window.top + reach * _DOWN, cols + window.left + reach * _RIGHT
    with np.errstate(invalid="ignore"):
        points = earth.geocentric(a * col + b * row + c, d * col + e * row + f)
        sides = points[:, 1] - points[:, 0], points[:, 3] - points[:, 2]
        return np.linalg.norm(np.cross(*sides, axis=0), axis=0) / (2 * reach) ** 2


_kept_areas = functools.lru_cache(maxsize=256)(_node_areas)
"""For few nodes, which take little room, and cost a chunk as much as its count does."""


@functools.lru_cache(maxsize=16)
def _zone_areas(crs: str, transform: Transform, top: int, bottom: int) -> Array | None:
    """A pixel's in each row, if rows follow parallels. Chunks side by side share the result."""
    earth, (a, b, _, d, e, f) = _earth(crs, threading.get_ident()), transform
    if earth.to_angles is not None or b or d:
        return None
    edges = (f + e * np.arange(top, bottom + 1)) * earth.unit
    sine, eccentricity = np.sin(edges.clip(-math.pi / 2, math.pi / 2)), earth.eccentricity
    zone = np.arctanh(eccentricity * sine) / eccentricity if eccentricity else sine
    zone = zone + sine / (1 - (eccentricity * sine) ** 2)
    return np.abs(np.diff(zone) * a * earth.unit) * earth.radius**2 * (1 - eccentricity**2) / 2


@dataclass(frozen=True)
class _Earth:
    radius: float
    eccentricity: float
    unit: float
    """Metres or radians in a unit of the CRS."""
    to_angles: Any = None
    angle_unit: float = 0.0

    def geocentric(self, x: Array, y: Array) -> Array:
        unit = self.unit
        if self.to_angles is not None:
            (x, y), unit = self.to_angles.transform(x, y), self.angle_unit
        longitude, latitude, squared = x * unit, y * unit, self.eccentricity**2
        normal = self.radius / np.sqrt(1 - squared * np.sin(latitude) ** 2)
        across, up = normal * np.cos(latitude), normal * (1 - squared) * np.sin(latitude)
        return np.array([across * np.cos(longitude), across * np.sin(longitude), up])


def horizontal_crs(wkt: str) -> Any:
    import pyproj

    crs: Any = pyproj.CRS(wkt)
    while crs.is_compound or crs.is_bound:
        crs = crs.sub_crs_list[0] if crs.is_compound else crs.source_crs
    return crs


@functools.lru_cache(maxsize=64)
def _earth(wkt: str, thread: int) -> _Earth:
    import pyproj

    crs = horizontal_crs(wkt)
    major, minor = crs.ellipsoid.semi_major_metre, crs.ellipsoid.semi_minor_metre
    shape = major, math.sqrt(1 - (minor / major) ** 2), crs.axis_info[0].unit_conversion_factor
    if crs.is_geographic:
        return _Earth(*shape)
    inverse = pyproj.Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True)
    return _Earth(*shape, inverse, crs.geodetic_crs.axis_info[0].unit_conversion_factor)


def pixel_transform(raster: Raster) -> Transform | None:
    """The raster's own, or else the one that best fits its ground control points."""
    if raster.grid.transform is not None or len(raster.grid.gcps) < 3:
        return raster.grid.transform
    row, col, x, y, _ = np.array(raster.grid.gcps, float).T
    fitted = np.linalg.lstsq(np.c_[col, row, np.ones(len(row))], np.c_[x, y])[0]
    a, b, c, d, e, f = fitted.T.ravel().tolist()
    return a, b, c, d, e, f


def ground_of(raster: Raster) -> Ground | None:
    """None if the raster does not say how large its pixels are."""
    if raster.volume is not None:
        from rangestore.raster.volume import pixel_area_m2

        area = pixel_area_m2(raster)
        return None if math.isnan(area) else Ground(flat=area)
    crs, transform = raster.grid.crs, pixel_transform(raster)
    if crs is None or transform is None:
        return None
    if (unit := _plane_unit(crs)) is not None:
        a, b, _, d, e, _ = transform
        return Ground(flat=abs(a * e - b * d) * unit**2) if unit else None
    earth, (a, b, _, d, _, _) = _earth(crs, threading.get_ident()), transform
    if earth.to_angles is not None or b or d:
        return Ground(crs, transform)
    width = raster.plane_shape[1]
    count = width - math.tau / abs(a * earth.unit)
    return Ground(crs, transform, repeats=(count, width) if count > 0.01 else None)


@functools.lru_cache(maxsize=8)
def _plane_unit(wkt: str) -> float | None:
    """Metres in a unit of a CRS that cannot be tied to an ellipsoid, or None if it can."""
    import pyproj

    crs = horizontal_crs(wkt)
    try:
        if crs.is_geographic or crs.is_projected:
            _earth(wkt, threading.get_ident())
            return None
    except pyproj.exceptions.ProjError:
        pass
    return crs.axis_info[0].unit_conversion_factor if crs.axis_info else 0.0


def require_ground(raster: Raster) -> Ground:
    ground = ground_of(raster)
    if ground is None and raster.volume is not None:
        raise OptionError("The scan states no pixel spacing, so it has no known area. Use count.")
    if ground is None:
        raise OptionError(
            "This raster has no CRS or no transform, so its pixels have no known area. "
            "Use count, or compress it again with --crs (crs= and transform=)."
        )
    return ground
