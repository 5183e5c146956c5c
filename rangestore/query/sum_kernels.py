"""Sums over the pixels of a bitmap, weighted by area.

`knots[row, k]` is the area of the pixel in column `k * piece`. Between knots it is linear, and
`piece` divides a tile's width. A height is a stored value times `scale`, plus `offset`.
"""

from __future__ import annotations

import numpy as np

from rangestore.arrays import Array
from rangestore.kernels.compile import inline, kernel

COPIES = 4
"""Neighbouring pixels add to different copies of a histogram, so that equal ones need not wait."""
SLACK = 64
"""Rounding a slope moves a pixel's share by less than this."""


@inline
def _piece(bitmap: Array, y: int, left: int, piece: int) -> int:
    word = bitmap[y, left >> 6] >> (left & 63)
    return word if piece == 64 else word & ((1 << piece) - 1)


@kernel
def summarize(
    candidates: tuple[Array, Array, Array],
    weights: tuple[Array, int],
    meaning: tuple[float, float],
    levels: tuple[float, float],
    extremes: Array,
) -> tuple[int, float, float, float, float, tuple[int, int, int, int]]:
    """Count, area, sum of heights, volume below one level and above the other, and the extent.

    `extremes` starts as the interval reversed, and ends as the least and greatest stored value.
    """
    (values, bitmap, ends), (knots, piece), (scale, offset) = candidates, weights, meaning
    low, high, least, most = ends[0], ends[1], extremes[0], extremes[1]
    count, area, total, below, above = 0, 0.0, 0.0, 0.0, 0.0
    top, first, bottom, last = len(values), values.shape[1], -1, -1
    for y in range(len(values)):
        row, before = values[y], count
        for left in range(0, len(row), piece):
            word, knot = _piece(bitmap, y, left, piece), left // piece
            slope = (knots[y, knot + 1] - knots[y, knot]) / piece
            for x in range(min(piece, len(row) - left) if word else 0):
                value = row[np.uint64(left + x)]
                if word >> x & 1 and low <= value <= high:
                    weight, height = knots[y, knot] + slope * x, np.float64(value) * scale + offset
                    count, area, total = count + 1, area + weight, total + height
                    below += weight * max(levels[0] - height, 0.0)
                    above += weight * max(height - levels[1], 0.0)
                    least, most = min(least, value), max(most, value)
                    first, last = min(first, left + x), max(last, left + x)
        if count > before:
            top, bottom = min(top, y), y
    extremes[0], extremes[1] = least, most
    return count, area, total, below, above, (top, first, bottom + 1, last + 1)


@kernel
def add_to_bins(
    candidates: tuple[Array, Array, Array],
    weights: tuple[Array, int],
    meaning: tuple[float, float],
    levels: Array,
    sums: Array,
) -> None:
    """Add count, area and volume to `sums[:, i]`; level i is the first at or above a pixel."""
    (values, bitmap, ends), (knots, piece), (scale, offset) = candidates, weights, meaning
    low, high, top = ends[0], ends[1], levels[-1]
    at, floor, ceiling = 0, -np.inf, levels[0]
    count, area, volume = 0, 0.0, 0.0
    for y in range(len(values)):
        row = values[y]
        for left in range(0, len(row), piece):
            word, knot = _piece(bitmap, y, left, piece), left // piece
            weight, slope = knots[y, knot], (knots[y, knot + 1] - knots[y, knot]) / piece
            for x in range(min(piece, len(row) - left) if word else 0):
                value = row[np.uint64(left + x)]
                height = np.float64(value) * scale + offset
                if word >> x & 1 and low <= value <= high and height <= top:
                    if not floor < height <= ceiling:
                        _flush(sums, at, count, area, volume)
                        count, area, volume = 0, 0.0, 0.0
                        at = _bin_near(levels, at, height)
                        floor, ceiling = levels[at - 1] if at else -np.inf, levels[at]
                    count, area = count + 1, area + weight
                    volume += weight * (ceiling - height)
                weight += slope
    _flush(sums, at, count, area, volume)


@inline
def _flush(sums: Array, at: int, count: int, area: float, volume: float) -> None:
    sums[0, at] += count
    sums[1, at] += area
    sums[2, at] += volume


@inline
def _bin_near(levels: Array, at: int, height: float) -> int:
    """Terrain mostly moves on to a neighbouring bin, so that is tried before a bisection."""
    at = at + 1 if height > levels[at] else max(at - 1, 0)
    if height <= levels[at] and (at == 0 or levels[at - 1] < height):
        return at
    at, length = 0, len(levels)
    while length > 1:
        half = length >> 1
        at += half * (levels[at + half - 1] < height)
        length -= half
    return at


@kernel
def add_to_histogram(
    values: Array,
    bitmap: Array,
    least: int,
    weights: tuple[Array, int],
    packing: tuple[int, float, float],
    histogram: Array,
) -> None:
    """One addition a pixel gives both count and area: `one`, plus the area in steps above `base`.

    `histogram` has `COPIES` entries for each value from `least` on, and its length is a power of 2.
    """
    (knots, piece), (one, base, steps) = weights, packing
    wrap = np.uint64(len(histogram) - 1)  # Whatever was decoded stays in bounds.
    for y in range(len(values)):
        row = values[y]
        for left in range(0, len(row), piece):
            word, knot = _piece(bitmap, y, left, piece), left // piece
            share = one + SLACK + np.int64(np.rint((knots[y, knot] - base) * steps))
            slope = np.int64(np.rint((knots[y, knot + 1] - knots[y, knot]) * steps / piece))
            if word == -1 and left + 64 <= len(row):
                for x in range(64):
                    place = (np.int64(row[np.uint64(left + x)]) - least) * COPIES + x % COPIES
                    histogram[np.uint64(place) & wrap] += share
                    share += slope
            elif word:
                for x in range(min(piece, len(row) - left)):
                    place = (np.int64(row[np.uint64(left + x)]) - least) * COPIES + x % COPIES
                    histogram[np.uint64(place) & wrap] += (share + slope * x) * (word >> x & 1)
