"""Coding the tiles of a plane under a given model."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from rangestore.arrays import Array
from rangestore.codecs.cells import Cells
from rangestore.codecs.interface import Encoded, TileDecoder, UnsuitableError
from rangestore.codecs.predictive.layout import ALL_TAPS, WEIGHT_SLOTS
from rangestore.codecs.predictive.model import Model
from rangestore.codecs.predictive.sweep import decode_tiles, find_residuals, work_arrays
from rangestore.entropy.alphabet import BINS
from rangestore.entropy.tables import DecodeTables, fit_tables
from rangestore.entropy.tans import SKIP, count_numbers, write_streams
from rangestore.kernels.bitmap import TILE, occupied_tiles, pad_to_tiles
from rangestore.kernels.lanes import LANES

_MAX_BODY = 1 << 28  # Lanes hold bit positions in 31 bits.
_FEWEST_IN_CONTEXT = 150


class Residuals(NamedTuple):
    """The folded residuals of the occupied tiles, ready for the entropy coder."""

    tiles: Array
    tile_count: int
    numbers: Array
    contexts: Array
    counts: Array
    """[context, bin]"""


def residuals_of(values: Array, present: Array, cells: Cells | None, model: Model) -> Residuals:
    """Predict every pixel within its cell's range. With no cells, every prediction is zero."""
    tiles = occupied_tiles(present)
    places = _places(_fill_lanes(tiles), present)
    numbers = np.empty(len(places) * TILE * TILE, np.uint32)
    contexts = np.empty(len(numbers), np.uint8)
    plan = _geometry(present, cells), _kernel_model(model, cells)
    find_residuals(pad_to_tiles(values), places, *plan, work_arrays(), numbers, contexts)
    used = len(tiles) * TILE * TILE
    counts = np.zeros((SKIP + 1, BINS), np.int64)
    count_numbers(numbers[:used], contexts[:used], counts)
    return Residuals(tiles, present.size // TILE, numbers[:used], contexts[:used], counts[:SKIP])


def write_tiles(residuals: Residuals, state_bits: int) -> tuple[Encoded, int]:
    """The streams, with their tables as the shared part, and the context of the first table."""
    counts = residuals.counts
    totals = counts.sum(axis=1).cumsum()
    # The rarest contexts at both ends share their neighbour's table.
    few = min(_FEWEST_IN_CONTEXT, totals[-1] // 2)
    first = int(np.searchsorted(totals, few, side="right")) if totals[-1] else 0
    last = max(first, int(np.searchsorted(totals, totals[-1] - few)))
    merged = counts[first : last + 1].copy()
    merged[0] += counts[:first].sum(axis=0)
    merged[-1] += counts[last + 1 :].sum(axis=0)
    tables = fit_tables(merged, state_bits)
    starts = np.arange(len(residuals.tiles) + 1) * TILE * TILE
    body, written = write_streams(tables, residuals.numbers, residuals.contexts, starts, first)
    if len(body) >= _MAX_BODY:
        raise UnsuitableError("The streams are too long.")
    lengths = np.zeros(residuals.tile_count, np.int64)
    lengths[residuals.tiles] = written
    return Encoded(body, shared=tables.description, tile_lengths=lengths), first


def tile_reader(
    body: Array,
    starts: Array,
    present: Array,
    cells: Cells | None,
    model: Model,
    tables: DecodeTables,
) -> TileDecoder:
    """A decoder of what `write_tiles` wrote."""
    plan = _geometry(present, cells), _kernel_model(model, cells)
    # A reload holds 25 bits or more, so the busier the streams, the sooner the next is due.
    rate = 8 * len(body) / (TILE * TILE * max(np.count_nonzero(starts[1:] != starts[:-1]), 1))
    reload_mask = 7 if rate < 1.2 else 3 if rate < 4 else 1 if rate < 9 else 0
    entries, state_bits, contexts = tables
    coding = entries, state_bits, model.first_context, contexts - 1, reload_mask

    def decode(tiles: Array) -> Array:
        filled = _fill_lanes(tiles)
        out = np.empty((len(filled), TILE, TILE), np.int32)
        places = _places(filled, present)
        decode_tiles(body, starts[filled], places, *plan, coding, work_arrays(), out)
        return out[: len(tiles)]

    return decode


def _fill_lanes(tiles: Array) -> Array:
    return tiles.take(np.arange(len(tiles) + -len(tiles) % LANES), mode="clip")


def _places(tiles: Array, present: Array) -> Array:
    rows, cols = np.divmod(tiles, present.shape[1])
    return (rows << 16 | cols).astype(np.int32)


def _geometry(present: Array, cells: Cells | None) -> tuple[Array, Array, Array, int]:
    if cells is None:
        zero = np.zeros((1, 1), np.int32)
        return present.view(np.int32), zero, zero, 4
    low, high = cells.minimum.astype(np.int32), cells.maximum.astype(np.int32)
    # An empty cell bounds nothing, so that predictions carry across it.
    empty = low > high
    if empty.any() and not empty.all():
        low[empty], high[empty] = low[~empty].min(), high[~empty].max()
    return present.view(np.int32), low, high, cells.size.bit_length() - 1


def _kernel_model(model: Model, cells: Cells | None) -> tuple[Any, ...]:
    switches = cells is not None, model.taps == ALL_TAPS, model.floats
    placement = model.weights, WEIGHT_SLOTS[model.taps], model.choices, model.block_bits
    return *placement, *switches, model.context_bits
