"""The sums behind statistics: over decoded pixels, and over whole tiles from their stored sums.

`meaning` is the scale and the offset of a height. A volume lies below `levels[0]`, and another
above `levels[1]`. An extent is top, left, bottom and right, reversed where it holds no pixel.
"""

from __future__ import annotations

import numpy as np

from rangestore.arrays import Array
from rangestore.chunk.tile_sums import (
    COLUMN_ERROR,
    COLUMN_MOMENT,
    LEAST,
    MIDDLE,
    MOST,
    ROW_ERROR,
    ROW_MOMENT,
    SUM,
    SUM_ERROR,
)
from rangestore.kernels.bitmap import TILE
from rangestore.kernels.bits import bit_length, popcount, trailing_zeros
from rangestore.kernels.compile import brief_kernel, inline, kernel
from rangestore.kernels.rows import column_sum, row_sums
from rangestore.query.knots import Weights, piece_areas, piece_bits, word_area

COUNT, AREA, TOTAL, BELOW, ABOVE, DOUBT = range(6)
"""The sums. `TOTAL` is that of the heights, and `DOUBT` bounds its error. Two are volumes."""
TOLERANCE = 5e-7
"""The relative error that stored sums may leave. It is half of what is promised."""
Pair = tuple[float, float]
Extent = tuple[int, int, int, int]
Candidates = tuple[Array, Array, Array]
"""A plane of stored values, a bitmap of it, and the two ends of a range."""
Part = tuple[int, int, int]
"""The top and bottom of up to a tile's rows, and the column at which a piece of them starts."""
_FAR = 1 << 40
NOWHERE = _FAR, _FAR, 0, 0


@inline
def _grown(extent: Extent, y: int, left: int, word: int) -> Extent:
    """To hold the pixels of a word, which is not empty."""
    first, end = left + trailing_zeros(word), left + bit_length(word)
    return min(extent[0], y), min(extent[1], first), max(extent[2], y + 1), max(extent[3], end)


@inline
def _occupied(words: Array) -> tuple[int, int]:
    """The places of the first and the last word that is not empty, if there is any."""
    first, last = 0, len(words) - 1
    while first < last and not words[first]:
        first += 1
    while last > first and not words[last]:
        last -= 1
    return first, last


@inline
def _record(
    results: tuple[Array, Array], amounts: tuple[float, ...], least: float, most: float
) -> None:
    sums, extremes = results
    for at, amount in enumerate(amounts):
        sums[at] += amount
    extremes[0], extremes[1] = min(extremes[0], least), max(extremes[1], most)


@inline
def _volumes(ends: Pair, floor: float, area: float, rises: float, levels: Pair) -> Pair:
    """Of pixels whose heights lie between two ends, and rise from a floor by a weighted sum.

    A volume is NaN if its level lies between the ends, since then each pixel must be looked at.
    """
    low, high = min(ends[0], ends[1]), max(ends[0], ends[1])
    below = (levels[0] - floor) * area - rises if levels[0] >= high else np.nan
    above = (floor - levels[1]) * area + rises if levels[1] <= low else np.nan
    return 0.0 if levels[0] <= low else below, 0.0 if levels[1] >= high else above


@inline
def _is_linear(least: float, most: float, meaning: Pair) -> bool:
    """Whether the rounding of each scaled height is negligible beside the range of these values."""
    scale, offset = meaning
    size = max(abs(least), abs(most)) * abs(scale) + abs(offset)
    return (
        (scale == 1 and offset == 0) or least == most or (most - least) * abs(scale) > 1e-5 * size
    )


@kernel
def summarize(
    candidates: Candidates,
    weights: Weights,
    meaning: Pair,
    levels: Pair,
    results: tuple[Array, Array],
) -> Extent:
    """Add the pixels of a bitmap that lie between two ends to the sums, and give their extent.

    The second result is the least and the greatest stored value. It starts as the ends reversed.
    """
    (values, bitmap, _), piece, extent = candidates, weights[1], NOWHERE
    measures = weights, meaning, levels
    for top in range(0, len(values), TILE):
        for left in range(0, values.shape[1], piece):
            part, union = (top, min(top + TILE, len(values)), left), 0
            for y in range(part[0], part[1]):
                union |= bitmap[np.uint64(y), np.uint64(left >> 6)]
            is_done = not union
            if union and piece == TILE and left + TILE <= values.shape[1]:
                is_done, extent = _add_tile(candidates, part, measures, results, extent)
            if not is_done:
                extent = _add_pixels(candidates, part, measures, results, extent)
    return extent


