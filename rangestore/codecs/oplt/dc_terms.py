"""The DC terms of section 3.1: how they become the index, and how they come back out of it.

Arrays of blocks are int64, [block, cell row, cell column]: block 0 is the left, of even columns.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rangestore.arrays import Array
from rangestore.codecs.cells import Cells, Sides
from rangestore.errors import DamageError

NO_PIXEL = 1 << 60
"""The minimum of a block with no valid pixel. Its maximum is the negative of this."""


class DcTerms(NamedTuple):
    """What stands in place of each block's DC coefficient: f1 in equations 7 and 9."""

    values: Array
    is_maximum: Array
    """Whether the block is a Max-OPLT. If not, it is a Min-OPLT."""


def terms_of_index(cells: Cells, mode: str) -> DcTerms:
    """In the threshold modes both parities of column get the cell's one term."""
    if mode != "left-right":
        extreme = cells.maximum if mode == "max" else cells.minimum
        return DcTerms(np.stack([extreme, extreme]), np.full((2, *extreme.shape), mode == "max"))
    if cells.sides is None:
        raise DamageError("its index lacks MAX_flag and MIN_flag")
    max_flag, min_flag, delta = cells.sides
    # Corollary 3.1. The paper's delta is the negative of ours.
    other = cells.minimum + np.where(max_flag == min_flag, delta, 0)
    is_maximum = np.stack([max_flag == 0, max_flag != 0])
    return DcTerms(np.where(is_maximum, cells.maximum, other), is_maximum)


def index_of_blocks(
    lows: Array, highs: Array, size: int, mode: str, limits: tuple[int, int], spacing: int
) -> tuple[Cells, Array]:
    """The index, from the extremes of the recovered blocks; and the blocks' DC terms.

    Terms are quantized to `spacing`, which moves their blocks. The index stays within `limits`, so
    the term of a block that overshoots them is not quite what the index says.
    """
    origin = limits[0]
    top = origin + (limits[1] - origin) // spacing * spacing

    def down(value: Array) -> Array:
        return value if spacing == 1 else origin + (value - origin) // spacing * spacing

    def up(value: Array) -> Array:
        return down(value + spacing - 1)

    def nearest(value: Array) -> Array:
        return down(value + spacing // 2)

    low, high, sides = lows.min(axis=0), highs.max(axis=0), None
    if mode == "left-right":
        # At a tie, the extremes go to different blocks, which saves delta.
        max_flag = (highs[1] > highs[0]) | (highs[1] == highs[0]) & (lows[0] < lows[1])
        own_low, other_low = np.where(max_flag, lows[::-1], lows)
        maximum = nearest(high)
        alone = other_low == NO_PIXEL
        own_low = up(own_low + maximum - high)
        other_low = np.where(alone, own_low, np.minimum(nearest(other_low), maximum))
        terms = np.where([~max_flag, max_flag], maximum, other_low)
        own_low, other_low = own_low.clip(origin, top), other_low.clip(origin, top)
        minimum = np.minimum(own_low, other_low)
        min_flag = max_flag ^ ((other_low == minimum) & ~alone)
        sides = Sides(max_flag.astype(np.int8), min_flag.astype(np.int8), other_low - minimum)
    else:
        term = nearest(high if mode == "max" else low)
        moved = term - (high if mode == "max" else low)
        minimum, maximum, terms = up(low + moved), down(high + moved), np.stack([term, term])
    minimum, maximum = minimum.clip(origin, top), maximum.clip(origin, top)
    empty = low > high
    minimum[empty], maximum[empty] = 1, 0
    if sides is not None:
        sides.delta[empty] = 0
    return Cells(size, minimum, maximum, sides), terms
