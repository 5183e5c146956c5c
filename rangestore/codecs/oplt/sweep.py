"""The pass over cells that codes AC coefficients and inverts them, `LANES` tiles at a time.

Encoder and decoder run the same kernel, so they recover the same blocks. With no DC, those have
the right shape but no level yet. Scratch arrays are flat, laid out [slot][lane].
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rangestore.arrays import Array
from rangestore.codecs.oplt import coefficient
from rangestore.codecs.oplt.bases import PROBES, CellBasis
from rangestore.codecs.oplt.coefficient import Lanes, negated
from rangestore.codecs.oplt.lifting import Lifting, row_sum, unlift
from rangestore.codecs.oplt.model import Model
from rangestore.codecs.oplt.scratch import Work
from rangestore.codecs.oplt.synthesis import invert, probe_edges
from rangestore.entropy.tans import SKIP
from rangestore.entropy.tans_lanes import Reader, next_bit, read_lanes, reload_lanes, start_lanes
from rangestore.kernels import lanes
from rangestore.kernels.bitmap import TILE
from rangestore.kernels.compile import inline, kernel
from rangestore.kernels.lanes import LANES

AREA = TILE * TILE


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
    """What the encoder gives, and what it gets. All are [tile, cell, slot or place]."""

    targets: Array
    """int32: the bits of float32 coefficients, or lifted integers."""
    numbers: Array
    contexts: Array


NO_STREAMS = Streams(np.zeros(0, np.uint8), np.zeros(0, np.int32), 0, 0, 0, np.zeros(0, np.int32))
NO_SYMBOLS = Symbols(*(np.zeros((0, 0, 0), kind) for kind in (np.int32, np.uint32, np.int32)))


@inline
def _read_steps(
    streams: Streams, context: Lanes, active: Lanes, reader: Reader
) -> tuple[Lanes, Reader]:
    table = lanes.minimum(lanes.maximum(context - streams.first_context, 0), streams.last_table)
    table <<= streams.state_bits
    number, reader = read_lanes(streams.body, streams.entries, table, active, reader)
    return lanes.unsigned_shift(number, 1) ^ number << 31 >> 31, reader


@inline
def _code_cell(
    basis: CellBasis,
    lifting: Lifting,
    model: Model,
    step: float,
    streams: Streams,
    work: Work,
    row: int,
    column: int,
    active: Lanes,
    reader: Reader,
) -> Reader:
    """Leave a cell's coefficients in `work.known`, and for the encoder its numbers and contexts."""
    count, decoding, levels = len(basis.order), len(streams.places) > 0, work.levels
    zone, stride = 2 * (row > 0) + (column > 0), 2 * basis.vertical.size * LANES
    here = column * stride
    left = here - stride if column else here
    above = here if row else left
    steps, recent = lanes.splat(0), lanes.splat(1.0)
    if zone:
        recent = (
            lanes.load(levels, above + 4 * LANES) + lanes.load(levels, left + 4 * LANES)
        ) * 0.5
    lanes.store(work.sizes, 0, recent)
    for place in range(count):
        at, slot, entry = place * LANES, basis.order[place] * LANES, zone * count + place
        around = recent + recent
        if zone:
            around = lanes.load(levels, above + at) + lanes.load(levels, left + at)
        level = coefficient.level_at(basis, work.sizes, place, around, recent)
        expected = coefficient.expected_steps(level, model.scales[entry])
        context = coefficient.context_of(expected)
        if decoding:
            if place & 1 == 0:
                reader = reload_lanes(streams.body, reader)
            steps, reader = _read_steps(streams, context, active, reader)
        guess = coefficient.predict(model, work.known, entry)
        if len(lifting.pivots):
            base, pivot = row_sum(lifting.lower, place, work.spare), lifting.pivots[place]
            ideal = (guess - base) * (np.float32(1) / pivot)
            centre = lanes.floor_to_int(ideal + 0.5)
            # The likelier neighbour of the centre gets the smaller number.
            negate = ideal > lanes.to_float(centre)
            if not decoding:
                steps = negated(lanes.load(work.cell, at) - centre, negate) & active
            lifted = (centre + negated(steps, negate)) & active
            lanes.store(work.cell, at, lifted)
            lanes.store(work.spare, at, lanes.to_float(lifted))
            value = base + lanes.to_float(lifted) * pivot
        else:
            guess = coefficient.coarsen(guess)
            if not decoding:
                target = lanes.float_of_bits(lanes.load(work.cell, slot)) * (1 / step)
                steps = coefficient.quantize(target - guess, expected) & active
            value = lanes.select(active, guess + lanes.to_float(steps), lanes.splat(0.0))
        lanes.store(work.known, slot, value)
        if not decoding:
            lanes.store(work.numbers, at, steps << 1 ^ steps >> 31)
            lanes.store(work.contexts, at, lanes.select(active, context, SKIP))
        found = coefficient.relative_size(steps, model.scales[entry])
        lanes.store(work.sizes, slot, found)
        lanes.store(levels, here + at, level + (found - level) * (5 / 32))
        recent += (found - recent) * (1 / 16)
    return reader


