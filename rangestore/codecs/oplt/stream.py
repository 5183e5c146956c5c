"""The shared part of an `oplt` payload, and the decoder of its tiles."""

from __future__ import annotations

import numpy as np

from rangestore.arrays import Array
from rangestore.codecs.cells import Cells
from rangestore.codecs.correction import turn_reader
from rangestore.codecs.interface import Payload, TileDecoder
from rangestore.codecs.oplt.dc_terms import DcTerms, terms_of_index
from rangestore.codecs.oplt.header import Header, read_header
from rangestore.codecs.oplt.levelling import anchor_blocks
from rangestore.codecs.oplt.model import read_model
from rangestore.codecs.oplt.scratch import fill_lanes, work_arrays
from rangestore.codecs.oplt.sweep import NO_SYMBOLS, Streams, sweep
from rangestore.entropy.golomb import pack_numbers, unpack_numbers
from rangestore.entropy.tables import read_tables
from rangestore.errors import DamageError
from rangestore.kernels.bitmap import TILE
from rangestore.kernels.lanes import LANES


def write_sparse(amounts: Array) -> bytes:
    """An array that is mostly zero: how many are not, the gaps between those, and their values."""
    places = np.flatnonzero(amounts)
    gaps = np.diff(places, prepend=-1) - 1
    return pack_numbers([len(places)]) + pack_numbers(gaps) + pack_numbers(amounts.ravel()[places])


def _add_sparse(data: Array, at: int, target: Array) -> int:
    (count,), at = unpack_numbers(data, at, 1)
    if count:
        gaps, at = unpack_numbers(data, at, int(count))
        amounts, at = unpack_numbers(data, at, int(count))
        places = (gaps.clip(0, target.size) + 1).cumsum() - 1
        if places[-1] >= target.size:
            raise DamageError("it lists a cell that it does not have")
        target.flat[places] += amounts
    return at


def cells_by_tile(grid: Array, size: int, present: Array) -> Array:
    """From the cell grid to int32 [tile, cell], with zeros beyond the plane."""
    down, across = TILE // size, TILE // (2 * size)
    whole = np.zeros((len(present) // size, present.shape[1] * across), np.int32)
    whole[: grid.shape[0], : grid.shape[1]] = grid
    tiled = whole.reshape(-1, down, present.shape[1], across).swapaxes(1, 2)
    return np.ascontiguousarray(tiled).reshape(-1, down * across)


def pixels_of(chosen: Array, size: int, present: Array) -> Array:
    """The bitmap of the valid pixels of the chosen cells."""
    rows = np.zeros((len(present) // size, present.shape[1] * TILE // (2 * size)), f"<i{size // 4}")
    rows[: chosen.shape[0], : chosen.shape[1]] -= chosen
    return present & rows.view("<i8").repeat(size, axis=0)


def anchor(
    shapes: Array,
    tiles: Array,
    present: Array,
    cells: Cells,
    terms: DcTerms,
    header: Header,
    turns: Array | None,
) -> Array:
    """Turn the shapes of these tiles into their pixels, in place."""
    ranges = cells.size, cells.minimum, cells.maximum
    width = 2 * header.tolerance + 1
    if turns is None:
        # To multiply a shape by its unit is to correct it by itself.
        turns, width = shapes, header.shape_unit - 1
    scratch = np.empty(LANES, np.int32)
    anchor_blocks(tiles, present, ranges, *terms, header.left_right, turns, width, scratch, shapes)
    return shapes


def tile_decoder(payload: Payload) -> TileDecoder:
    shared, cells, present = payload.shared, payload.cells, payload.present
    header, at = read_header(shared)
    basis, lifting = header.tables(cells.size)
    varied = (cells.minimum < cells.maximum).astype(np.int64)
    terms = terms_of_index(cells, header.mode)
    at = _add_sparse(shared, _add_sparse(shared, at, varied), terms.values)
    coded = -cells_by_tile(varied != 0, cells.size, present)
    model, at = read_model(shared, at, basis)
    (entries, state_bits, contexts), at = read_tables(shared, at)
    # A tile's corrections follow its coefficients, so the sweep finds where they start.
    turn_starts, read_turns = payload.tile_starts.copy(), None
    if header.corrected:
        corrected = pixels_of(varied != 0, cells.size, present)
        read_turns, _ = turn_reader(shared, at, payload.body, turn_starts, corrected)

    def decode(tiles: Array) -> Array:
        filled = fill_lanes(tiles)
        places = payload.tile_starts[filled]
        streams = Streams(
            payload.body, entries, state_bits, header.first_context, contexts - 1, places
        )
        out = np.empty((len(filled), TILE, TILE), np.int32)
        sweep(
            filled,
            coded,
            basis,
            lifting,
            model,
            header.step,
            streams,
            NO_SYMBOLS,
            work_arrays(),
            out,
        )
        turn_starts[filled] = places
        turns = read_turns(tiles) if read_turns else None
        return anchor(out[: len(tiles)], filled, present, cells, terms, header, turns)

    return decode
