"""Sums over the pixels of a bitmap, each weighted by its area, in the bins between levels.

`places` are the numbers of the decoded tiles and the bitmap. `meaning` is the scale and the offset
of a height. Indices are cast to unsigned types so that Numba drops its test for negative ones.
"""

from __future__ import annotations

import numpy as np

from rangestore.arrays import Array
from rangestore.kernels import lanes
from rangestore.kernels.bitmap import TILE
from rangestore.kernels.compile import inline, kernel
from rangestore.kernels.lanes import LANES
from rangestore.query.knots import Weights, piece_areas, piece_bits

COPIES = 4
"""Neighbours, which often share a bin, add to different copies of it, so none waits for another."""
SLACK = 64
"""Rounding a slope moves a packed area by less than this. Adding it keeps the area positive."""
BUCKETS = 1 << 14
"""Equal steps from the first level to the last. A table of them replaces a search for the bin."""
_EACH_LANE = np.arange(LANES, dtype=np.int32)


@kernel
def add_to_histogram(
    integers: Array,
    places: tuple[Array, Array],
    weights: Weights,
    packing: tuple[int, int, int, float, float],
    entries: Array,
    histogram: Array,
) -> None:
    """One addition a pixel gives both count and area: `one`, plus the area in steps above `base`.

    `histogram` has `copies` entries for each integer from `least` on. Both are powers of 2.
    `entries` is a uint32 tile to work in.
    """
    (tiles, bitmap), (_, piece), (least, copies, one, base, steps) = places, weights, packing
    wrap = len(histogram) - 1  # Whatever was decoded stays in bounds.
    offsets = (lanes.load(_EACH_LANE, 0) & copies - 1) - least * copies
    for slot in range(len(tiles)):
        top, left = tiles[slot] // bitmap.shape[1] * TILE, tiles[slot] % bitmap.shape[1] * TILE
        for at in range(0, TILE * TILE, LANES):  # Each pixel's entry, worked out in SIMD lanes.
            integer = lanes.load(integers, slot * TILE * TILE + at)
            lanes.store(entries, at, integer * copies + offsets & wrap)
        for first in range(0, TILE, piece):
            knot = (left + first) // piece
            for y in range(top, top + TILE):
                word, row = piece_bits(bitmap, y, left + first, piece), entries[y - top]
                if not word:
                    continue
                weight, growth = piece_areas(weights, y, knot)
                packed = one + SLACK + np.int64(np.rint((weight - base) * steps))
                slope = np.int64(np.rint(growth * steps))
                if word == -1:
                    for x in range(TILE):
                        histogram[row[x]] += packed
                        packed += slope
                else:
                    for x in range(piece):
                        # Multiplying by the bit spares a branch that could not be predicted.
                        added = (packed + slope * x) * (word >> x & 1)
                        histogram[row[np.uint64(first + x)]] += added


@inline
def _bucket(height: float, levels: Array, density: float) -> np.int32:
    """It never falls as the height rises. Buckets 0 and the last lie beyond all levels."""
    place = (height - levels[0]) * density + 1.5
    place = place if place > 0 else 0.0  # Written so, NaN becomes 0 too.
    return np.int32(place if place < BUCKETS - 1 else BUCKETS - 1.0)


@inline
def _density(levels: Array) -> float:
    """Buckets to a unit of height. It stays finite and above 0, even for one level."""
    return min(max((BUCKETS - 3) / (levels[-2] - levels[0]), 1e-305), 1e300)


@kernel
def file_levels(levels: Array, bins: Array) -> None:
    """Each bucket's bin; or where a level divides it, the complement of its first bin."""
    density, at = _density(levels), 0
    for bucket in range(BUCKETS):
        bins[bucket] = first = at
        while at < len(levels) - 1 and _bucket(levels[at], levels, density) == bucket:
            bins[bucket], at = ~first, at + 1


@kernel
def add_to_bins(
    values: Array,
    places: tuple[Array, Array],
    weights: Weights,
    meaning: tuple[float, float],
    filed: tuple[Array, Array],
    scratch: tuple[Array, Array],
    sums: Array,
) -> None:
    """Add count, area and volume to the bin of the first level that is not below a pixel.

    `sums` is [bin, copy, 4], flat. The last level is infinite, and takes all above the others.
    """
    (tiles, bitmap), (_, piece), (scale, offset) = places, weights, meaning
    (levels, bins), (heights, buckets) = filed, scratch
    density = _density(levels)
    for slot in range(len(tiles)):
        top, left = tiles[slot] // bitmap.shape[1] * TILE, tiles[slot] % bitmap.shape[1] * TILE
        for y in range(top, top + TILE):
            if not bitmap[y, left >> 6]:
                continue
            row = values[slot, y - top]
            # Two plain loops, which the compiler vectorizes, before the one that it cannot.
            for x in range(TILE):
                heights[x] = np.float64(row[x]) * scale + offset
            for x in range(TILE):
                buckets[x] = _bucket(heights[x], levels, density)
            for first in range(0, TILE, piece):
                word, knot = piece_bits(bitmap, y, left + first, piece), (left + first) // piece
                if not word:
                    continue
                weight, slope = piece_areas(weights, y, knot)
                if word == -1:
                    for x in range(TILE):
                        at = bins[np.uint32(buckets[x])]
                        _add(sums, levels, at, x % COPIES, heights[x], weight + slope * x)
                else:
                    for x in range(piece):
                        if word >> x & 1:
                            at, height = bins[buckets[first + x]], heights[first + x]
                            _add(sums, levels, at, x % COPIES, height, weight + slope * x)


@inline
def _add(sums: Array, levels: Array, at: int, copy: int, height: float, weight: float) -> None:
    if at < 0:  # A level divides the bucket, so search on from its first bin.
        at, end = ~at, len(levels) - 1
        while levels[at] < height:  # Few levels share a bucket as a rule, but many may: leap.
            at += 1 + (at + 16 < end and levels[at + 16] < height) * 16
    place = np.uint64((at * COPIES + copy) * 4)
    sums[place] += 1.0
    sums[place + np.uint64(1)] += weight
    sums[place + np.uint64(2)] += weight * (levels[np.uint64(at)] - height)
