"""The areas of a chunk's pixels, in the form that kernels take.

`knots[row, k]` is the area of the pixel in column `k * piece`, and `piece` divides a tile's width.
Between knots the area is linear. A row with only one knot has that area throughout.
"""

from __future__ import annotations

import numpy as np

from rangestore.arrays import Array
from rangestore.kernels.bitmap import TILE
from rangestore.kernels.bits import popcount
from rangestore.kernels.compile import brief_kernel, inline
from rangestore.kernels.rows import column_sum

Weights = tuple[Array, int]
"""The knots and the piece."""


@inline
def piece_bits(bitmap: Array, y: int, left: int, piece: int) -> int:
    """The bits of `piece` pixels from column `left` on. -1 means a whole tile's row."""
    word = bitmap[np.uint64(y), np.uint64(left >> 6)] >> (left & 63)
    return word if piece == TILE else word & ((1 << piece) - 1)


@inline
def piece_areas(weights: Weights, y: int, knot: int) -> tuple[float, float]:
    """The area of the pixel at a knot, and how much larger each next one is."""
    (knots, piece), row, at = weights, np.uint64(y), np.uint64(knot)
    if knots.shape[1] == 1:
        return knots[row, 0], 0.0
    return knots[row, at], (knots[row, at + np.uint64(1)] - knots[row, at]) * (1 / piece)


@inline
def word_area(word: int, weight: float, slope: float) -> float:
    if word == -1:
        return TILE * (weight + slope * (TILE - 1) / 2)
    area = weight * popcount(word)
    return area + slope * column_sum(word) if slope else area


@brief_kernel
def bitmap_area(bitmap: Array, weights: Weights) -> float:
    (knots, piece), area = weights, 0.0
    for y in range(len(knots)):
        count = 0
        for col in range(bitmap.shape[1]):
            count += popcount(bitmap[y, col])
        own = knots[y, 0] * count if knots.shape[1] == 1 else 0.0
        for knot in range(knots.shape[1] - 1 if count else 0):
            word = piece_bits(bitmap, y, knot * piece, piece)
            own += word_area(word, *piece_areas(weights, y, knot))
        area += own
    return area


@brief_kernel
def interpolate(nodes: Array, spacing: int, piece: int, line: Array, knots: Array) -> None:
    """Fill in knots, bilinearly, from nodes that lie a power of two apart. `line` is scratch."""
    shift = popcount(spacing - 1)
    for y in range(len(knots)):
        above, down = nodes[y >> shift], (y & spacing - 1) / spacing
        below = nodes[min((y >> shift) + 1, len(nodes) - 1)]
        for node in range(len(line)):
            line[node] = above[node] + (below[node] - above[node]) * down
        for knot in range(knots.shape[1]):
            node, along = knot * piece >> shift, (knot * piece & spacing - 1) * (1 / spacing)
            before, after = line[np.uint64(node)], line[np.uint64(min(node + 1, len(line) - 1))]
            knots[y, knot] = before + (after - before) * along
