"""Polygons in memory, for whatever reads `__geo_interface__`."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from rangestore.arrays import Array
from rangestore.query.regions.outlines import Outlines
from rangestore.raster.description import Raster

_MOST_SHOWN = 5


class Polygon:
    """Pixels that share sides, outlined along their edges, in the raster's CRS."""

    __slots__ = ("_at", "_batch")

    def __init__(self, batch: Outlines, at: int) -> None:
        self._batch, self._at = batch, at

    @property
    def count(self) -> int:
        return self._batch.counts.item(self._at)

    @property
    def area_m2(self) -> float | None:
        """None if the raster does not say how large its pixels are."""
        area = self._batch.areas.item(self._at)
        return None if math.isnan(area) else area

    @property
    def band(self) -> int:
        return self._batch.planes.item(self._at) + 1

    @property
    def rings(self) -> list[Array]:
        """The shell and then the holes, each as closed rows of x and y."""
        points, ring_starts, polygon_starts = self._batch[:3]
        rings = range(polygon_starts.item(self._at), polygon_starts.item(self._at + 1))
        return [points[ring_starts.item(ring) : ring_starts.item(ring + 1)] for ring in rings]

    @property
    def __geo_interface__(self) -> dict[str, Any]:
        # Tuples throughout, which the garbage collector soon stops visiting.
        rings = [tuple(zip(*ring.T.tolist(), strict=False)) for ring in self.rings]
        return {"type": "Polygon", "coordinates": tuple(rings)}

    def __repr__(self) -> str:
        counts = {"pixel": self.count, "hole": len(self.rings) - 1}
        texts = (f"{count:,} {name}{'s' * (count != 1)}" for name, count in counts.items())
        return f"<Polygon: {', '.join(texts)}>"


class Polygons(list[Polygon]):
    """A list, which is also a feature collection in the raster's CRS."""

    def __init__(self, batches: Iterable[Outlines], raster: Raster) -> None:
        batches = list(batches)
        if batches:
            polygons = [polygon for batch in batches for polygon in polygons_of(batch)]
            keys = np.hstack([[batch.first_pixels, -batch.counts] for batch in batches])
            self.extend(polygons[at] for at in np.lexsort(keys).tolist())
        self._raster = raster

    def __getitem__(self, at: Any) -> Any:
        """A slice is a feature collection too."""
        if not isinstance(at, slice):
            return super().__getitem__(at)
        part = Polygons([], self._raster)
        part.extend(super().__getitem__(at))
        return part

    def __repr__(self) -> str:
        rest = [f"and {len(self) - _MOST_SHOWN:,} more"] if len(self) > _MOST_SHOWN else []
        return f"[{', '.join([*map(repr, self[:_MOST_SHOWN]), *rest])}]"

    @property
    def __geo_interface__(self) -> dict[str, Any]:
        fields = field_names(self._raster)
        features = [feature(each, each.__geo_interface__, fields) for each in self]
        return {"type": "FeatureCollection", "features": features}


def polygons_of(batch: Outlines) -> list[Polygon]:
    return [Polygon(batch, at) for at in range(len(batch.counts))]


def field_names(raster: Raster) -> list[str]:
    return ["count", "area_m2", *(["band"] if raster.plane_count > 1 else [])]


def feature(polygon: Polygon, geometry: dict[str, Any], fields: list[str]) -> dict[str, Any]:
    properties = {name: getattr(polygon, name) for name in fields}
    return {"type": "Feature", "properties": properties, "geometry": geometry}
