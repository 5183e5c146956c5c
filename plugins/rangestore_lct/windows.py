"""The windows of a tiling as a table, and the store of their quantized levels.

Levels lie window after window. Two rows and columns of zeros come before each window's, so
that a context can look past its edge.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rangestore.plugin import Array, kernel
from rangestore_lct.tiling import PATCH, SMALLEST

GROUP, MARGIN = 4, 2
TOP, LEFT, SIDE, START, WEST, NORTH = range(6)
"""The columns of the table. The last two name a window's neighbours, or are -1."""


class Windows(NamedTuple):
    table: Array
    """In the raster order of their top left corners."""
    magnitudes: Array
    negative: Array
    """The signs, laid out as the magnitudes are."""
    sums: Array
    """The sum of the magnitudes of each group of 4 x 4 levels, laid out as in the plane."""


def empty_windows(tiling: Array) -> Windows:
    height, width = PATCH * tiling.shape[0], PATCH * tiling.shape[1]
    owners = np.empty((height // SMALLEST, width // SMALLEST), np.int64)
    table = np.empty((owners.size, NORTH + 1), np.int64)
    count, size = _list_windows(tiling, owners, table)
    sums = np.zeros((height // GROUP, width // GROUP), np.int32)
    return Windows(table[:count], np.zeros(size, np.uint32), np.zeros(size, np.uint8), sums)


@kernel
def _list_windows(tiling: Array, owners: Array, table: Array) -> tuple[int, int]:
    count = size = 0
    for y in range(owners.shape[0]):
        for x in range(owners.shape[1]):
            side = tiling[y * SMALLEST // PATCH, x * SMALLEST // PATCH]
            inside = side // SMALLEST - 1
            if (y | x) & inside:
                owners[y, x] = owners[y & ~inside, x & ~inside]
                continue
            window, stride = table[count], side + MARGIN
            window[TOP], window[LEFT], window[SIDE] = y * SMALLEST, x * SMALLEST, side
            window[START] = size + MARGIN * stride + MARGIN
            window[WEST] = owners[y, x - 1] if x else -1
            window[NORTH] = owners[y - 1, x] if y else -1
            owners[y, x] = count
            count, size = count + 1, size + stride * stride
    return count, size
