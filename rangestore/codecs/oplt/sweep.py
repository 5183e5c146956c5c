"""The pass over cells that codes AC coefficients and inverts them, `LANES` tiles at a time.

Encoder and decoder run the same kernel, so they recover the same blocks. With no DC, those have
the right shape but no level yet. Scratch arrays are flat, laid out [slot][lane].
"""

from __future__ import annotations

import threading
from typing import Any, NamedTuple

import numpy as np

from rangestore.arrays import Array
from rangestore.codecs.oplt.bases import NEAR, PROBES, CellBasis
from rangestore.codecs.oplt.model import Model, source_count
from rangestore.entropy.tans import SKIP
from rangestore.entropy.tans_lanes import read_lanes, reload_lanes, start_lanes
from rangestore.kernels import lanes
from rangestore.kernels.bitmap import TILE
from rangestore.kernels.compile import inline, kernel
from rangestore.kernels.lanes import LANES

Lanes = Any

AREA = TILE * TILE
_MAGNITUDE = 0x7FFF_FFFF
_ROUNDER = 1.5 * 2**15
"""Adding and subtracting it rounds to 1/256, so that no prediction dwindles to a subnormal."""
TUNE = np.array([0.25, 0.05, 0.45, 0.35, 0.1, 0.25, 0.02, 0.15, 0.25, 0.0], np.float32)


class Work(NamedTuple):
    """Scratch arrays."""

    known: Array
    """What taps read: the cell's coefficients, then the probes above, then those to the left."""
    bottoms: Array
    """The probes of the latest cell in each column."""
    sizes: Array
    """The size of each number of the cell, relative to its scale."""
    levels: Array
    """Smoothed sizes, of the latest cell in each column."""
    half: Array
    plain: Array
    integers: Array
    contexts: Array


class Streams(NamedTuple):
    """What the decoder reads."""

    body: Array
    entries: Array
    state_bits: int
    first_context: int
    last_table: int
    places: Array
    """Each tile's first byte, which the sweep moves on to the byte after its coefficients."""


class Symbols(NamedTuple):
    """What the encoder quantizes, and what it gets. All are [tile, cell, slot or place]."""

    coefficients: Array
    numbers: Array
    contexts: Array


NO_STREAMS = Streams(np.zeros(0, np.uint8), np.zeros(0, np.int32), 0, 0, 0, np.zeros(0, np.int32))
NO_SYMBOLS = Symbols(*(np.zeros((0, 0, 0), kind) for kind in (np.float32, np.uint32, np.int32)))
_THREAD = threading.local()


def work_arrays() -> Work:
    """This thread's scratch, which suits either cell size."""
    if not hasattr(_THREAD, "work"):
        _THREAD.work = Work(*map(_aligned, [np.float32] * 6 + [np.int32] * 2))
    return _THREAD.work


