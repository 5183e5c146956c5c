"""The scratch arrays, and what encoder and decoder both work out at a pixel.

Pixels are worked on by halves of the lanes, which fit the registers. The place `at` of a half is
its column times `WIDE`, plus its first lane.
"""

from __future__ import annotations

from itertools import accumulate
from typing import NamedTuple

import numpy as np

from rangestore.arrays import Array
from rangestore.codecs.predictive.model import (
    MIDDLE_ZONE,
    NEAR_TAPS,
    SLOT_COUNT,
    SMALLEST_BLOCK_BITS,
    TAPS,
    WEIGHT_BITS,
    ZONES,
)
from rangestore.codecs.predictive.passes import HIGH, LOW, PRESENT, SPAN, SPAN_WORDS
from rangestore.codecs.predictive.pixel import HALF, Lanes
from rangestore.kernels import lanes
from rangestore.kernels.bitmap import TILE
from rangestore.kernels.compile import inline, kernel
from rangestore.kernels.lanes import LANES, interleave, multiply_halves, pack, saturating_add, store
from rangestore.kernels.lanes import WIDE_LANES as WIDE
from rangestore.kernels.lanes import load_wide as load
from rangestore.kernels.scratch import aligned, per_thread

SPAN_LIMIT = 1 << 14
# Taps reach `MARGIN` columns to each side. Each row of pixels is written `DRIFT` columns left of
# the last, just behind the leftmost tap, over what is no longer needed. That keeps the work in the
# CPU's first cache.
MARGIN, DRIFT = 2, 3
# A slot holds one predictor for each lane, as [pair of taps][lane].
SLOT = NEAR_TAPS // 2 * WIDE
# The weights, each pixel's slot, each block's choice of predictor, and log2 of a block's side.
Predictors = tuple[Array, Array, Array, int]


class Work(NamedTuple):
    """Scratch arrays, [column][lane] unless they say otherwise. The last five are uint16."""

    above: Array
    """The row above in the low half of a word, and the one above that in the high."""
    weights: Array
    line: Array
    """A row on its way in or out."""
    rows: Array
    """Room to transpose a row."""
    spans: Array
    streams: Array
    """[part][lane]: the parts of a `tans.Reader` but its state."""
    tiles: Array
    """[lane]: as `fill_lanes` gives them."""
    places: Array
    """[lane]: where the next entry lies in the tables. The low bits are the stream's state."""
    sizes: Array
    """What the rows above add to each context, and then the sizes of the row's residuals."""
    older: Array
    """The sizes of the row above."""
    pixels: Array
    span: Array
    """[part][lane]: a span's range, and a bit for each of its coded pixels and of its voids."""


_LOW, _HIGH, CODED, _VOIDS = range(0, 4 * WIDE, WIDE)
# At each place in a span, the bit of its column. Loading it is quicker than shifting and spreading.
_PIXEL_BITS = (1 << np.arange(SPAN, dtype=np.uint16)).repeat(WIDE)
COLUMN_SHIFT = WIDE.bit_length() - 1
# Where column 0 lies in an array with margins, and the size of a row without them and with them.
LEFT, ROW_LENGTH = MARGIN * WIDE, TILE * WIDE
_PADDED = ROW_LENGTH + 2 * LEFT
_ABOVE = (TILE * DRIFT + 1) * WIDE + _PADDED
# Where each array of `Work` starts in the words or in the shorts of a `Scratch`.
_WORDS = tuple(
    accumulate([0, _ABOVE, SLOT_COUNT * SLOT, ROW_LENGTH, ROW_LENGTH, SPAN_WORDS, 3 * WIDE, WIDE])
)
_SHORTS = tuple(accumulate([0, WIDE, _PADDED, _PADDED, _PADDED, 4 * WIDE]))
Scratch = tuple[Array, Array]


