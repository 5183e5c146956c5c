"""Coding a plane at a quantizer step, and finding the step that suits a tolerance."""

from __future__ import annotations

import itertools

import numpy as np

from rangestore.arrays import Array
from rangestore.codecs.correction import write_turns
from rangestore.codecs.interface import Encoded, Plane
from rangestore.codecs.oplt import stream
from rangestore.codecs.oplt.bases import analyse, cell_basis
from rangestore.codecs.oplt.dc_terms import index_of_blocks, terms_of_index
from rangestore.codecs.oplt.fitting import fit_model
from rangestore.codecs.oplt.levelling import level_blocks
from rangestore.codecs.oplt.model import Model, write_model
from rangestore.codecs.oplt.stream import UNCORRECTED, Header
from rangestore.codecs.oplt.sweep import (
    AREA,
    NO_STREAMS,
    TUNE,
    Symbols,
    fill_lanes,
    sweep,
    work_arrays,
)
from rangestore.codecs.predictive.tiles import Residuals, write_tiles
from rangestore.entropy.alphabet import BINS
from rangestore.entropy.tans import SKIP, count_numbers
from rangestore.kernels.bitmap import TILE, as_tiles, join_tiles, pad_to_tiles

_SAMPLE_TILES = 256
_STATE_BITS = 11
_FINEST_SHARE = 2.0**-22
"""Of a cell's range: float32 resolves no finer step."""


class PlaneEncoder:
    """A plane and its AC coefficients, which serve every step that is tried."""

    def __init__(self, plane: Plane, transform: str, mode: str, predict: bool) -> None:
        self.plane, self.transform, self.mode, self.predict = plane, transform, mode, predict
        self.basis = cell_basis(transform, plane.cell_size, mode == "left-right")
        tiles = as_tiles(pad_to_tiles(plane.filled)).reshape(-1, TILE, TILE)
        self.count, self.tiles = len(tiles), fill_lanes(np.arange(len(tiles)))
        self.pixels = tiles[self.tiles]
        self.coefficients = analyse(self.pixels, self.basis)
        self.spans = plane.cells.maximum - plane.cells.minimum

    def encode(self, step: float, tolerance: int) -> Encoded:
        plane, size = self.plane, self.plane.cell_size
        step = stream.storable_step(max(step, _FINEST_SHARE * self.spans.max()))
        varied = self.spans > 2 * max(tolerance, 0)
        coded = -stream.cells_by_tile(varied, size, plane.present)
        model = self._fit(step, coded != 0)
        shapes, coefficients, first_context = self._quantize(step, coded, model)
        header = Header(self.transform, self.mode, step, tolerance, first_context)

        # The DC terms are taken from the recovered blocks, so the index describes what decodes.
        turns = np.zeros_like(shapes)
        lows, highs = np.empty((2, 2, *varied.shape), np.int64)
        ranges = size, plane.cells.minimum, plane.cells.maximum
        settings = varied, self.mode == "left-right", tolerance
        level_blocks(self.pixels, plane.present, ranges, *settings, shapes, turns, lows, highs)
        occupied = self.spans >= 0
        limits = int(ranges[1][occupied].min()), int(ranges[2][occupied].max())
        spacing = max(round(step / size), 1) if tolerance == UNCORRECTED else 1
        cells, values = index_of_blocks(lows, highs, size, self.mode, limits, spacing)
        terms, flat = terms_of_index(cells, self.mode), cells.minimum >= cells.maximum
        overshoots = np.where(flat | (lows > highs) & settings[1], 0, values - terms.values)
        terms = terms._replace(values=terms.values + overshoots)

        shared = stream.write_header(header) + stream.write_sparse(varied & flat)
        shared += stream.write_sparse(overshoots) + write_model(model) + coefficients.shared
        encoded = coefficients._replace(shared=shared, sides=cells.sides)
        if tolerance != UNCORRECTED:
            varied_pixels = stream.pixels_of(varied, size, plane.present)
            encoded = _append(encoded, write_turns(join_tiles(turns, plane.shape), varied_pixels))
        if tolerance:
            stream.anchor(
                shapes,
                self.tiles,
                plane.present,
                cells,
                terms,
                header,
                None if tolerance < 0 else turns,
            )
            encoded = encoded._replace(decoded=join_tiles(shapes, plane.shape))
        return encoded

    def _fit(self, step: float, coded: Array) -> Model:
        busy = np.flatnonzero(coded.any(axis=1))
        sample = busy[:: -(-len(busy) // _SAMPLE_TILES)] if len(busy) else np.arange(1)
        in_steps = self.coefficients[sample] * np.float32(1 / step)
        return fit_model(in_steps, coded[sample], self.basis, len(busy) / len(sample), self.predict)

    def _quantize(self, step: float, coded: Array, model: Model) -> tuple[Array, Encoded, int]:
        """The recovered shapes, the coded coefficients, and the context of their first table."""
        shape = self.coefficients.shape
        symbols = Symbols(self.coefficients, np.empty(shape, np.uint32), np.empty(shape, np.int32))
        shapes = np.empty_like(self.pixels)
        sweep(
            self.tiles,
            coded,
            self.basis,
            model,
            step,
            NO_STREAMS,
            symbols,
            work_arrays(),
            shapes,
            TUNE,
        )
        numbers = symbols.numbers.ravel()[: self.count * AREA]
        contexts = symbols.contexts.ravel()[: self.count * AREA].astype(np.uint8)
        counts = np.zeros((SKIP + 1, BINS), np.int64)
        count_numbers(numbers, contexts, counts)
        residuals = Residuals(np.arange(self.count), self.count, numbers, contexts, counts[:SKIP])
        return shapes[: self.count], *write_tiles(residuals, _STATE_BITS)


def _append(first: Encoded, second: Encoded) -> Encoded:
    """Put the second's shared part after the first's, and likewise the bytes of each tile."""
    assert first.tile_lengths is not None and second.tile_lengths is not None
    pieces = zip(
        _split(first.body, first.tile_lengths),
        _split(second.body, second.tile_lengths),
        strict=True,
    )
    return first._replace(
        body=b"".join(itertools.chain.from_iterable(pieces)),
        shared=first.shared + second.shared,
        tile_lengths=first.tile_lengths + second.tile_lengths,
    )


def _split(body: bytes, lengths: Array) -> list[bytes]:
    return [body[start:end] for start, end in itertools.pairwise([0, *lengths.cumsum().tolist()])]