@inline
def _add_tile(
    candidates: Candidates,
    part: Part,
    measures: tuple[Weights, Pair, Pair],
    results: tuple[Array, Array],
    extent: Extent,
) -> tuple[bool, Extent]:
    """As `_add_pixels`, by whole rows in SIMD. Gives whether it could."""
    (values, bitmap, ends), (top, bottom, left) = candidates, part
    (weights, meaning, levels), width, low, high = measures, values.shape[1], ends[0], ends[1]
    (scale, offset), words, first, last, floor = meaning, bitmap[:, left >> 6], top, top, low
    while first < bottom:  # Rises count from one of the values, so that they stay precise.
        found, floor, _, _, _ = row_sums(values, first * width + left, words[first], low, high, low)
        if found:
            break
        first += 1
    least, most, union, count, area, rises, weighted = high, low, 0, 0, 0.0, 0.0, 0.0
    for y in range(first, bottom):
        if not words[y]:
            continue
        (weight, slope), at = piece_areas(weights, y, left >> 6), y * width + left
        if slope:  # Apart, so that even rows are spared the moment.
            word, _, _, _, moment = row_sums(values, at, words[y], low, high, floor)
            area, weighted = area + slope * column_sum(word), weighted + slope * moment
        word, lowest, highest, rise, _ = row_sums(values, at, words[y], low, high, floor)
        least, most, last = min(least, lowest), max(most, highest), max(last, y * (word != 0))
        union, count, rises = union | word, count + popcount(word), rises + rise
        area, weighted = area + weight * popcount(word), weighted + weight * rise
    if not union:
        return True, extent
    stored, height = (np.float64(least), np.float64(most)), np.float64(floor) * scale + offset
    heights = stored[0] * scale + offset, stored[1] * scale + offset
    below, above = _volumes(heights, height, area, weighted * scale, levels)
    total = height * count + rises * scale
    # Not so with an infinity, an overflow, or a level among these heights.
    if not (np.isfinite(total + below + above) and _is_linear(stored[0], stored[1], meaning)):
        return False, extent
    _record(results, (np.float64(count), area, total, below, above), least, most)
    return True, _grown(_grown(extent, first, left, union), last, left, union)