@per_thread
def work_arrays() -> Scratch:
    return aligned(_WORDS[-1]), aligned(_SHORTS[-1] // 2).view(np.uint16)


@inline
def work_of(scratch: Scratch) -> Work:
    """Cut up inside each kernel, so that all the arrays take two registers and few arguments."""
    (words, shorts), at, start = scratch, _WORDS, _SHORTS
    # This also tells LLVM that no slice is cut short, so that their places are constants.
    assert len(words) == at[7] and len(shorts) == start[5]
    return Work(
        words[: at[1]],
        words[at[1] : at[2]],
        words[at[2] : at[3]],
        words[at[3] : at[4]],
        words[at[4] : at[5]],
        words[at[5] : at[6]],
        words[at[6] :],
        shorts[: start[1]],
        shorts[start[1] : start[2]],
        shorts[start[2] : start[3]],
        shorts[start[3] : start[4]],
        shorts[start[4] :],
    )


# The top bits of the float 2.0, the least sum: its exponent 128, and one bit of fraction.
FIRST_CONTEXT = 256


@kernel
def weigh_sizes(sizes: Array, older: Array, y: int) -> None:
    """Twice what the rows above add to `pixel.nearby_size`, plus 2. The arrays start at a half."""
    # Row 0 has nothing above it: -y is 0 there, which clears what the last tiles left.
    for at in range(0, _PADDED if y < 2 else 0, WIDE):
        store(sizes, at, lanes.load(sizes, at) & -y)
    # The margins repeat the first and last column.
    first, last = lanes.load(sizes, LEFT), lanes.load(sizes, LEFT + ROW_LENGTH - WIDE)
    for at in range(0, LEFT, WIDE):
        store(sizes, at, first)
        store(older, at, first)
        store(sizes, LEFT + ROW_LENGTH + at, last)
    # Row 1 has only one row above it, which then counts as both.
    second = older if y > 1 else sizes
    left = middle = saturating_add(saturating_add(first, first), lanes.load(second, LEFT))
    # The weights are 1 2 4 2 1 in the row above, and 1 2 1 in the one above that. The middle three
    # columns are 1 2 1 times (2 * above + second), so each such sum is made once and slides through
    # `right`, `middle` and `left`.
    for at in range(LEFT, LEFT + ROW_LENGTH, WIDE):
        right = lanes.load(sizes, at + WIDE)
        right = saturating_add(saturating_add(right, right), lanes.load(second, at + WIDE))
        far = saturating_add(lanes.load(older, at - 2 * WIDE), lanes.load(sizes, at + 2 * WIDE))
        near = saturating_add(saturating_add(left, right), saturating_add(middle, middle))
        store(older, at, lanes.load(sizes, at))
        store(sizes, at, saturating_add(saturating_add(far, 2), near))
        left, middle = middle, right
    store(older, LEFT + ROW_LENGTH, last)


@inline
def beside(row: Array, at: int, columns: int) -> Lanes:
    """In a row with margins, so many columns to the right of a place."""
    return lanes.load(row, LEFT + at + columns * WIDE)


@inline
def context_at(work: Work, y: int, at: int, west: Lanes) -> Lanes:
    """Counted from `FIRST_CONTEXT`. The sum is twice that of `pixel.nearby_size`, plus 2."""
    above, earlier = beside(work.sizes, at, 0), beside(work.sizes, at, -2)
    # `own` is added twice, so the west sizes weigh 4 and 2; or in row 0, 12 and 8.
    own = saturating_add(saturating_add(west, west), earlier)
    if y == 0:
        own = saturating_add(saturating_add(own, own), saturating_add(own, earlier))
    total = interleave(saturating_add(saturating_add(own, above), own), 0)
    # A float's exponent and first bit of fraction count half octaves.
    return pack(lanes.bits_of_float(lanes.to_float(total)) >> 22)


@inline
def low_halves(words: Lanes) -> Lanes:
    """Their sign is spread first, or `pack` would clamp them."""
    return pack(words << 16 >> 16)


@inline
def start_span(work: Work, span: int) -> Lanes:
    """Fill `work.span`. Gives its coded pixels."""
    low = pack(load(work.spans, LOW + span * WIDE))
    high = pack(load(work.spans, HIGH + span * WIDE))
    coded = low_halves(load(work.spans, PRESENT + span * WIDE)) & (low != high)
    store(work.span, _LOW, low)
    store(work.span, _HIGH, high)
    store(work.span, CODED, coded)
    store(work.span, _VOIDS, coded ^ (low != high))
    return coded


@inline
def is_among(work: Work, part: int, at: int) -> Lanes:
    """Not zero where the pixel is one of `CODED`, or of `_VOIDS`."""
    return lanes.load(work.span, part + (at & LANES)) & lanes.load(
        _PIXEL_BITS, at & SPAN * WIDE - 1
    )


@inline
def carry_size(work: Work, at: int, number: Lanes) -> Lanes:
    """A void takes the larger of its neighbours' sizes, as in `pixel.remember`."""
    carried = lanes.maximum(beside(work.sizes, at, -1), beside(work.older, at, 0))
    return lanes.select(is_among(work, _VOIDS, at), carried, number)


# The taps in the low and high half of each word: the row itself, then columns -2 to 2 above.
_PAIRS = np.array(
    [[0, 4], *([TAPS.tolist().index([up, left]) for up in (1, 2)] for left in range(2, -3, -1))]
)


@inline
def _set_weights(
    target: Array, slot: int, first: int, end: int, weights: Array, which: int
) -> None:
    """Pack a predictor for the lanes from `first` to `end`, two int16 weights to a word."""
    for pair in range(len(_PAIRS)):
        word = weights[which, _PAIRS[pair, 0]] & 0xFFFF | weights[which, _PAIRS[pair, 1]] << 16
        for lane in range(first, end):
            target[np.uint64(slot * SLOT + pair * WIDE + lane)] = word


@kernel
def _load_weights(target: Array, y: int, tiles: Array, model: Predictors) -> None:
    """The zones' predictors at row 0, and those that each lane's blocks chose for these rows."""
    weights, _, choices, block_bits = model
    for slot in range(ZONES + 1 if y == 0 else 0):
        _set_weights(target, slot, y, y + WIDE, weights, slot if slot < ZONES else MIDDLE_ZONE)
    for lane in range(WIDE if choices.size else 0):
        top, left = (tiles[lane] >> 16) * TILE + y, (tiles[lane] & 0xFFFF) * TILE
        for column in range(SLOT_COUNT - ZONES):
            x = left + (column << SMALLEST_BLOCK_BITS)
            choice = choices[top >> block_bits, x >> block_bits]
            _set_weights(target, ZONES + column, lane, lane + 1, weights, ZONES + choice)


@inline
def start_row(work: Work, y: int, model: Predictors) -> None:
    if y & ((1 << model[3]) - 1) == 0:
        _load_weights(work.weights, y, work.tiles, model)
    middle = pack(load(work.spans, LOW) + load(work.spans, HIGH) >> 1)
    store(work.pixels, LEFT - WIDE, load(work.pixels, LEFT) if y else middle)


@inline
def predict(work: Work, y: int, at: int, model: Predictors) -> tuple[Lanes, Lanes]:
    """The prediction within the cell's range, and whether to negate its residual."""
    _, slots, _, _ = model
    half, above = at & LANES, (DRIFT * (TILE - y) - 1) * WIDE + at
    slot = slots[np.uint64(y), np.uint64(at >> COLUMN_SHIFT)] * SLOT + half
    own = interleave(beside(work.pixels, at, -1), beside(work.pixels, at, -2))
    # The sum starts at one half, so that the shift rounds. One multiply-add weighs two taps.
    total = own & 0 | HALF
    for pair in range(len(_PAIRS)):
        taps = lanes.load(work.above, above + pair * WIDE) if pair else own
        total += multiply_halves(taps, lanes.load(work.weights, slot + pair * WIDE))
    prediction = lanes.maximum(pack(total >> WEIGHT_BITS), lanes.load(work.span, _LOW + half))
    return lanes.minimum(prediction, lanes.load(work.span, _HIGH + half)), pack(total & HALF) == 0


@inline
def keep_pixel(work: Work, y: int, at: int, pixel: Lanes) -> None:
    above = (MARGIN + DRIFT * (TILE - y - 1)) * WIDE + at
    store(work.above, above, interleave(pixel, beside(work.pixels, at, 0)))
    store(work.pixels, LEFT + at, pixel)
