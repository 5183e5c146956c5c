"""The fast pass over tiles, `WIDE_LANES` at a time. Decoded rows go straight to their use."""

from __future__ import annotations

import numpy as np

from rangestore.arrays import Array
from rangestore.codecs.predictive.narrow_row import (
    Geometry,
    Predictors,
    Work,
    decode_row,
    encode_row,
    load_weights,
    tile_minimum,
)
from rangestore.entropy.tans_lanes import start_lanes
from rangestore.kernels import lanes
from rangestore.kernels.bitmap import TILE
from rangestore.kernels.compile import inline, kernel
from rangestore.kernels.lanes import LANES, load_wide
from rangestore.kernels.lanes import WIDE_LANES as WIDE

_AREA = TILE * TILE
KEEP, PLACE, MATCH = range(3)
Sink = tuple[int, Array, Array, Array, Array, tuple[int, ...]]
"""What becomes of the rows; then int32 tiles, a uint16 plane, two bitmaps, and their numbers."""


@inline
def _transpose_row(line: Array, target: Array, at: int, stride: int) -> None:
    for half in range(0, WIDE, LANES):
        for x in range(0, TILE, LANES):
            lanes.transpose(line, x * WIDE + half, WIDE, target, at + half * stride + x, stride)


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
            if y & ((1 << model[3]) - 1) == 0:
                load_weights(work, y, tiles[first:], model)
            encode_row(work, y, tile, base, geometry, model, None, first)
            _transpose_row(work.line, numbers, first * _AREA + y * TILE, np.int64(_AREA))
            _transpose_row(work.contexts, work.rows, np.int64(0), np.int64(TILE))
            for lane in range(WIDE):
                at = (first + lane) * _AREA + y * TILE
                for x in range(TILE):
                    contexts[np.uint64(at + x)] = work.rows[np.uint64(lane * TILE + x)]


@inline
def _place_row(work: Work, y: int, tiles: Array, sink: Sink) -> None:
    """Two pixels to a word, which halves the transposing."""
    _, _, out, present, _, numbers = sink
    top, left, bottom, right, down, along, fill = numbers
    for x in range(0, TILE * WIDE, 2 * WIDE):
        pair = load_wide(work.line, x) & 0xFFFF | load_wide(work.line, x + WIDE) << 16
        lanes.store(work.line, x >> 1, pair)
    for half in range(0, WIDE, LANES):
        for x in range(0, TILE // 2, LANES):
            lanes.transpose(work.line, x * WIDE + half, WIDE, work.rows, half * WIDE + x, WIDE)
    for lane in range(len(tiles)):
        row, col = (tiles[lane] >> 16) * TILE + y, tiles[lane] & 0xFFFF
        if top <= row < bottom:
            word, start = present[row, col], col * TILE - left + along
            first, end = max(left - col * TILE, 0), min(right - col * TILE, TILE)
            if word == -1 and end - first == TILE:
                at = (row - top + down) * out.shape[1] + start
                lanes.store_halves(out, at, load_wide(work.rows, lane * WIDE))
                continue
            for x in range(first, end):
                value = work.rows[np.uint64(lane * WIDE + (x >> 1))] >> 16 * (x & 1)
                out[row - top + down, np.uint64(start + x)] = value if word >> x & 1 else fill


@inline
def _match_row(work: Work, y: int, tiles: Array, sink: Sink) -> None:
    _, _, _, pending, hits, numbers = sink
    for half in range(2):
        word = load_wide(work.line, 0) & 0
        for x in range(32):
            value = load_wide(work.line, (32 * half + x) * WIDE)
            word = lanes.select((value >= numbers[0]) & (value <= numbers[1]), word | 1 << x, word)
        lanes.store(work.rows, half * WIDE, word)
    for lane in range(len(tiles)):
        row, col = np.uint64((tiles[lane] >> 16) * TILE + y), np.uint64(tiles[lane] & 0xFFFF)
        bits = work.rows[lane] & 0xFFFF_FFFF | np.int64(work.rows[WIDE + lane]) << 32
        hits[row, col] |= bits & pending[row, col]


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
    sink: Sink,
) -> None:
    """`depths` falls, and gives the rows wanted of each tile that is not a mere filler."""
    for first in range(0, len(tiles), WIDE):
        tile, wanted = load_wide(tiles, first), tiles[first : min(first + WIDE, len(depths))]
        reader = start_lanes(body, load_wide(starts, first), coding[1])
        base = tile_minimum(geometry, tile)
        for y in range(depths[first]):
            if y & ((1 << model[3]) - 1) == 0:
                load_weights(work, y, tiles[first:], model)
            reader = decode_row(work, y, tile, base, geometry, model, (body, coding), reader)
            if sink[0] == PLACE:
                _place_row(work, y, wanted, sink)
            elif sink[0] == MATCH:
                _match_row(work, y, wanted, sink)
            else:
                _transpose_row(work.line, sink[1], first * _AREA + y * TILE, np.int64(_AREA))
