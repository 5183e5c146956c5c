"""The pass over tiles, `LANES` at a time, that turns pixels into residuals or back."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rangestore.arrays import Array
from rangestore.codecs.predictive import pixel
from rangestore.codecs.predictive.layout import (
    ALL_TAPS,
    MIDDLE_ZONE,
    SLOT_COUNT,
    SMALLEST_BLOCK_BITS,
    ZONES,
)
from rangestore.codecs.predictive.pixel import ORIGIN, PLANE, ROW
from rangestore.codecs.predictive.sinks import Match, Sink, drain, match_row, transpose_row
from rangestore.entropy.tans import SKIP
from rangestore.entropy.tans_lanes import read_lanes, reload_lanes, start_lanes
from rangestore.kernels import lanes
from rangestore.kernels.bitmap import TILE
from rangestore.kernels.compile import inline, kernel
from rangestore.kernels.lanes import WIDE_LANES as LANES
from rangestore.kernels.lanes import load_wide
from rangestore.kernels.scratch import thread_arrays

_SLOT = ALL_TAPS * LANES
_SPAN_BITS = 4
_SPANS = TILE >> _SPAN_BITS
# What each lane needs in a span of 16 pixels of a row, which never crosses a cell.
_LOW, _HIGH, _CODED, _SPAN_WORDS = (part * _SPANS * LANES for part in range(4))
_AREA = TILE * TILE


class Work(NamedTuple):
    """Scratch arrays."""

    pixels: Array
    sizes: Array
    weights: Array
    spans: Array
    line: Array
    contexts: Array
    tiles: Array


def work_arrays() -> Work:
    sizes = PLANE, PLANE, SLOT_COUNT * _SLOT, _SPAN_WORDS, TILE * LANES, TILE * LANES, LANES * _AREA
    pixels, residuals, *rest = thread_arrays(sizes)
    return Work(pixels, residuals.view(np.float32), *rest)


@inline
def _set_weights(work: Work, slot: int, lane: int, weights: Array, predictor: int) -> None:
    for tap in range(ALL_TAPS):
        work.weights[np.uint64(slot * _SLOT + tap * LANES + lane)] = weights[predictor, tap]


@inline
def _start_sweep(work: Work, weights: Array) -> None:
    for slot in range(SLOT_COUNT):
        for tap in range(ALL_TAPS):
            weight = weights[slot if slot < ZONES else MIDDLE_ZONE, tap]
            lanes.store(
                work.weights, slot * _SLOT + tap * LANES, load_wide(work.line, 0) & 0 | weight
            )


@inline
def _load_row(
    work: Work, y: int, tiles: Array, first: int, geometry: tuple[Array, Array, Array, int]
) -> None:
    """Gather each lane's cell ranges, and which of the row's pixels are coded."""
    present, low, high, cell_bits = geometry
    tile = load_wide(tiles, first)
    top, col = tile >> 16, tile & 0xFFFF
    if y & 7 == 0:
        cell_row = ((top * TILE + y) >> cell_bits) * low.shape[1]
        for span in range(_SPANS):
            cell = cell_row + ((col * TILE + (span << _SPAN_BITS)) >> cell_bits + 1)
            lanes.store(work.spans, _LOW + span * LANES, lanes.gather(low, cell))
            lanes.store(work.spans, _HIGH + span * LANES, lanes.gather(high, cell))
    word = (top * TILE + y) * present.shape[1] + 2 * col
    for half in range(2):
        bits = lanes.gather(present, word + half)
        lanes.store(work.spans, _CODED + 2 * half * LANES, bits)
        lanes.store(work.spans, _CODED + (2 * half + 1) * LANES, bits >> 16)


@inline
def _load_choices(
    work: Work, y: int, tiles: Array, first: int, weights: Array, choices: Array, block_bits: int
) -> None:
    if choices.size == 0 or y & ((1 << block_bits) - 1):
        return
    for lane in range(LANES):
        top, left = (tiles[first + lane] >> 16) * TILE, (tiles[first + lane] & 0xFFFF) * TILE
        for column in range(SLOT_COUNT - ZONES):
            x = left + (column << SMALLEST_BLOCK_BITS)
            choice = choices[(top + y) >> block_bits, x >> block_bits]
            _set_weights(work, ZONES + column, lane, weights, ZONES + choice)


@inline
def _span(work: Work, span: int, predicted: bool) -> tuple[pixel.Lanes, ...]:
    """A span's range, which lanes have one, and its coded pixels. A flat cell has none."""
    low = load_wide(work.spans, _LOW + span * LANES)
    high = load_wide(work.spans, _HIGH + span * LANES)
    varied = low != high if predicted else low | -1
    return low, high, varied, load_wide(work.spans, _CODED + span * LANES) & varied


@inline
def _first_guess(work: Work) -> pixel.Lanes:
    low = load_wide(work.spans, _LOW)
    return low + lanes.unsigned_shift(load_wide(work.spans, _HIGH) - low, 1)


