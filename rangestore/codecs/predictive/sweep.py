"""The pass over tiles, `WIDE` at a time, that turns pixels into residuals or back."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from rangestore.arrays import Array
from rangestore.codecs.predictive import pixel
from rangestore.codecs.predictive.model import (
    ALL_TAPS,
    MIDDLE_ZONE,
    SLOT_COUNT,
    SMALLEST_BLOCK_BITS,
    ZONES,
)
from rangestore.codecs.predictive.passes import (
    HIGH,
    LOW,
    PRESENT,
    SPAN,
    SPAN_WORDS,
    SPANS,
    Geometry,
    deepest,
    fill_lanes,
    load_spans,
    reload_mask,
    stream_starts,
)
from rangestore.codecs.predictive.pixel import ORIGIN, PLANE, ROW
from rangestore.codecs.predictive.sinks import (
    Match,
    Sink,
    add_hits,
    drain,
    match_row,
    pair_columns,
    transpose_row,
)
from rangestore.entropy.tans import SKIP, read_lanes, reload_lanes, start_lanes
from rangestore.kernels import lanes
from rangestore.kernels.bitmap import TILE
from rangestore.kernels.compile import inline, kernel
from rangestore.kernels.lanes import WIDE_LANES as WIDE
from rangestore.kernels.lanes import load_wide
from rangestore.kernels.scratch import aligned, per_thread

# A slot holds one predictor for each lane, as [tap][lane].
_SLOT = ALL_TAPS * WIDE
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
    places: Array


@per_thread
def work_arrays() -> Work:
    sizes = PLANE, PLANE, SLOT_COUNT * _SLOT, SPAN_WORDS, TILE * WIDE, TILE * WIDE, WIDE * _AREA
    pixels, residuals, *rest = map(aligned, (*sizes, WIDE))
    return Work(pixels, residuals.view(np.float32), *rest)


@inline
def _set_weights(work: Work, slot: int, lane: int, weights: Array, predictor: int) -> None:
    for tap in range(ALL_TAPS):
        work.weights[np.uint64(slot * _SLOT + tap * WIDE + lane)] = weights[predictor, tap]


@inline
def _start_sweep(work: Work, weights: Array) -> None:
    """Give every lane the zones' weights. `x & 0 | weight` is a splat of the wide kind."""
    for slot in range(SLOT_COUNT):
        for tap in range(ALL_TAPS):
            weight = weights[slot if slot < ZONES else MIDDLE_ZONE, tap]
            lanes.store(
                work.weights, slot * _SLOT + tap * WIDE, load_wide(work.line, 0) & 0 | weight
            )


@inline
def _load_choices(work: Work, y: int, weights: Array, choices: Array, block_bits: int) -> None:
    """At the first row of a block, load the predictor that each lane chose for each 8 columns."""
    if choices.size == 0 or y & ((1 << block_bits) - 1):
        return
    for lane in range(WIDE):
        top, left = (work.places[lane] >> 16) * TILE, (work.places[lane] & 0xFFFF) * TILE
        for column in range(SLOT_COUNT - ZONES):
            x = left + (column << SMALLEST_BLOCK_BITS)
            choice = choices[(top + y) >> block_bits, x >> block_bits]
            _set_weights(work, ZONES + column, lane, weights, ZONES + choice)


@inline
def _span(work: Work, span: int, predicted: bool) -> tuple[pixel.Lanes, ...]:
    """A span's range, which lanes have one, and its coded pixels. A flat cell has none."""
    low = load_wide(work.spans, LOW + span * WIDE)
    high = load_wide(work.spans, HIGH + span * WIDE)
    varied = low != high if predicted else low | -1
    return low, high, varied, load_wide(work.spans, PRESENT + span * WIDE) & varied


@inline
def _first_prediction(work: Work) -> pixel.Lanes:
    """The middle of the first cell's range. The shift is unsigned, as the span may need 32 bits."""
    low = load_wide(work.spans, LOW)
    return low + lanes.unsigned_shift(load_wide(work.spans, HIGH) - low, 1)


