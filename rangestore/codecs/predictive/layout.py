"""The taps of the predictor, and which weights apply where in a tile."""

from __future__ import annotations

import numpy as np

from rangestore.arrays import Array
from rangestore.kernels.bitmap import TILE

# Rows up and columns left, nearest first.
TAPS = np.array(
    [
        *[(0, 1), (1, 0), (1, 1), (1, -1), (0, 2), (2, 0)],
        *[(1, 2), (2, 1), (2, -1), (1, -2), (2, 2), (2, -2)],
        *[(0, 3), (3, 0), (1, 3), (3, 1), (3, -1), (1, -3)],
        *[(2, 3), (3, 2), (3, -2), (2, -3), (3, 3), (3, -3)],
    ]
)
NEAR_TAPS, ALL_TAPS = 12, 24
REACH = 3
WEIGHT_BITS = 10
"""The weights of a predictor sum to 2**WEIGHT_BITS, which makes it preserve order."""

ZONES = 15
"""Rows 0, 1 and the rest, by columns 0, 1, the middle, 62 and 63. Each has its own weights."""
MIDDLE_ZONE = 12
SMALLEST_BLOCK_BITS = 3


def _zone_taps() -> Array:
    """For each zone, which near taps lie in the tile. The first pixel's is its cell's middle."""
    up, left = TAPS[:NEAR_TAPS].T
    places = [(y, x) for y in (0, 1, 2) for x in (0, 1, 2, TILE - 2, TILE - 1)]
    inside = np.array([(up <= y) & (x - left >= 0) & (x - left < TILE) for y, x in places])
    inside[0, 0] = True
    return inside


ZONE_TAPS = _zone_taps()


def _weight_slots(reach: int) -> Array:
    """For each pixel, its zone; or where all taps lie in the tile, ZONES + its column / 8."""
    y, x = np.mgrid[:TILE, :TILE]
    zones = 5 * np.minimum(y, 2) + np.minimum(x, 2) + np.maximum(x - (TILE - 3), 0)
    inner = (y >= reach) & (x >= reach) & (x < TILE - reach)
    return np.where(inner, ZONES + (x >> SMALLEST_BLOCK_BITS), zones).astype(np.uint8)


WEIGHT_SLOTS = {NEAR_TAPS: _weight_slots(2), ALL_TAPS: _weight_slots(3)}
PLAIN_SLOTS = np.minimum(WEIGHT_SLOTS[NEAR_TAPS], ZONES)
"""With no predictors by block, one slot serves all inner pixels and stays in the CPU's cache."""
SLOT_COUNT = ZONES + (TILE >> SMALLEST_BLOCK_BITS)
