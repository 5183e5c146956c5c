"""Polygons in memory, for whatever reads `__geo_interface__`."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from typing import Any

from rangestore.arrays import Array
from rangestore.query.regions.outlines import Outlines
from rangestore.raster.description import Raster


class Polygon:
    """Pixels that share sides, outlined along their edges, in the raster's CRS."""

    __slots__ = ("_points", "_starts", "area_m2", "band", "count")

    def __init__(self, points: Array, starts: list[int], count: int, area: float, plane: int):
        self._points, self._starts = points, starts
        self.count, self.band = count, plane + 1
        self.area_m2 = None if math.isnan(area) else area

    @property
    def rings(self) -> list[Array]:
        """The shell and then the holes, each as closed rows of x and y."""
        return [self._points[start:end] for start, end in itertools.pairwise(self._starts)]

    @property
    def __geo_interface__(self) -> dict[str, Any]:
        rings = [list(zip(*ring.T.tolist(), strict=True)) for ring in self.rings]
        return {"type": "Polygon", "coordinates": rings}

    def __repr__(self) -> str:
        return f"<Polygon: {self.count:,} pixels, {len(self._starts) - 2:,} holes>"


class Polygons(list[Polygon]):
    """A list, which is also a feature collection in the raster's CRS."""

    def __init__(self, batches: Iterable[Outlines], raster: Raster) -> None:
        placed = [
            pair
            for batch in batches
            for pair in zip(batch.first_pixels.tolist(), polygons_of(batch), strict=True)
        ]
        placed.sort(key=lambda pair: (-pair[1].count, pair[0]))
        super().__init__(polygon for _, polygon in placed)
        self._fields = field_names(raster)

    @property
    def __geo_interface__(self) -> dict[str, Any]:
        features = [feature(each, each.__geo_interface__, self._fields) for each in self]
        return {"type": "FeatureCollection", "features": features}


def polygons_of(batch: Outlines) -> list[Polygon]:
    starts = batch.ring_starts.tolist()
    spans = itertools.pairwise(batch.polygon_starts.tolist())
    measures = batch.counts.tolist(), batch.areas.tolist(), batch.planes.tolist()
    return [
        Polygon(batch.points, starts[first : last + 1], count, area, plane)
        for (first, last), count, area, plane in zip(spans, *measures, strict=True)
    ]


def field_names(raster: Raster) -> list[str]:
    return ["count", "area_m2", *(["band"] if raster.plane_count > 1 else [])]


def feature(polygon: Polygon, geometry: dict[str, Any], fields: list[str]) -> dict[str, Any]:
    properties = {name: getattr(polygon, name) for name in fields}
    return {"type": "Feature", "properties": properties, "geometry": geometry}