@kernel
def find_residuals(
    values: Array,
    tiles: Array,
    geometry: tuple[Array, Array, Array, int],
    model: tuple[Array, Array, Array, int, bool, bool, bool],
    work: Work,
    numbers: Array,
    contexts: Array,
) -> None:
    """Folded residuals and their contexts, [tile, row, column]. Tiles are `row << 16 | column`."""
    weights, slots, choices, block_bits, predicted, rich, floats = model
    pixels, sizes, line = work.pixels, work.sizes, work.line
    _start_sweep(work, weights)
    for first in range(0, len(tiles), LANES):
        for lane in range(LANES):
            top, left = (tiles[first + lane] >> 16) * TILE, (tiles[first + lane] & 0xFFFF) * TILE
            for at in range(0, _AREA, LANES):
                source = (top + at // TILE) * values.shape[1] + left + at % TILE
                lanes.store(work.tiles, lane * _AREA + at, load_wide(values, source))
        for y in range(TILE):
            for half in range(0, LANES, lanes.LANES):
                for x in range(0, TILE, lanes.LANES):
                    at = half * _AREA + y * TILE + x
                    lanes.transpose(work.tiles, at, _AREA, line, x * LANES + half, LANES)
            _load_row(work, y, tiles, first, geometry)
            _load_choices(work, y, tiles, first, weights, choices, block_bits)
            pixel.start_row(pixels, sizes, y, _first_guess(work), floats)
            for span in range(_SPANS):
                low, high, varied, coded = _span(work, span, predicted)
                for x in range(span << _SPAN_BITS, (span + 1) << _SPAN_BITS):
                    at, slot = ORIGIN + y * ROW + x * LANES, slots[y, x] * _SLOT
                    guess, negate, context = pixel.guess_and_context(
                        pixels, sizes, at, work.weights, slot, low, high, rich, floats
                    )
                    active, coded = coded << 31 >> 31, coded >> 1
                    value = lanes.select(active, load_wide(line, x * LANES), guess)
                    number = pixel.fold_residual(value, guess, negate)
                    pixel.remember(pixels, sizes, at, value, guess, number, varied ^ active, floats)
                    lanes.store(line, x * LANES, number)
                    lanes.store(work.contexts, x * LANES, lanes.select(active, context, SKIP))
            transpose_row(line, numbers, first * _AREA + y * TILE, np.int64(_AREA))
            transpose_row(work.contexts, work.tiles, y * TILE, np.int64(_AREA))
        for at in range(LANES * _AREA):
            contexts[np.uint64(first * _AREA + at)] = work.tiles[at]


@kernel
def decode_tiles(
    body: Array,
    starts: Array,
    tiles: Array,
    geometry: tuple[Array, Array, Array, int],
    model: tuple[Array, Array, Array, int, bool, bool, bool],
    coding: tuple[Array, int, int, int, int],
    work: Work,
    depths: Array,
    sink: Sink | None,
    match: Match | None,
) -> None:
    """The inverse of `find_residuals`, from each tile's stream."""
    weights, slots, choices, block_bits, predicted, rich, floats = model
    entries, state_bits, first_context, last_table, reload_mask = coding
    pixels, sizes, line = work.pixels, work.sizes, work.line
    _start_sweep(work, weights)
    for first in range(0, len(tiles), LANES):
        reader = start_lanes(body, load_wide(starts, first), state_bits)
        wanted = tiles[first : min(first + LANES, len(depths))]
        for y in range(depths[first]):
            _load_row(work, y, tiles, first, geometry)
            _load_choices(work, y, tiles, first, weights, choices, block_bits)
            pixel.start_row(pixels, sizes, y, _first_guess(work), floats)
            for span in range(_SPANS):
                low, high, varied, coded = _span(work, span, predicted)
                for x in range(span << _SPAN_BITS, (span + 1) << _SPAN_BITS):
                    if x & reload_mask == 0:
                        reader = reload_lanes(body, reader)
                    at, slot = ORIGIN + y * ROW + x * LANES, slots[y, x] * _SLOT
                    guess, negate, context = pixel.guess_and_context(
                        pixels, sizes, at, work.weights, slot, low, high, rich, floats
                    )
                    active, coded = coded << 31 >> 31, coded >> 1
                    table = lanes.minimum(lanes.maximum(context - first_context, 0), last_table)
                    number, reader = read_lanes(body, entries, table << state_bits, active, reader)
                    value = pixel.unfold_residual(number, guess, negate)
                    pixel.remember(pixels, sizes, at, value, guess, number, varied ^ active, floats)
                    lanes.store(line, x * LANES, value)
            if sink is not None:
                drain(line, work.contexts, first, y, wanted, sink)
            if match is not None:
                match_row(line, work.contexts, y, wanted, match)
