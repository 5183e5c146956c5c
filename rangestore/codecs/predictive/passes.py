"""A pass codes `WIDE` tiles at once. This finds the cells, voids and stream of each lane."""

from __future__ import annotations

import numpy as np

from rangestore.arrays import Array
from rangestore.codecs.predictive.pixel import Lanes
from rangestore.kernels import lanes
from rangestore.kernels.bitmap import TILE
from rangestore.kernels.compile import inline
from rangestore.kernels.lanes import WIDE_LANES as WIDE
from rangestore.kernels.lanes import load_wide

SPAN = 16
"""So many pixels of a row never cross a cell."""
SPANS = TILE // SPAN
# Where the three parts of `spans` start, each [span][lane], and their total size.
LOW, HIGH, PRESENT, SPAN_WORDS = (part * SPANS * WIDE for part in range(4))
# The bitmap as int32, the cells' minima and maxima, log2 of a cell's height, and whether every bit
# of the bitmap is set.
Geometry = tuple[Array, Array, Array, int, bool]


@inline
def fill_lanes(places: Array, tiles: Array, first: int, geometry: Geometry) -> Lanes:
    """Give each lane a tile from `first` on, the last repeated, as `row << 16 | column`."""
    across = np.uint32(geometry[0].shape[1] // 2)
    for lane in range(WIDE):
        tile = np.uint32(tiles[min(first + lane, len(tiles) - 1)])
        places[lane] = tile // across << 16 | tile % across
    return load_wide(places, 0)


@inline
def stream_starts(starts: Array, geometry: Geometry, tile: Lanes) -> Lanes:
    return lanes.gather(starts, (tile >> 16) * (geometry[0].shape[1] // 2) + (tile & 0xFFFF))


@inline
def reload_mask(starts: Array, tiles: Array) -> int:
    """Of the columns after which a pass over these tiles reloads its streams.

    A reload holds 25 bits or more, so the busier the streams, the sooner the next is due.
    """
    length = 0
    for tile in tiles:
        length += starts[tile + 1] - starts[tile]
    rate = 8 * length / (TILE * TILE * len(tiles))
    return 7 if rate < 1.8 else 3 if rate < 5.2 else 1 if rate < 10 else 0


@inline
def deepest(depths: Array) -> int:
    """How many rows lanes must decode, as they all decode alike."""
    most = 0
    for depth in depths:
        most = max(most, depth)
    return most


@inline
def _cell(geometry: Geometry, tile: Lanes, y: int, x: int) -> Lanes:
    """The index of the cell over a pixel of each lane's tile, given as `row << 16 | column`."""
    _, low, _, bits, _ = geometry
    return (((tile >> 16) * TILE + y) >> bits) * low.shape[1] + (
        ((tile & 0xFFFF) * TILE + x) >> bits + 1
    )


@inline
def tile_minimum(geometry: Geometry, tile: Lanes) -> Lanes:
    least, size = tile & 0 | 0x7FFF_FFFF, 1 << geometry[3]
    for y in range(0, TILE, size):
        for x in range(0, TILE, 2 * size):
            least = lanes.minimum(least, lanes.gather(geometry[1], _cell(geometry, tile, y, x)))
    return least


@inline
def load_spans(spans: Array, geometry: Geometry, tile: Lanes, base: Lanes, y: int) -> None:
    """Each span's range, counted from `base`, and its present pixels."""
    present, low, high, cell_bits, is_full = geometry
    # The ranges change only at the first row of a cell.
    for span in range(SPANS if y & ((1 << cell_bits) - 1) == 0 else 0):
        cell = _cell(geometry, tile, y, span * SPAN)
        lanes.store(spans, LOW + span * WIDE, lanes.gather(low, cell) - base)
        lanes.store(spans, HIGH + span * WIDE, lanes.gather(high, cell) - base)
    word = ((tile >> 16) * TILE + y) * present.shape[1] + 2 * (tile & 0xFFFF)
    for half in range(0 if is_full and y else 2):
        bits = lanes.gather(present, word + half)
        lanes.store(spans, PRESENT + 2 * half * WIDE, bits)
        lanes.store(spans, PRESENT + (2 * half + 1) * WIDE, bits >> SPAN)
