"""What becomes of a decoded row of each lane's tile, while it is still in the CPU's cache."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from rangestore.arrays import Array
from rangestore.codecs.predictive.passes import Geometry
from rangestore.codecs.predictive.pixel import Lanes
from rangestore.kernels import lanes
from rangestore.kernels.bitmap import TILE
from rangestore.kernels.compile import inline, kernel
from rangestore.kernels.intrinsics import prefetch
from rangestore.kernels.lanes import LANES, load_wide
from rangestore.kernels.lanes import WIDE_LANES as WIDE

# Keep whole tiles of int32, or write a window of the output as 16-bit integers or as floats.
KEEP, PLACE, SCALE = range(3)
_AREA = TILE * TILE
# Bit i in lane i. ANDed with 16 bits of a bitmap, it gives the mask of their pixels.
_LANE_BITS = 1 << np.arange(LANES, dtype=np.uint16)
_NO_BITMAP = np.zeros((0, 0), np.int64)


class Sink(NamedTuple):
    kind: int
    tiles: Array = np.zeros(0, np.int32)
    """To keep: [tile, row, column]."""
    halves: Array = np.zeros((0, 0), np.uint16)
    """To place: the plane that gets the low 16 bits."""
    floats: Array = np.zeros((0, 0), np.float32)
    """To scale: the plane that gets the values."""
    fill: Array = np.zeros(1, np.float32)
    wanted: Array = _NO_BITMAP
    numbers: tuple[int, ...] = (0,) * 7
    """The window, its place in the plane, and the fill of halves."""
    scaling: tuple[float, ...] = (0.0,) * 5
    """Origin, step, divisor, and the two ends to clamp to."""


class Match(NamedTuple):
    """A query's sink. It is apart from the others so that a query need not compile them."""

    first: int
    last: int
    wanted: Array
    hits: Array


@inline
def transpose_row(line: Array, target: Array, at: int, stride: int) -> None:
    """From a row as [column][lane] to each lane's own row of `target`, a stride apart."""
    for half in range(0, WIDE, LANES):
        for x in range(0, TILE, LANES):
            lanes.transpose(line, x * WIDE + half, WIDE, target, at + half * stride + x, stride)


@inline
def _place_halves(rows: Array, y: int, tiles: Array, sink: Sink) -> None:
    """`rows` is [lane][pair of columns]."""
    top, left, bottom, right, down, along, fill = sink.numbers
    out, own = sink.halves, lanes.load(_LANE_BITS, 0)
    for lane in range(len(tiles)):
        row, col = (tiles[lane] >> 16) * TILE + y, tiles[lane] & 0xFFFF
        if top <= row < bottom:
            word, start = sink.wanted[np.uint64(row), np.uint64(col)], col * TILE - left
            at = (row - top + down) * out.shape[1] + start + along
            if start >= 0 and col * TILE + TILE <= right:
                lanes.store_halves(out, at, load_wide(rows, lane * WIDE))
                for x in range(0, TILE if word != -1 else 0, LANES):
                    kept = lanes.select(own & word >> x, lanes.load(out, at + x), fill)
                    lanes.store(out, at + x, kept)
                continue
            for x in range(max(-start, 0), min(right - col * TILE, TILE)):
                value = rows[np.uint64(lane * WIDE + (x >> 1))] >> 16 * (x & 1)
                out[row - top + down, np.uint64(start + along + x)] = (
                    value if word >> x & 1 else fill
                )


@inline
def _scale(integer: int, scaling: tuple[float, ...]) -> np.float32:
    origin, step, divisor, low, high = scaling
    value = (integer + origin) * step
    return np.float32(min(max(value if divisor == 1 else value / divisor, low), high))


@inline
def _place_scaled(rows: Array, y: int, tiles: Array, sink: Sink) -> None:
    """Map the integers, which are [lane][column], to float32 on their way into the window."""
    top, left, bottom, right, down, along, _ = sink.numbers
    for lane in range(len(tiles)):
        row, col = (tiles[lane] >> 16) * TILE + y, tiles[lane] & 0xFFFF
        if top <= row < bottom:
            first, end = max(left - col * TILE, 0), min(right - col * TILE, TILE)
            source, word = rows[lane * TILE + first :], sink.wanted[row, col] >> first
            out, fill = (
                sink.floats[row - top + down, col * TILE - left + along + first :],
                sink.fill[0],
            )
            for x in range(np.uint64(end - first)):
                value = _scale(source[x], sink.scaling)
                out[x] = value if word >> np.int64(x) & 1 else fill


