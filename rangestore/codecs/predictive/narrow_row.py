"""The same arithmetic as `pixel`, faster, for twelve taps on tiles that span under 2**14.

Pixels are counted from their tile's minimum, so a word holds a column of the two rows above, and
one instruction weighs both. So it is with residual sizes. Each row is written `_DRIFT` columns left
of the last, over what is no longer needed, which keeps the work in the CPU's first cache.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from rangestore.arrays import Array
from rangestore.codecs.predictive.layout import (
    MIDDLE_ZONE,
    SLOT_COUNT,
    SMALLEST_BLOCK_BITS,
    TAPS,
    WEIGHT_BITS,
    ZONES,
)
from rangestore.codecs.predictive.pixel import Lanes, fold_residual, unfold_residual
from rangestore.entropy.tans import SKIP
from rangestore.entropy.tans_lanes import read_lanes, reload_lanes
from rangestore.kernels import lanes
from rangestore.kernels.bitmap import TILE
from rangestore.kernels.compile import inline, kernel
from rangestore.kernels.lanes import WIDE_LANES as WIDE
from rangestore.kernels.lanes import load_wide, multiply_halves
from rangestore.kernels.scratch import thread_arrays

SPAN_LIMIT, WEIGHT_LIMIT = 1 << 14, 30_000
_DRIFT = 3
_FIRST_CONTEXT = 256
_LINE = TILE * WIDE
_ROWS = (TILE * _DRIFT + TILE + 5) * WIDE
# The taps in the low and high half of each word: the row itself, then columns -2 to 2 above.
_PAIRS = np.array(
    [[0, 4], *([TAPS.tolist().index([up, left]) for up in (1, 2)] for left in range(2, -3, -1))]
)
_SLOT = len(_PAIRS) * WIDE
_HALF = 1 << WEIGHT_BITS - 1
# Passed as data, since LLVM takes a multiplication by constants apart.
_SIZE_WEIGHTS = np.array([4 | 2 << 16, 2 | 1 << 16, 1, 12 | 8 << 16], np.int32).repeat(WIDE)
Geometry = tuple[Array, Array, Array, int]
Predictors = tuple[Array, Array, Array, int]


class Work(NamedTuple):
    pixels: Array
    sizes: Array
    weights: Array
    line: Array
    contexts: Array
    rows: Array
    ranges: Array
    size_weights: Array


def work_arrays() -> Work:
    return Work(
        *thread_arrays((_ROWS, _ROWS, SLOT_COUNT * _SLOT, *[_LINE] * 3, 4 * WIDE)), _SIZE_WEIGHTS
    )


@inline
def _set_weights(work: Work, slot: int, first: int, end: int, weights: Array, which: int) -> None:
    for pair in range(len(_PAIRS)):
        low = weights[which, _PAIRS[pair, 0]] - (pair == 0) * (1 << WEIGHT_BITS)
        word = low & 0xFFFF | weights[which, _PAIRS[pair, 1]] << 16
        for lane in range(first, end):
            work.weights[np.uint64(slot * _SLOT + pair * WIDE + lane)] = word


@kernel
def load_weights(work: Work, y: int, tiles: Array, model: Predictors) -> None:
    weights, _, choices, block_bits = model
    for slot in range(ZONES + 1 if y == 0 else 0):
        _set_weights(work, slot, y, y + WIDE, weights, slot if slot < ZONES else MIDDLE_ZONE)
    for lane in range(WIDE if choices.size else 0):
        top, left = (tiles[lane] >> 16) * TILE + y, (tiles[lane] & 0xFFFF) * TILE
        for column in range(SLOT_COUNT - ZONES):
            x = left + (column << SMALLEST_BLOCK_BITS)
            choice = choices[top >> block_bits, x >> block_bits]
            _set_weights(work, ZONES + column, lane, lane + 1, weights, ZONES + choice)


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
def _load_ranges(work: Work, geometry: Geometry, tile: Lanes, base: Lanes, y: int) -> None:
    """For each span of 16 columns, the low and high end in one word."""
    for span in range(TILE // 16):
        cell = _cell(geometry, tile, y, span * 16)
        low, high = lanes.gather(geometry[1], cell) - base, lanes.gather(geometry[2], cell) - base
        lanes.store(work.ranges, span * WIDE, low | high << 16)


@inline
def _guess(work: Work, at: int, slot: int, west: Lanes, own: Lanes) -> tuple[Lanes, Lanes]:
    total = multiply_halves(
        load_wide(work.weights, slot + WIDE), load_wide(work.pixels, at - 2 * WIDE)
    )
    total += _HALF
    for pair in range(2, len(_PAIRS)):
        above = load_wide(work.pixels, at + (pair - 3) * WIDE)
        total += multiply_halves(load_wide(work.weights, slot + pair * WIDE), above)
    total += multiply_halves(load_wide(work.weights, slot), own)
    return west + (total >> WEIGHT_BITS), total & _HALF == 0


@inline
def _context(work: Work, at: int, y: int, own: Lanes) -> Lanes:
    """Counted from `_FIRST_CONTEXT`. The sum is twice that of `pixel.nearby_size`, plus 2."""
    sizes, weights = work.sizes, work.size_weights
    total = multiply_halves(load_wide(sizes, at), load_wide(weights, 0)) + 2
    for side in range(WIDE, 3 * WIDE, WIDE):
        total += multiply_halves(load_wide(sizes, at - side), load_wide(weights, side))
        total += multiply_halves(load_wide(sizes, at + side), load_wide(weights, side))
    total += multiply_halves(own, load_wide(weights, 0 if y else 3 * WIDE))
    return lanes.bits_of_float(lanes.to_float(total)) >> 22


@inline
def _start_row(work: Work, y: int, middle: Lanes) -> tuple[int, Lanes, Lanes]:
    """Fill the margins. Gives where the rows above start, and the pixel and size to the left."""
    at = (2 + _DRIFT * (TILE - y)) * WIDE
    for x in range(at, at + _LINE if y < 2 else 0, WIDE):
        size = load_wide(work.sizes, x)
        lanes.store(work.sizes, x, (size | size << 16) & -y)
    first, last = load_wide(work.sizes, at), load_wide(work.sizes, at + _LINE - WIDE)
    for margin in range(2):
        lanes.store(work.sizes, at - (margin + 1) * WIDE, first)
        lanes.store(work.sizes, at + _LINE + margin * WIDE, last)
    return at, load_wide(work.pixels, at) & 0xFFFF if y else middle, first & 0xFFFF


def _row_coder(decoding: bool) -> Any:
    @inline
    def code_row(
        work: Work,
        y: int,
        tile: Lanes,
        base: Lanes,
        geometry: Geometry,
        model: Predictors,
        stream: Any,
        reader: Any,
    ) -> Any:
        """One row of each lane's tile, from `work.line` or into it."""
        present, slots = geometry[0], model[1]
        if y & ((1 << geometry[3]) - 1) == 0:
            _load_ranges(work, geometry, tile, base, y)
        ends = load_wide(work.ranges, 0)
        at, west, size = _start_row(work, y, ((ends & 0xFFFF) + (ends >> 16)) >> 1)
        own_pixels, own_sizes = west, size | size << 16
        word = ((tile >> 16) * TILE + y) * present.shape[1] + 2 * (tile & 0xFFFF)
        bits = word
        for span in range(TILE // 16):
            ends = load_wide(work.ranges, span * WIDE)
            low, high = ends & 0xFFFF, ends >> 16
            bits = bits >> 16 if span & 1 else lanes.gather(present, word + (span >> 1))
            coded, skipped = bits & (low != high), (bits ^ -1) & (low != high)
            for x in range(span * 16, span * 16 + 16):
                bit = 1 << (x & 15)
                guess, negate = _guess(work, at, slots[y, x] * _SLOT, west, own_pixels)
                guess = lanes.minimum(lanes.maximum(guess, low), high)
                context = _context(work, at, y, own_sizes)
                if decoding:
                    body, (entries, state_bits, first_context, last_table, reload_mask) = stream
                    if x & reload_mask == 0:
                        reader = reload_lanes(body, reader)
                    first = first_context + _FIRST_CONTEXT
                    table = lanes.minimum(lanes.maximum(context - first, 0), last_table)
                    number, reader = read_lanes(
                        body, entries, table << state_bits, coded & bit, reader
                    )
                    west = unfold_residual(number, guess, negate)
                    lanes.store(work.line, x * WIDE, west + base)
                else:
                    west = lanes.select(coded & bit, load_wide(work.line, x * WIDE) - base, guess)
                    number, context = fold_residual(west, guess, negate), context - _FIRST_CONTEXT
                    lanes.store(work.line, x * WIDE, number)
                    lanes.store(work.contexts, x * WIDE, lanes.select(coded & bit, context, SKIP))
                above = load_wide(work.sizes, at)
                size = lanes.select(skipped & bit, lanes.maximum(size, above & 0xFFFF), number)
                own_pixels, own_sizes = own_pixels << 16 | west, own_sizes << 16 | size
                lanes.store(work.sizes, at - _DRIFT * WIDE, above << 16 | size)
                lanes.store(
                    work.pixels, at - _DRIFT * WIDE, load_wide(work.pixels, at) << 16 | west
                )
                at += WIDE
        return reader

    return code_row


encode_row, decode_row = _row_coder(False), _row_coder(True)
