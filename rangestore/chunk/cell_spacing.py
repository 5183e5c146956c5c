"""Cell ranges that are evenly spaced, as quantized DC terms are, are stored as their quotients."""

from __future__ import annotations

import numpy as np

from rangestore.codecs.cells import Cells
from rangestore.errors import DamageError

_LIMIT = 1 << 31
"""Only ranges within this of zero are divided, so that no product overflows."""


def divide_cells(cells: Cells) -> tuple[int, int, Cells]:
    """The spacing of the ranges and deltas, the ranges' remainder, and the quotients."""
    size, minimum, maximum, sides = cells
    occupied = minimum <= maximum
    ends = np.concatenate([minimum[occupied], maximum[occupied]])
    if not len(ends) or ends.min() < -_LIMIT or ends.max() >= _LIMIT:
        return 1, 0, cells
    gaps = ends - ends[0]
    if np.gcd.reduce(gaps[:: len(gaps) // 32 + 1]) == 1:
        return 1, 0, cells
    if sides is not None:
        stored = (minimum < maximum) & (sides.max_flag == sides.min_flag)
        gaps = np.concatenate([gaps, sides.delta[stored]])
    spacing = max(int(np.gcd.reduce(gaps)), 1)
    if sides is not None:
        sides = sides._replace(delta=sides.delta // spacing)
    minimum, maximum = np.where(occupied, minimum // spacing, 1), maximum // spacing
    return spacing, int(ends[0]) % spacing, Cells(size, minimum, maximum, sides)


def multiply_cells(spacing: int, remainder: int, cells: Cells) -> Cells:
    """Undo `divide_cells`."""
    if not 0 <= remainder < spacing <= 2 * _LIMIT:
        raise DamageError("its cell ranges have an impossible spacing")
    if spacing == 1 or not cells.minimum.size:
        return cells
    size, minimum, maximum, sides = cells
    if minimum.min() < -_LIMIT // spacing or maximum.max() > _LIMIT // spacing + 1:
        raise DamageError("its cell ranges are too large for their spacing")
    occupied = minimum <= maximum
    minimum = np.where(occupied, minimum * spacing + remainder, 1)
    maximum = np.where(occupied, maximum * spacing + remainder, 0)
    if sides is not None:
        sides = sides._replace(delta=sides.delta * spacing)
    return Cells(size, minimum, maximum, sides)