@inline
def bits_in_range(line: Array, count: int, first: Any, last: Any) -> Lanes:
    """In each lane, a bit for each of so many columns that lies from `first` to `last`."""
    missed = load_wide(line, 0) & 0
    for x in range(count - 1, -1, -1):
        value = load_wide(line, x * WIDE)
        missed = missed + missed - ((value < first) | (value > last))  # A true mask is -1.
    return missed ^ -1


@inline
def match_row(line: Array, rows: Array, match: Match) -> None:
    """Into `rows`, as [half of the row][lane]."""
    for half in range(2):
        word = bits_in_range(line[half * WIDE * TILE // 2 :], TILE // 2, match.first, match.last)
        lanes.store(rows, half * WIDE, word)


@inline
def add_hits(rows: Array, y: int, tiles: Array, match: Match) -> None:
    """Set those of the bits that `match_row` found which are wanted."""
    _, _, wanted, hits = match
    for lane in range(len(tiles)):
        row, col = np.uint64((tiles[lane] >> 16) * TILE + y), np.uint64(tiles[lane] & 0xFFFF)
        bits = rows[lane] & 0xFFFF_FFFF | np.int64(rows[WIDE + lane]) << 32
        hits[row, col] |= bits & wanted[row, col]


@inline
def foresee(y: int, tiles: Array, sink: Sink) -> None:
    """Fetch the memory that row `y` of a few tiles will be placed in, while it is being decoded."""
    top, left, _, _, down, along, _ = sink.numbers
    for lane in range(len(tiles) if sink.kind == PLACE else 0):
        row, col = (tiles[lane] >> 16) * TILE + y, (tiles[lane] & 0xFFFF) * TILE
        at = (row - top + down) * sink.halves.shape[1] + col - left + along
        # The last pixel of each half. Its cache line holds the first of the next.
        prefetch(sink.halves, at + TILE // 2 - 1)
        prefetch(sink.halves, at + TILE - 1)


@inline
def pair_columns(line: Array, sink: Sink) -> None:
    """Make a line of int32 ready for `drain`."""
    for x in range(0, TILE * WIDE if sink.kind == PLACE else 0, 2 * WIDE):
        lanes.store(line, x >> 1, load_wide(line, x) & 0xFFFF | load_wide(line, x + WIDE) << 16)


@kernel
def drain(line: Array, rows: Array, first: int, y: int, tiles: Array, sink: Sink) -> None:
    """Row `y` of these tiles is in `line`, as [column][lane]. `first` counts the tiles before.

    To be placed, pixels come two to a word, which halves the transposing.
    """
    target, at, stride, words = rows, 0, TILE, TILE
    if sink.kind == KEEP:
        target, at, stride = sink.tiles, first * _AREA + y * TILE, _AREA
    elif sink.kind == PLACE:
        stride = words = TILE // 2
    for half in range(0, len(tiles), LANES):
        for x in range(0, words, LANES):
            lanes.transpose(line, x * WIDE + half, WIDE, target, at + half * stride + x, stride)
    if sink.kind == PLACE:
        _place_halves(rows, y, tiles, sink)
    elif sink.kind == SCALE:
        _place_scaled(rows, y, tiles, sink)


@kernel
def place_flat_tiles(tiles: Array, geometry: Geometry, sink: Sink, out: Array, fill: Array) -> None:
    """Write tiles of one value each into the sink's plane, a run of equal neighbours at a time."""
    _, low, _, cell_bits, is_full = geometry
    top, left, bottom, right, down, along, _ = sink.numbers
    across, run = sink.wanted.shape[1], 0
    for at in range(len(tiles)):
        row, col = tiles[at] // across * TILE, tiles[at] % across * TILE
        cells, run = low[row >> cell_bits], run + 1
        integer = cells[col >> cell_bits + 1]
        is_last = at + 1 == len(tiles) or tiles[at + 1] != tiles[at] + 1
        is_last |= col == (across - 1) * TILE
        if not is_last and cells[col + TILE >> cell_bits + 1] == integer:
            continue
        first, end = max(col + TILE - run * TILE, left), min(col + TILE, right)
        # The low 16 bits of an integer are exact as a float32 too.
        value = (
            _scale(integer, sink.scaling) if sink.kind == SCALE else np.float32(integer & 0xFFFF)
        )
        for y in range(max(row, top), min(row + TILE, bottom)):
            target, words = out[y - top + down, first - left + along :], sink.wanted[y]
            for x in range(np.uint64(max(end - first, 0))):
                target[x] = value
            for word in range(first // TILE, 0 if is_full else col // TILE + 1):
                voids = ~words[np.uint64(word)]
                for x in range(
                    max(word * TILE, first), min(word * TILE + TILE, end) if voids else 0
                ):
                    if voids >> (x & TILE - 1) & 1:
                        target[np.uint64(x - first)] = fill[0]
        run = 0
