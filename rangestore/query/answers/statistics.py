"""The count, area, extremes, mean, extent and volumes of a query's matches, in one pass."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from rangestore.arrays import Array
from rangestore.chunk.reader import Chunk
from rangestore.chunk.tile_sums import read_tile_sums
from rangestore.kernels.bitmap import TILE, count_bits
from rangestore.query.answers.summaries import (
    AREA,
    COUNT,
    DOUBT,
    NOWHERE,
    TOLERANCE,
    Extent,
    Pair,
    bitmap_extent,
    settle_tiles,
    summarize,
)
from rangestore.query.answers.weighing import (
    as_compared,
    volume_factor,
    volume_unit,
    weights_of,
)
from rangestore.query.area import Ground, ground_of
from rangestore.query.knots import Weights, bitmap_area
from rangestore.query.limits.where import box_around
from rangestore.query.plan import plan
from rangestore.query.selection import Search, Selection
from rangestore.raster.description import Raster
from rangestore.raster.units import value_units
from rangestore.raster.volume import voxel_volumes_ml
from rangestore.raster.window import Window
from rangestore.store.open_store import Reading
from rangestore.store.reading import physical_dtype
from rangestore.store.table import ChunkEntry, ChunkTable
from rangestore.values.ranges import Number, physical

Levels = tuple[Number | None, Number | None]
"""The level that a volume lies below, and the one that a volume lies above."""
_SHORT_BYTES = 1 << 15


class Measures(NamedTuple):
    """What the kernels of `summaries` need to know of a chunk's place."""

    weights: Weights
    meaning: Pair
    levels: Pair

    @classmethod
    def of(cls, raster: Raster, ground: Ground, search: Search, levels: Levels) -> Measures:
        """A level that is not given is put where its volume is 0."""
        band, (below, above) = raster.band(search.plane), levels
        marks = [-np.inf if below is None else below, np.inf if above is None else above]
        below, above = as_compared(np.array(marks, float), raster, search.plane).tolist()
        meaning = float(band.scale), float(band.offset)
        return cls(ground.knots(search.window), meaning, (below, above))


class _Found(NamedTuple):
    """In one chunk: the sums of `summaries`, the stored extremes, and the extent within it."""

    sums: list[float]
    extremes: tuple[Number, Number]
    extent: Window


class _Part(NamedTuple):
    """Of one chunk. Volumes are values times weights."""

    plane: int
    pixels: int
    area: float
    total: float
    below: float
    above: float
    doubt: float
    least: Number
    most: Number
    extent: Window


def statistics(selection: Selection, table: ChunkTable, level: Number | None) -> dict[str, Any]:
    """Without a level, volumes are measured to the ends of the range."""
    raster, bounds = selection.files.layout.raster, selection.bounds
    levels = (bounds.high, bounds.low) if level is None else (level, level)
    entries, unit = plan(selection, table), volume_unit(raster, selection.planes)
    levels = levels if unit else (None, None)
    parts = _measure_all(selection, entries, levels, by_tile=True)
    if sum(part.doubt for part in parts) > TOLERANCE * abs(sum(part.total for part in parts)):
        parts = _measure_all(selection, entries, levels, by_tile=False)  # The heights cancel.
    count = sum(part.pixels for part in parts)
    answer = {
        "count": count,
        "area_m2": sum((part.area for part in parts), 0.0) if ground_of(raster) else None,
        "min": min((part.least for part in parts), default=None),
        "max": max((part.most for part in parts), default=None),
        "mean": sum(part.total for part in parts) / count if count else None,
        "units": value_units(raster, selection.planes[0]),
        **_extent(raster, parts),
    }
    if raster.volume is not None:
        voxels = voxel_volumes_ml(raster).tolist()
        volume = sum((voxels[part.plane] * part.pixels for part in parts), 0.0)
        answer["volume_ml"] = volume if voxels[0] >= 0 else None
    if unit:
        planes = {part.plane for part in parts}
        factors = {plane: volume_factor(raster, plane, unit) for plane in planes}
        for side, end in zip(("below", "above"), levels, strict=True):
            volume = sum((getattr(part, side) * factors[part.plane] for part in parts), 0.0)
            answer[f"volume_{side}_{unit}"] = None if end is None else volume
    return answer


def _extent(raster: Raster, parts: list[_Part]) -> dict[str, Any]:
    places: dict[str, Any] = dict.fromkeys(
        ["bbox", "window", "bands"][: 2 + (len(raster.shape) > 2)]
    )
    if parts:
        window = _around(part.extent for part in parts)
        places["bbox"] = box_around(raster, window)
        places["window"] = window.left, window.top, *window.shape[::-1]
        if "bands" in places:
            places["bands"] = parts[0].plane + 1, parts[-1].plane + 1
    return places


