"""From pixels to their residuals and contexts."""

from __future__ import annotations

import numpy as np

from rangestore.arrays import Array
from rangestore.codecs.predictive.narrow.work import (
    CODED,
    FIRST_CONTEXT,
    LEFT,
    ROW_LENGTH,
    Predictors,
    Scratch,
    Work,
    beside,
    carry_size,
    context_at,
    is_among,
    keep_pixel,
    predict,
    start_row,
    start_span,
    weigh_sizes,
    work_of,
)
from rangestore.codecs.predictive.passes import (
    SPAN,
    SPANS,
    Geometry,
    fill_lanes,
    load_spans,
    tile_minimum,
)
from rangestore.codecs.predictive.pixel import fold_residual
from rangestore.codecs.predictive.sinks import transpose_row
from rangestore.entropy.tans import SKIP
from rangestore.kernels import lanes
from rangestore.kernels.bitmap import TILE
from rangestore.kernels.compile import inline, kernel
from rangestore.kernels.lanes import LANES, interleave, pack, store
from rangestore.kernels.lanes import WIDE_LANES as WIDE
from rangestore.kernels.lanes import load_wide as load

_AREA = TILE * TILE


@kernel
def find_residuals(
    values: Array,
    tiles: Array,
    geometry: Geometry,
    model: Predictors,
    scratch: Scratch,
    numbers: Array,
    contexts: Array,
) -> None:
    """As `sweep.find_residuals`."""
    work = work_of(scratch)
    for first in range(0, len(tiles), WIDE):
        tile = fill_lanes(work.tiles, tiles, first, geometry)
        base = tile_minimum(geometry, tile)
        for y in range(TILE):
            # Copy row y of each tile, and transpose the rows so that each tile is a lane.
            for lane in range(WIDE):
                top, left = (work.tiles[lane] >> 16) * TILE, (work.tiles[lane] & 0xFFFF) * TILE
                for x in range(0, TILE, WIDE):
                    row = load(values, (top + y) * values.shape[1] + left + x)
                    store(work.rows, lane * TILE + x, row)
            for half in range(0, WIDE, LANES):
                for x in range(0, TILE, LANES):
                    lanes.transpose(
                        work.rows, half * TILE + x, TILE, work.line, x * WIDE + half, WIDE
                    )
            for at in range(0, ROW_LENGTH, WIDE):
                store(work.line, at, load(work.line, at) - base)
            load_spans(work.spans, geometry, tile, base, y)
            start_row(work, y, model)
            _encode_row(work, y, model)
            transpose_row(work.line, numbers, first * _AREA + y * TILE, np.int64(_AREA))
            transpose_row(work.rows, work.line, np.int64(0), np.int64(TILE))
            for lane in range(WIDE):
                at = (first + lane) * _AREA + y * TILE
                for x in range(TILE):
                    contexts[np.uint64(at + x)] = work.line[np.uint64(lane * TILE + x)]


@inline
def _encode_row(work: Work, y: int, model: Predictors) -> None:
    """From the pixels in `work.line` to their folded residuals, with contexts in `work.rows`."""
    for half in range(0, WIDE, LANES):
        weigh_sizes(work.sizes[half:], work.older[half:], y)
    for span in range(SPANS):
        start_span(work, span)
        for at in range(span * SPAN * WIDE, (span + 1) * SPAN * WIDE, LANES):
            active = is_among(work, CODED, at)
            context = context_at(work, y, at, beside(work.sizes, at, -1)) - FIRST_CONTEXT
            store(work.rows, at, interleave(lanes.select(active, context, SKIP), 0))
            prediction, negate = predict(work, y, at, model)
            # A pixel that is not coded takes its prediction, as it will in the decoder.
            pixel = lanes.select(active, pack(lanes.load(work.line, at)), prediction)
            keep_pixel(work, y, at, pixel)
            number = fold_residual(pixel, prediction, negate)
            store(work.sizes, LEFT + at, carry_size(work, at, number))
            store(work.line, at, interleave(number, 0))
