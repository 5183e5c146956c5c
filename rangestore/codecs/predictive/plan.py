"""What the kernels are given for a chunk, and which of them suits it."""

from __future__ import annotations

from typing import Any

import numpy as np

from rangestore.arrays import Array
from rangestore.codecs.cells import Cells
from rangestore.codecs.predictive.layout import NEAR_TAPS, PLAIN_SLOTS, WEIGHT_SLOTS
from rangestore.codecs.predictive.model import Model
from rangestore.codecs.predictive.narrow import LAST_CONTEXT, SPAN_LIMIT, VALUE_LIMIT, WEIGHT_LIMIT
from rangestore.entropy.tables import DecodeTables, are_short
from rangestore.kernels.bitmap import TILE
from rangestore.kernels.bits import int64
from rangestore.kernels.compile import brief_kernel
from rangestore.kernels.lanes import WIDE_LANES


class Plan:
    def __init__(
        self, present: Array, cells: Cells | None, model: Model, tables: DecodeTables | None = None
    ) -> None:
        """A decoder gives its `tables`."""
        self.present, self.first_context = present, model.first_context
        size = 16 if cells is None else cells.size
        grid = len(present) // size, present.shape[1] * TILE // (2 * size)
        low, high = np.zeros((2, *grid), np.int32)
        spans = np.full(present.size // TILE, 1 << 32)
        if cells is not None:
            _bound_cells(cells.minimum, cells.maximum, size, low, high, spans)
        widest = spans.max(initial=0)
        self.level = spans == 0
        """For each tile, whether all of it has one value, so that it needs no pass."""
        self.geometry = present.view(np.int32), low, high, size.bit_length() - 1
        small = widest < SPAN_LIMIT and np.abs(model.weights).max() < WEIGHT_LIMIT
        self.narrow = bool(small) and model.taps == NEAR_TAPS and not model.floats
        if self.narrow and tables is not None:
            last_context = model.first_context + tables.contexts - 1
            self.narrow = last_context <= LAST_CONTEXT and are_short(tables)
        slots = WEIGHT_SLOTS[model.taps] if model.choices.size else PLAIN_SLOTS
        self.model: tuple[Any, ...] = model.weights, slots, model.choices, model.block_bits
        if not self.narrow:
            self.model += cells is not None, model.taps != NEAR_TAPS, model.floats

    def lanes_of(self, tiles: Array) -> tuple[Array, Array]:
        """The tiles, with the last repeated to fill the lanes, as numbers and as places."""
        count = len(tiles) + -len(tiles) % WIDE_LANES
        filled, places = np.empty((2, count), np.int32)
        _fill_lanes(tiles, self.geometry[0].shape[1] // 2, filled, places)
        return filled, places


@brief_kernel
def _fill_lanes(tiles: Array, across: int, filled: Array, places: Array) -> None:
    for lane in range(len(filled)):
        tile = tiles[min(lane, len(tiles) - 1)]
        filled[lane], places[lane] = tile, tile // across << 16 | tile % across


@brief_kernel
def _bound_cells(
    minimum: Array, maximum: Array, size: int, low: Array, high: Array, spans: Array
) -> None:
    """Fill in ranges for whole tiles, an empty cell getting its tile's, and each tile's span.

    A tile whose predictions may wrap spans every integer.
    """
    down, across, tile = TILE // size, TILE // (2 * size), 0
    for top in range(0, len(low), down):
        for left in range(0, low.shape[1], across):
            least, most, found = 0, 0, False
            for turn in range(2):
                for row in range(top, top + down):
                    for col in range(left, left + across):
                        first, last = least, most
                        inside = row < len(minimum) and col < minimum.shape[1]
                        if inside and minimum[row, col] <= maximum[row, col]:
                            first = int64(np.int32(minimum[row, col]))
                            last = int64(np.int32(maximum[row, col]))
                            least = min(least, first) if found else first
                            most, found = max(most, last) if found else last, True
                        if turn:
                            low[row, col], high[row, col] = first, last
            may_wrap = least < most and max(-least, most) >= VALUE_LIMIT
            spans[tile], tile = 1 << 32 if may_wrap else most - least, tile + 1