def _aligned(kind: type) -> Array:
    size = LANES * max(source_count(16), 16 * TILE)
    spare: Array = np.zeros(size + 16, kind)
    return spare[-spare.ctypes.data // 4 % 16 :][:size]


def fill_lanes(tiles: Array) -> Array:
    """The tile numbers as int32, with the last repeated until every lane has one."""
    return tiles.take(np.arange(len(tiles) + -len(tiles) % LANES), mode="clip").astype(np.int32)


@inline
def _multiply(
    matrix: Array, source: Array, at: int, stride: int, target: Array, to: int, spacing: int
) -> None:
    """`matrix` times a line of slots, four rows at a time. Places and strides count slots."""
    for row in range(0, len(matrix), 4):
        first = second = third = fourth = lanes.splat(0.0)
        for col in range(matrix.shape[1]):
            value, top = lanes.load(source, (at + col * stride) * LANES), np.uint64(row)
            first += value * matrix[top, col]
            second += value * matrix[top + np.uint64(1), col]
            third += value * matrix[top + np.uint64(2), col]
            fourth += value * matrix[top + np.uint64(3), col]
        place = (to + row * spacing) * LANES
        lanes.store(target, place, first)
        lanes.store(target, place + spacing * LANES, second)
        lanes.store(target, place + 2 * spacing * LANES, third)
        lanes.store(target, place + 3 * spacing * LANES, fourth)


@inline
def _recover(basis: CellBasis, step: float, column: int, work: Work, out: Array, at: int) -> None:
    """The linear inverse of equation 8, and the probes for the cells that follow."""
    size, one = len(basis.vertical), np.int64(1)
    width = 2 * size
    for x in range(width):
        _multiply(basis.vertical, work.known, x, width, work.half, x, width)
        probes = column * PROBES * width + x
        _multiply(basis.bottom_probe, work.known, x, width, work.bottoms, probes, width)
    for y in range(size):
        probes = (size + PROBES) * width + y * PROBES
        _multiply(basis.right_probe, work.known, y * width, one, work.known, probes, one)
        _multiply(basis.horizontal, work.half, y * width, one, work.plain, np.int64(0), one)
        for x in range(width):
            pixel = lanes.floor_to_int(lanes.load(work.plain, x * LANES) * step + 0.5)
            lanes.store(work.integers, x * LANES, pixel)
        for x in range(0, width, LANES):
            lanes.transpose(work.integers, x * LANES, LANES, out, at + y * TILE + x, AREA)


@inline
def _predict(model: Model, known: Array, entry: int) -> Lanes:
    total = lanes.splat(0.0)
    for tap in range(model.tap_starts[entry], model.tap_starts[entry + 1]):
        total += lanes.load(known, model.tap_sources[tap] * LANES) * model.tap_weights[tap]
    return (total + _ROUNDER) - _ROUNDER


@inline
def _absolute(value: Lanes) -> Lanes:
    return lanes.float_of_bits(lanes.bits_of_float(value) & _MAGNITUDE)


@inline
def _quantize(error: Lanes, expected: Lanes, tune: Array) -> Lanes:
    """The folded number of steps. The likelier small numbers are, the more it leans to them."""
    lean = lanes.maximum(tune[8] - expected * tune[7], tune[9])
    steps = lanes.floor_to_int(lanes.minimum(_absolute(error) + (0.5 - lean), 2.0**30))
    return lanes.maximum((steps << 1) + (error < 0.0), 0)


@kernel
def sweep(
    tiles: Array,
    coded: Array,
    basis: CellBasis,
    model: Model,
    step: float,
    streams: Streams,
    symbols: Symbols,
    work: Work,
    out: Array,
    tune: Array,
) -> None:
    """Recover tiles into `out`, from `streams` or else by filling in `symbols`.

    `coded[tile, cell]` is -1 for a cell that has coefficients, and 0 for one that is flat or void.
    """
    size, count, decoding = len(basis.vertical), len(basis.order), len(streams.places) > 0
    width, slots, columns = 2 * size, 2 * size * size, TILE // (2 * size)
    known, sizes, levels, body = work.known, work.sizes, work.levels, streams.body
    for first in range(0, len(tiles), LANES):
        begun = zero = lanes.splat(0)
        reader = zero, zero, zero, zero
        if decoding:
            reader = start_lanes(body, lanes.load(streams.places, first), streams.state_bits)
        for slot in range(slots + 3 * size * PROBES):
            lanes.store(known, slot * LANES, lanes.splat(0.0))
        for cell in range(coded.shape[1]):
            row, column = cell // columns, cell % columns
            active = lanes.gather(coded, lanes.load(tiles, first) * coded.shape[1] + cell)
            begun |= active
            zone, home = 2 * (row > 0) + (column > 0), first * AREA + cell * slots
            here = column * slots * LANES
            left = here - slots * LANES if column else here
            above = here if row else left
            for slot in range(PROBES * width if row else 0):
                probe = lanes.load(work.bottoms, (column * PROBES * width + slot) * LANES)
                lanes.store(known, (slots + slot) * LANES, probe)
            for slot in range(0, 0 if decoding else slots, LANES):
                lanes.transpose(
                    symbols.coefficients, home + slot, AREA, work.plain, slot * LANES, LANES
                )
            recent = lanes.splat(1.0)
            if cell:
                recent = (
                    lanes.load(levels, above + 4 * LANES) + lanes.load(levels, left + 4 * LANES)
                ) * 0.5
            lanes.store(sizes, 0, recent)
            for place in range(count):
                at, slot = place * LANES, basis.order[place] * LANES
                near = lanes.splat(0.0)
                for other in range(NEAR):
                    near += lanes.load(sizes, basis.near[place, other] * LANES)
                around = recent + recent
                if cell:
                    around = lanes.load(levels, above + at) + lanes.load(levels, left + at)
                level = (around * (tune[3] * 0.5) + recent * tune[2]) + near * tune[1]
                scale = model.scales[place]
                unit = scale + tune[0]
                expected = level * unit + (scale * tune[6] + np.float32(2.0**-9))
                # A float's leading bits are a logarithm.
                context = (lanes.bits_of_float(lanes.minimum(expected, 2.0**30)) >> 22) - 236
                guess = _predict(model, known, zone * count + place)
                if decoding:
                    if place & 3 == 0:
                        reader = reload_lanes(body, reader)
                    table = lanes.maximum(context - streams.first_context, 0)
                    table = lanes.minimum(table, streams.last_table) << streams.state_bits
                    number, reader = read_lanes(body, streams.entries, table, active, reader)
                else:
                    error = lanes.load(work.plain, slot) * (1 / step) - guess
                    number = _quantize(error, expected, tune) & active
                    lanes.store(work.integers, at, number)
                    lanes.store(work.contexts, at, lanes.select(active, context, SKIP))
                steps = lanes.to_float(lanes.unsigned_shift(number, 1) ^ number << 31 >> 31)
                lanes.store(known, slot, lanes.select(active, guess + steps, lanes.splat(0.0)))
                found = _absolute(steps) * (np.float32(1) / unit) + 2.0**-20
                lanes.store(sizes, slot, found)
                lanes.store(levels, here + at, level + (found - level) * tune[5])
                recent += (found - recent) * tune[4]
            if not decoding:
                for place in range(count, slots):
                    lanes.store(work.contexts, place * LANES, lanes.splat(SKIP))
                for slot in range(0, slots, LANES):
                    at = slot * LANES
                    lanes.transpose(work.integers, at, LANES, symbols.numbers, home + slot, AREA)
                    lanes.transpose(work.contexts, at, LANES, symbols.contexts, home + slot, AREA)
            _recover(
                basis, step, column, work, out, first * AREA + row * size * TILE + column * width
            )
        if decoding:
            start = lanes.load(streams.places, first)
            lanes.store(streams.places, first, lanes.select(begun, reader[1] + 7 >> 3, start))
