"""The cell ranges of a plane of integers: the chunk's index."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rangestore.arrays import Array, Shape, grid_shape
from rangestore.kernels.compile import kernel

CELL_SIZES = (8, 16)
_HIGHEST = np.iinfo(np.int64).max


class Sides(NamedTuple):
    """Which block of each cell holds its extremes: 0 for the even columns, 1 for the odd."""

    max_flag: Array
    """int8, on the cell grid."""
    min_flag: Array
    delta: Array
    """int64, and not negative. It is stored only where the two flags are equal."""


class Cells(NamedTuple):
    """The least and greatest decoded integer among the valid pixels of each cell, as int64.

    A cell is `size` rows by `2 * size` columns. With no valid pixel, its minimum is 1 and its
    maximum 0.
    """

    size: int
    minimum: Array
    maximum: Array
    sides: Sides | None = None


def cell_grid(shape: Shape, size: int) -> Shape:
    return grid_shape(shape, (size, 2 * size))


def measure_cells(values: Array, present: Array, size: int) -> Cells:
    """The ranges of the pixels that are set in the bitmap `present`."""
    grid = cell_grid((values.shape[0], values.shape[1]), size)
    minimum, maximum = np.full(grid, _HIGHEST), np.full(grid, ~_HIGHEST)
    _measure(values, present, size, minimum, maximum)
    empty = minimum > maximum
    minimum[empty], maximum[empty] = 1, 0
    return Cells(size, minimum, maximum)


@kernel
def _measure(values: Array, present: Array, size: int, minimum: Array, maximum: Array) -> None:
    width = 2 * size
    whole = (1 << width) - 1
    for row in range(len(values)):
        line, least, most = values[row], minimum[row // size], maximum[row // size]
        for cell in range(len(least)):
            left = cell * width
            bits = present[row, left >> 6] >> (left & 63) & whole
            if bits == 0xFFFF_FFFF:
                low = high = line[left]
                for x in range(32):
                    low = min(low, line[np.uint64(left + x)])
                    high = max(high, line[np.uint64(left + x)])
                least[cell], most[cell] = min(least[cell], low), max(most[cell], high)
            elif bits:
                for x in range(width):
                    if bits >> x & 1:
                        value = line[np.uint64(left + x)]
                        least[cell], most[cell] = min(least[cell], value), max(most[cell], value)