def _measure_all(
    selection: Selection, entries: Sequence[ChunkEntry], levels: Levels, by_tile: bool
) -> list[_Part]:
    task = functools.partial(
        _measure_batch, selection, weights_of(selection.raster), levels, by_tile
    )
    parts = [part for done in selection.run(task, entries) for part in done]
    # In one order, sums do not depend on how the chunks were dealt out.
    return sorted(parts, key=lambda part: (part.plane, part.extent))


def _measure_batch(
    selection: Selection,
    ground: Ground,
    levels: Levels,
    by_tile: bool,
    entries: Sequence[ChunkEntry],
) -> list[_Part]:
    raster, dtype, parts = selection.raster, physical_dtype(selection.raster, False), []
    for entry in entries:
        search = selection.search(entry)
        if search.is_empty:
            continue
        measures = Measures.of(raster, ground, search, levels)
        found = _from_table(search, entry, measures) or _from_chunk(
            search, entry, measures, by_tile
        )
        if found is not None and (count := int(found.sums[COUNT])):
            ends = physical(np.array(found.extremes, raster.dtype), *measures.meaning)
            least, most = sorted(ends.astype(dtype).tolist())
            extent = found.extent.within(Window(-search.window.top, -search.window.left, 0, 0))
            parts.append(_Part(search.plane, count, *found.sums[AREA:], least, most, extent))  # type: ignore[call-arg, arg-type]
    return parts


def _from_table(search: Search, entry: ChunkEntry, measures: Measures) -> _Found | None:
    """Of a chunk that is wholly in range, if it is flat or holds no volume."""
    if not search.is_whole:
        return None
    (scale, offset), (below, above) = measures.meaning, measures.levels
    low, high = sorted(end * scale + offset for end in (entry.minimum, entry.maximum))
    total = entry.sum * scale + entry.count * offset
    if not math.isfinite(total) or (low < high and (below > low or above < high)):
        return None
    area, extent = bitmap_area(search.valid, measures.weights), bitmap_extent(search.valid)
    volumes = max(below - low, 0.0) * area, max(high - above, 0.0) * area
    sums = [entry.count, area, total, *volumes, 0.0]
    return _Found(sums, (entry.minimum, entry.maximum), Window(*extent))


def _from_chunk(
    search: Search, entry: ChunkEntry, measures: Measures, by_tile: bool
) -> _Found | None:
    """Tiles that lie wholly in range are taken from their sums, and the others are decoded."""
    assert search.interval is not None
    sums, extents, extremes = np.zeros(DOUBT + 1), [NOWHERE], list[Number]()
    with reading_candidates(search, entry) as chunk:
        if not by_tile or (figures := usable_sums(chunk, entry, measures)) is None:
            bitmap = search.candidates
        else:  # The figures rule out tiles too, and more cheaply than the cells do.
            bitmap = (search.valid if search.is_unlimited else search.candidates).copy()
            low, high = map(float, search.interval)
            candidates, found = (figures, search.valid, bitmap, (low, high)), np.array([high, low])
            extents.append(settle_tiles(candidates, *measures, (sums, found)))
            extremes += found.tolist() if sums[COUNT] else []
        if count_bits(bitmap):
            values, settled = read_values(chunk, entry, bitmap), sums[COUNT]
            ends = np.array(search.interval, values.dtype)
            found = ends[::-1].copy()
            extents.append(summarize((values, bitmap, ends), *measures, (sums, found)))
            extremes += found.tolist() if sums[COUNT] > settled else []
    if not extremes:
        return None
    return _Found(sums.tolist(), (min(extremes), max(extremes)), _around(extents))


def _around(extents: Iterable[Extent]) -> Window:
    tops, lefts, bottoms, rights = zip(*extents, strict=True)
    return Window(min(tops), min(lefts), max(bottoms), max(rights))


def reading_candidates(search: Search, entry: ChunkEntry) -> Reading:
    """Of a flat chunk only the index is fetched, and a short one that is all in range at once."""
    is_short = search.is_whole and entry.length < _SHORT_BYTES
    is_flat = entry.minimum == entry.maximum
    return search.reading(entry.index_end if is_flat else entry.length if is_short else None)


def usable_sums(chunk: Chunk, entry: ChunkEntry, measures: Measures) -> Array | None:
    """The tile sums, unless areas bend within a tile, or the chunk is flat and needs none."""
    is_usable = measures.weights[1] == TILE and entry.minimum != entry.maximum
    return read_tile_sums(chunk) if is_usable else None


def read_values(chunk: Chunk, entry: ChunkEntry, bitmap: Array) -> Array:
    """Stored values in a dtype that kernels take. Only those of the bitmap are sure to be right."""
    if entry.minimum == entry.maximum:
        values = np.full(chunk.shape, entry.minimum, chunk.index.spec.dtype)
    else:
        values = chunk.read(None, bitmap)
    with np.errstate(invalid="ignore"):  # The others may hold any bits.
        return values.astype(np.float32) if values.dtype == np.float16 else values