@kernel
def find_residuals(
    values: Array,
    tiles: Array,
    geometry: Geometry,
    model: tuple[Array, Array, Array, int, bool, bool, bool],
    work: Work,
    numbers: Array,
    contexts: Array,
) -> None:
    """Folded residuals and their contexts, [tile, row, column]."""
    weights, slots, choices, block_bits, predicted, extended, floats = model
    pixels, sizes, line = work.pixels, work.sizes, work.line
    _start_sweep(work, weights)
    for first in range(0, len(tiles), WIDE):
        tile = fill_lanes(work.places, tiles, first, geometry)
        for lane in range(WIDE):
            top, left = (work.places[lane] >> 16) * TILE, (work.places[lane] & 0xFFFF) * TILE
            for at in range(0, _AREA, WIDE):
                source = (top + at // TILE) * values.shape[1] + left + at % TILE
                lanes.store(work.tiles, lane * _AREA + at, load_wide(values, source))
        for y in range(TILE):
            for half in range(0, WIDE, lanes.LANES):
                for x in range(0, TILE, lanes.LANES):
                    at = half * _AREA + y * TILE + x
                    lanes.transpose(work.tiles, at, _AREA, line, x * WIDE + half, WIDE)
            load_spans(work.spans, geometry, tile, 0, y)
            _load_choices(work, y, weights, choices, block_bits)
            pixel.start_row(pixels, sizes, y, _first_prediction(work), floats)
            for span in range(SPANS):
                low, high, varied, coded = _span(work, span, predicted)
                for x in range(span * SPAN, (span + 1) * SPAN):
                    at, slot = ORIGIN + y * ROW + x * WIDE, slots[y, x] * _SLOT
                    prediction, negate, context = pixel.prediction_and_context(
                        pixels, sizes, at, work.weights, slot, low, high, extended, floats
                    )
                    # Spread the lowest bit into a mask, and move on to the next pixel's.
                    active, coded = coded << 31 >> 31, coded >> 1
                    # A pixel that is not coded takes its prediction, as it will in the decoder.
                    value = lanes.select(active, load_wide(line, x * WIDE), prediction)
                    number = pixel.fold_residual(value, prediction, negate)
                    pixel.remember(
                        pixels, sizes, at, value, prediction, number, varied ^ active, floats
                    )
                    lanes.store(line, x * WIDE, number)
                    lanes.store(work.contexts, x * WIDE, lanes.select(active, context, SKIP))
            transpose_row(line, numbers, first * _AREA + y * TILE, np.int64(_AREA))
            transpose_row(work.contexts, work.tiles, y * TILE, np.int64(_AREA))
        for at in range(WIDE * _AREA):
            contexts[np.uint64(first * _AREA + at)] = work.tiles[at]


@inline
def _decode_row(work: Work, y: int, body: Array, model: Any, coding: Any, reader: Any) -> Any:
    """Into `work.line`. What chooses a table is the same in all lanes, or a number for each."""
    _, slots, _, _, predicted, extended, floats = model
    entries, state_bits, first_context, last_table, reload_mask, first_entry = coding
    pixels, sizes, line = work.pixels, work.sizes, work.line
    pixel.start_row(pixels, sizes, y, _first_prediction(work), floats)
    for span in range(SPANS):
        low, high, varied, coded = _span(work, span, predicted)
        for x in range(span * SPAN, (span + 1) * SPAN):
            if x & reload_mask == 0:
                reader = reload_lanes(body, reader)
            at, slot = ORIGIN + y * ROW + x * WIDE, slots[y, x] * _SLOT
            prediction, negate, context = pixel.prediction_and_context(
                pixels, sizes, at, work.weights, slot, low, high, extended, floats
            )
            active, coded = coded << 31 >> 31, coded >> 1
            table = lanes.minimum(lanes.maximum(context - first_context, 0), last_table)
            table = (table << state_bits) + first_entry
            number, reader = read_lanes(body, entries, table, active, reader)
            value = pixel.unfold_residual(number, prediction, negate)
            pixel.remember(pixels, sizes, at, value, prediction, number, varied ^ active, floats)
            lanes.store(line, x * WIDE, value)
    return reader


@kernel
def decode_tiles(
    body: Array,
    starts: Array,
    tiles: Array,
    geometry: Geometry,
    model: tuple[Array, Array, Array, int, bool, bool, bool],
    coding: tuple[Array, int, int, int],
    work: Work,
    depths: Array,
    sink: Sink | None,
    match: Match | None,
) -> None:
    """The inverse of `find_residuals`, from each tile's stream."""
    weights, _, choices, block_bits, _, _, _ = model
    (entries, state_bits, first_context, last_table), line = coding, work.line
    _start_sweep(work, weights)
    for first in range(0, len(tiles), WIDE):
        tile = fill_lanes(work.places, tiles, first, geometry)
        reader = start_lanes(body, stream_starts(starts, geometry, tile), state_bits)
        reloads = reload_mask(starts, tiles[first : first + WIDE])
        tables = entries, state_bits, first_context, last_table, reloads, 0
        wanted = work.places[: len(tiles) - first]
        for y in range(deepest(depths[first : first + WIDE])):
            load_spans(work.spans, geometry, tile, 0, y)
            _load_choices(work, y, weights, choices, block_bits)
            reader = _decode_row(work, y, body, model, tables, reader)
            if sink is not None:
                pair_columns(line, sink)
                drain(line, work.contexts, first, y, wanted, sink)
            if match is not None:
                match_row(line, work.contexts, match)
                add_hits(work.contexts, y, wanted, match)


@kernel
def decode_stack(
    body: Array,
    starts: Array,
    tiles: Array,
    geometry: Geometry,
    model: tuple[Array, Array, Array, int, bool, bool, bool],
    entries: Array,
    own: tuple[Array, ...],
    work: Work,
    out: Array,
) -> None:
    """As `decode_tiles`, for whole tiles whose weights and tables lie where `own` says."""
    weights, _, choices, block_bits, _, _, _ = model
    first_weight, first_entry, state_bits, first_context, last_table = own
    for first in range(0, len(tiles), WIDE):
        tile = fill_lanes(work.places, tiles, first, geometry)
        for lane in range(WIDE):
            for slot in range(ZONES + 1):
                zone = slot if slot < ZONES else MIDDLE_ZONE
                _set_weights(work, slot, lane, weights, first_weight[first + lane] + zone)
        bits, last = load_wide(state_bits, first), load_wide(last_table, first)
        context, entry = load_wide(first_context, first), load_wide(first_entry, first)
        tables = entries, bits, context, last, 1, entry
        reader = start_lanes(body, stream_starts(starts, geometry, tile), bits)
        for y in range(TILE):
            load_spans(work.spans, geometry, tile, 0, y)
            _load_choices(work, y, weights, choices, block_bits)
            reader = _decode_row(work, y, body, model, tables, reader)
            transpose_row(work.line, out, first * _AREA + y * TILE, np.int64(_AREA))
