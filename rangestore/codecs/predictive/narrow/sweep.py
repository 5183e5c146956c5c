"""The fast pass over tiles, `WIDE_LANES` at a time."""

from __future__ import annotations

import numpy as np

from rangestore.arrays import Array
from rangestore.codecs.predictive.narrow.numbers import find_contexts, read_numbers
from rangestore.codecs.predictive.narrow.pixels import fold_pixels, unfold_pixels
from rangestore.codecs.predictive.narrow.work import Predictors, Work
from rangestore.codecs.predictive.sinks import Match, Sink, drain, match_row, transpose_row
from rangestore.codecs.predictive.spans import Geometry, load_spans, tile_minimum
from rangestore.entropy.tans_lanes import start_lanes
from rangestore.kernels import lanes
from rangestore.kernels.bitmap import TILE
from rangestore.kernels.compile import kernel
from rangestore.kernels.lanes import LANES, load_wide
from rangestore.kernels.lanes import WIDE_LANES as WIDE

_AREA = TILE * TILE


@kernel
def find_residuals(
    values: Array,
    tiles: Array,
    geometry: Geometry,
    model: Predictors,
    work: Work,
    numbers: Array,
    contexts: Array,
) -> None:
    for first in range(0, len(tiles), WIDE):
        tile = load_wide(tiles, first)
        base = tile_minimum(geometry, tile)
        for y in range(TILE):
            for lane in range(WIDE):
                top, left = (
                    (tiles[first + lane] >> 16) * TILE,
                    (tiles[first + lane] & 0xFFFF) * TILE,
                )
                for x in range(0, TILE, WIDE):
                    row = load_wide(values, (top + y) * values.shape[1] + left + x)
                    lanes.store(work.rows, lane * TILE + x, row)
            for half in range(0, WIDE, LANES):
                for x in range(0, TILE, LANES):
                    lanes.transpose(
                        work.rows, half * TILE + x, TILE, work.line, x * WIDE + half, WIDE
                    )
            load_spans(work.spans, geometry, tile, base, y)
            fold_pixels(work, y, tiles[first:], base, model)
            find_contexts(work, y, None, first)
            transpose_row(work.line, numbers, first * _AREA + y * TILE, np.int64(_AREA))
            transpose_row(work.contexts, work.rows, np.int64(0), np.int64(TILE))
            for lane in range(WIDE):
                at = (first + lane) * _AREA + y * TILE
                for x in range(TILE):
                    contexts[np.uint64(at + x)] = work.rows[np.uint64(lane * TILE + x)]


@kernel
def decode_tiles(
    body: Array,
    starts: Array,
    tiles: Array,
    geometry: Geometry,
    model: Predictors,
    coding: tuple[Array, int, int, int, int],
    work: Work,
    depths: Array,
    sink: Sink | None,
    match: Match | None,
) -> None:
    """`depths` falls, and gives the rows wanted of each tile that is not a mere filler."""
    for first in range(0, len(tiles), WIDE):
        tile, wanted = load_wide(tiles, first), tiles[first : min(first + WIDE, len(depths))]
        reader = start_lanes(body, load_wide(starts, first), coding[1])
        base = tile_minimum(geometry, tile)
        for y in range(depths[first]):
            load_spans(work.spans, geometry, tile, base, y)
            reader = read_numbers(work, y, (body, coding), reader)
            unfold_pixels(work, y, tiles[first:], base, model)
            if sink is not None:
                drain(work.line, work.rows, first, y, wanted, sink)
            if match is not None:
                match_row(work.line, work.rows, y, wanted, match)


@kernel
def drain_level_tiles(
    tiles: Array, geometry: Geometry, work: Work, depths: Array, sink: Sink
) -> None:
    """As `decode_tiles`, for tiles of one value each."""
    for first in range(0, len(tiles), WIDE):
        value = tile_minimum(geometry, load_wide(tiles, first))
        for y in range(depths[first]):
            for x in range(TILE):
                lanes.store(work.line, x * WIDE, value)
            drain(work.line, work.rows, first, y, tiles[first : len(depths)][:WIDE], sink)