@inline
def _give_symbols(work: Work, count: int, symbols: Symbols, home: int) -> None:
    slots = symbols.numbers.shape[2]
    for place in range(count, slots):
        lanes.store(work.numbers, place * LANES, lanes.splat(0))
        lanes.store(work.contexts, place * LANES, lanes.splat(SKIP))
    for slot in range(0, slots, LANES):
        lanes.transpose(work.numbers, slot * LANES, LANES, symbols.numbers, home + slot, AREA)
        lanes.transpose(work.contexts, slot * LANES, LANES, symbols.contexts, home + slot, AREA)


@kernel
def sweep(
    tiles: Array,
    coded: Array,
    basis: CellBasis,
    lifting: Lifting,
    model: Model,
    step: float,
    streams: Streams,
    symbols: Symbols,
    work: Work,
    out: Array,
) -> None:
    """Recover tiles into `out`, from `streams` or else by filling in `symbols`.

    `coded[tile, cell]` is -1 for a cell that has coefficients, and 0 for one that is flat or void.
    """
    size, decoding = len(basis.vertical), len(streams.places) > 0
    width, slots, columns = 2 * size, 2 * size * size, TILE // (2 * size)
    for first in range(0, len(tiles), LANES):
        begun = zero = lanes.splat(0)
        reader = zero, zero, zero, zero
        if decoding:
            reader = start_lanes(
                streams.body, lanes.load(streams.places, first), streams.state_bits
            )
        for slot in range(slots + 3 * size * PROBES):
            lanes.store(work.known, slot * LANES, lanes.splat(0.0))
        for cell in range(coded.shape[1]):
            row, column, home = cell // columns, cell % columns, first * AREA + cell * slots
            active = lanes.gather(coded, lanes.load(tiles, first) * coded.shape[1] + cell)
            begun |= active
            for slot in range(PROBES * width if row else 0):
                probe = lanes.load(work.bottoms, (column * PROBES * width + slot) * LANES)
                lanes.store(work.known, (slots + slot) * LANES, probe)
            for slot in range(0, 0 if decoding else slots, LANES):
                lanes.transpose(symbols.targets, home + slot, AREA, work.cell, slot * LANES, LANES)
            reader = _code_cell(
                basis, lifting, model, step, streams, work, row, column, active, reader
            )
            if not decoding:
                _give_symbols(work, len(basis.order), symbols, home)
            if len(lifting.pivots):
                unlift(lifting, work.cell, work.spare, work.pixels)
            else:
                invert(basis, step, work.known, work.spare, work.pixels)
            probe_edges(basis, work.known, work.bottoms, column)
            corner = first * AREA + row * size * TILE + column * width
            for slot in range(0, slots, LANES):
                at = corner + slot // width * TILE + slot % width
                lanes.transpose(work.pixels, slot * LANES, LANES, out, at, AREA)
        if decoding:
            start = lanes.load(streams.places, first)
            end = (next_bit(reader) + 7) >> 3
            lanes.store(streams.places, first, lanes.select(begun, end, start))
