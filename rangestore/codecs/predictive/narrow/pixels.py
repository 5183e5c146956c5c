"""A row of pixels into folded residuals, or back.

Pixels are counted from their tile's minimum, so a word holds a column of the two rows above, and
one instruction weighs both. Each row is written `DRIFT` columns left of the last, over what is no
longer needed, which keeps the work in the CPU's first cache.
"""

from __future__ import annotations

from typing import Any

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
from rangestore.codecs.predictive.narrow.work import DRIFT, MARGIN, SLOT, Predictors, Work
from rangestore.codecs.predictive.pixel import Lanes, fold_residual, unfold_residual
from rangestore.codecs.predictive.spans import HIGH, LOW, PRESENT, SPAN, SPANS
from rangestore.kernels import lanes
from rangestore.kernels.bitmap import TILE
from rangestore.kernels.compile import inline, kernel
from rangestore.kernels.lanes import WIDE_LANES as WIDE
from rangestore.kernels.lanes import load_wide, multiply_halves

# The taps in the low and high half of each word: the row itself, then columns -2 to 2 above.
_PAIRS = np.array(
    [[0, 4], *([TAPS.tolist().index([up, left]) for up in (1, 2)] for left in range(2, -3, -1))]
)
_HALF = 1 << WEIGHT_BITS - 1


@inline
def _set_weights(
    target: Array, slot: int, first: int, end: int, weights: Array, which: int
) -> None:
    for pair in range(len(_PAIRS)):
        low = weights[which, _PAIRS[pair, 0]] - (pair == 0) * (1 << WEIGHT_BITS)
        word = low & 0xFFFF | weights[which, _PAIRS[pair, 1]] << 16
        for lane in range(first, end):
            target[np.uint64(slot * SLOT + pair * WIDE + lane)] = word


@kernel
def _load_weights(target: Array, y: int, tiles: Array, model: Predictors) -> None:
    weights, _, choices, block_bits = model
    for slot in range(ZONES + 1 if y == 0 else 0):
        _set_weights(target, slot, y, y + WIDE, weights, slot if slot < ZONES else MIDDLE_ZONE)
    for lane in range(WIDE if choices.size else 0):
        top, left = (tiles[lane] >> 16) * TILE + y, (tiles[lane] & 0xFFFF) * TILE
        for column in range(SLOT_COUNT - ZONES):
            x = left + (column << SMALLEST_BLOCK_BITS)
            choice = choices[top >> block_bits, x >> block_bits]
            _set_weights(target, ZONES + column, lane, lane + 1, weights, ZONES + choice)


def _row_coder(decoding: bool) -> Any:
    @inline
    def code_pixels(work: Work, y: int, tiles: Array, base: Lanes, model: Predictors) -> None:
        """Row `y` of each lane's tile, in `work.line`."""
        pixels, weights, line, slots = work.pixels, work.weights, work.line, model[1][y]
        if y & ((1 << model[3]) - 1) == 0:
            _load_weights(weights, y, tiles, model)
        at = (MARGIN + DRIFT * (TILE - y)) * WIDE
        middle = (load_wide(work.spans, LOW) + load_wide(work.spans, HIGH)) >> 1
        own = west = load_wide(pixels, at) & 0xFFFF if y else middle
        for span in range(SPANS):
            low = load_wide(work.spans, LOW + span * WIDE)
            high = load_wide(work.spans, HIGH + span * WIDE)
            present = load_wide(work.spans, PRESENT + span * WIDE)
            for x in range(span * SPAN, (span + 1) * SPAN):
                slot, total = slots[x] * SLOT, base & 0 | _HALF
                for pair in range(1, len(_PAIRS)):
                    above = load_wide(pixels, at + (pair - 3) * WIDE)
                    total += multiply_halves(load_wide(weights, slot + pair * WIDE), above)
                total += multiply_halves(load_wide(weights, slot), own)
                guess, negate = west + (total >> WEIGHT_BITS), total & _HALF == 0
                guess = lanes.minimum(lanes.maximum(guess, low), high)
                if decoding:
                    west = unfold_residual(load_wide(line, x * WIDE), guess, negate)
                    lanes.store(line, x * WIDE, west + base)
                else:
                    given = load_wide(line, x * WIDE) - base
                    west = lanes.select(present & 1 << (x & SPAN - 1), given, guess)
                    lanes.store(line, x * WIDE, fold_residual(west, guess, negate))
                own = own << 16 | west
                lanes.store(pixels, at - DRIFT * WIDE, load_wide(pixels, at) << 16 | west)
                at += WIDE

    return code_pixels


fold_pixels, unfold_pixels = _row_coder(False), _row_coder(True)
