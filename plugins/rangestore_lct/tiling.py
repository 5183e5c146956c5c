"""Which window covers each part of the plane.

A tiling is int64, with the side of the window over each patch of 16 x 16 pixels. A patch whose
side is 8 holds four windows.
"""

from __future__ import annotations

import numpy as np

from rangestore.plugin import Array, Shape, inline, kernel, range_coder

SIDES = (8, 16, 32, 64, 128)
SMALLEST, LARGEST = SIDES[0], SIDES[-1]
PATCH = 16


def padded_shape(shape: Shape, root: int) -> Shape:
    """The shape in whole quadtrees, whose roots are windows of side `root`."""
    unit = max(root, PATCH)
    return shape[0] + -shape[0] % unit, shape[1] + -shape[1] % unit


def uniform_tiling(padded: Shape, side: int) -> Array:
    return np.full((padded[0] // PATCH, padded[1] // PATCH), side, np.int64)


def code_tiling(coder: Array, data: Array, tiling: Array, root: int, smallest: int) -> None:
    """Write the quadtrees of a tiling, or read them into one."""
    _code_splits(coder, data, range_coder.new_models(3 * (LARGEST + 1)), tiling, root, smallest)


@kernel
def _code_splits(
    coder: Array, data: Array, models: Array, tiling: Array, side: int, smallest: int
) -> None:
    while side > smallest:
        span = side // PATCH
        for y in range(0, tiling.shape[0], span):
            for x in range(0, tiling.shape[1], span):
                if tiling[y, x] > side:
                    continue
                nearby = (y > 0 and tiling[y - 1, x] < side) + (x > 0 and tiling[y, x - 1] < side)
                split = np.int64(tiling[y, x] < side)
                if range_coder.code_bit(coder, data, models, 3 * side + nearby, split):
                    _limit(tiling, y, x, span, side // 2)
        side //= 2


@inline
def _limit(tiling: Array, top: int, left: int, span: int, side: int) -> None:
    for y in range(top, top + span):
        for x in range(left, left + span):
            tiling[y, x] = min(tiling[y, x], side)
