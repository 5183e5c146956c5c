"""What each lane needs in a row of its tile: the cell ranges, and which pixels are present."""

from __future__ import annotations

from rangestore.arrays import Array
from rangestore.codecs.predictive.pixel import Lanes
from rangestore.kernels import lanes
from rangestore.kernels.bitmap import TILE
from rangestore.kernels.compile import inline
from rangestore.kernels.lanes import WIDE_LANES as WIDE

SPAN = 16
"""So many pixels of a row never cross a cell."""
SPANS = TILE // SPAN
LOW, HIGH, PRESENT, SPAN_WORDS = (part * SPANS * WIDE for part in range(4))
Geometry = tuple[Array, Array, Array, int]


@inline
def _cell(geometry: Geometry, tile: Lanes, y: int, x: int) -> Lanes:
    _, low, _, bits = geometry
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
    present, low, high, cell_bits = geometry
    for span in range(SPANS if y & ((1 << cell_bits) - 1) == 0 else 0):
        cell = _cell(geometry, tile, y, span * SPAN)
        lanes.store(spans, LOW + span * WIDE, lanes.gather(low, cell) - base)
        lanes.store(spans, HIGH + span * WIDE, lanes.gather(high, cell) - base)
    word = ((tile >> 16) * TILE + y) * present.shape[1] + 2 * (tile & 0xFFFF)
    for half in range(2):
        bits = lanes.gather(present, word + half)
        lanes.store(spans, PRESENT + 2 * half * WIDE, bits)
        lanes.store(spans, PRESENT + (2 * half + 1) * WIDE, bits >> SPAN)