@inline
def _add_pixels(
    candidates: Candidates,
    part: Part,
    measures: tuple[Weights, Pair, Pair],
    results: tuple[Array, Array],
    extent: Extent,
) -> Extent:
    (values, bitmap, ends), (top, bottom, left) = candidates, part
    (weights, (scale, offset), levels), low, high = measures, ends[0], ends[1]
    piece = weights[1]
    least, most, count, area, total, below, above = high, low, 0, 0.0, 0.0, 0.0, 0.0
    for y in range(top, bottom):
        word, found = piece_bits(bitmap, y, left, piece), 0
        weight, slope = piece_areas(weights, y, left // piece)
        for x in range(min(piece, values.shape[1] - left) if word else 0):
            value = values[y, np.uint64(left + x)]
            if word >> x & 1 and low <= value <= high:
                size, height = weight + slope * x, np.float64(value) * scale + offset
                area, total, found = area + size, total + height, found | 1 << x
                below += size * max(levels[0] - height, 0.0)
                above += size * max(height - levels[1], 0.0)
                least, most = min(least, value), max(most, value)
        if found:
            count, extent = count + popcount(found), _grown(extent, y, left, found)
    _record(results, (np.float64(count), area, total, below, above), least, most)
    return extent


@brief_kernel
def bitmap_extent(bitmap: Array) -> Extent:
    extent = NOWHERE
    for y in range(len(bitmap)):
        row = bitmap[y]
        first, last = _occupied(row)
        if row[first]:
            extent = _grown(_grown(extent, y, first * TILE, row[first]), y, last * TILE, row[last])
    return extent


AreaPlane = tuple[float, float, float, float]
"""The areas of a tile's pixels, as a plane plus a remainder: the plane's value in the middle, its
slopes down and across, and a bound on the remainder."""


@inline
def _fit_plane(weights: Weights, top: int, bottom: int, col: int) -> AreaPlane:
    start, end = piece_areas(weights, top, col), piece_areas(weights, bottom - 1, col)
    down = (end[0] - start[0] + (end[1] - start[1]) * MIDDLE) / max(bottom - 1 - top, 1)
    across, low, high = piece_areas(weights, (top + bottom - 1) // 2, col)[1], np.inf, -np.inf
    for y in range(top, bottom):
        weight, slope = piece_areas(weights, y, col)
        rest = weight + slope * MIDDLE - down * (y - top - MIDDLE)
        twist = abs(slope - across) * MIDDLE
        low, high = min(low, rest - twist), max(high, rest + twist)
    return (low + high) / 2, down, across, (high - low) / 2


@inline
def _weighted_rises(figures: Array, tile: int, plane: AreaPlane) -> Pair:
    """The sum of a tile's rises times their pixels' areas, and a bound on its error."""
    (weight, down, across, rest), total = plane, figures[SUM, tile]
    rises = (
        weight * total + down * figures[ROW_MOMENT, tile] + across * figures[COLUMN_MOMENT, tile]
    )
    error = rest * total + (abs(weight) + rest) * figures[SUM_ERROR, tile]
    error += abs(down) * figures[ROW_ERROR, tile] + abs(across) * figures[COLUMN_ERROR, tile]
    return rises, error


@brief_kernel
def settle_tiles(
    candidates: tuple[Array, Array, Array, Pair],
    weights: Weights,
    meaning: Pair,
    levels: Pair,
    results: tuple[Array, Array],
) -> Extent:
    """As `summarize`, for the tiles that need no decoding. Those are cleared from the bitmap.

    The candidates are the tiles' figures, the valid pixels, the bitmap and the ends. Knots are a
    tile apart, and the extremes are float64.
    """
    (figures, valid, bitmap, ends), (knots, _), (scale, offset) = candidates, weights, meaning
    (low, high), extent = ends, NOWHERE
    plane, fitted = (0.0, 0.0, 0.0, 0.0), -1
    for tile in range(figures.shape[1]):
        top, col = tile // bitmap.shape[1] * TILE, tile % bitmap.shape[1]
        least, most, bottom = figures[LEAST, tile], figures[MOST, tile], min(top + TILE, len(knots))
        words = bitmap[top:bottom, col]
        if most < low or least > high:
            words[:] = 0
        if not (low <= least and most <= high and _is_linear(least, most, meaning)):
            continue
        given, union, cut, count, area = valid[top:bottom, col], 0, 0, 0, 0.0
        for y in range(len(words)):
            union, cut = union | words[y], cut | words[y] ^ given[y]
            count += popcount(words[y])
            area += word_area(words[y], *piece_areas(weights, top + y, col))
        if cut or not count:  # A limit cuts the tile, or leaves nothing of it.
            continue
        if fitted != top or knots.shape[1] > 1:  # Else its neighbour's areas are the same.
            plane, fitted = _fit_plane(weights, top, bottom, col), top
        rises, error = _weighted_rises(figures, tile, plane)
        heights = least * scale + offset, most * scale + offset
        below, above = _volumes(heights, heights[0], area, rises * scale, levels)
        # No volume is negative, so if each tile's is within the tolerance, their sum is too.
        smallest = abs(error * scale) / TOLERANCE
        if not (below >= smallest or levels[0] <= min(heights[0], heights[1])):
            continue
        if not (above >= smallest or levels[1] >= max(heights[0], heights[1])):
            continue
        total = heights[0] * count + figures[SUM, tile] * scale
        doubt = figures[SUM_ERROR, tile] * abs(scale)
        _record(results, (np.float64(count), area, total, below, above, doubt), least, most)
        for y in _occupied(words):
            extent = _grown(extent, top + y, col * TILE, union)
        words[:] = 0
    return extent
