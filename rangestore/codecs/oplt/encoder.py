"""Coding a plane at one quantizer step, or with the exact transform."""

from __future__ import annotations

import itertools
from functools import cached_property

import numpy as np

from rangestore.arrays import Array
from rangestore.codecs.correction import write_turns
from rangestore.codecs.interface import Encoded, Plane, UnsuitableError
from rangestore.codecs.oplt import stream
from rangestore.codecs.oplt.bases import analyse, cell_basis
from rangestore.codecs.oplt.dc_terms import index_of_blocks, terms_of_index
from rangestore.codecs.oplt.fitting import fit_model
from rangestore.codecs.oplt.levelling import level_blocks
from rangestore.codecs.oplt.lifting import coefficients_of, lift
from rangestore.codecs.oplt.model import Model, write_model
from rangestore.codecs.oplt.scratch import fill_lanes, work_arrays
from rangestore.codecs.oplt.stream import EXACT, UNBOUNDED, Header
from rangestore.codecs.oplt.sweep import AREA, NO_STREAMS, Symbols, sweep
from rangestore.codecs.predictive.tiles import Residuals, write_tiles
from rangestore.entropy.alphabet import BINS
from rangestore.entropy.tans import SKIP, count_numbers
from rangestore.kernels.bitmap import TILE, as_tiles, join_tiles, pad_to_tiles

_SAMPLE_TILES = 256
_MAX_BODY = 1 << 28  # Lanes hold bit positions in 31 bits.
_FINEST_SHARE = 2.0**-22
"""Of a cell's range: float32 resolves no finer step."""


class PlaneEncoder:
    """A plane in tiles, and its AC coefficients, which serve every step that is tried."""

    def __init__(self, plane: Plane, transform: str, mode: str, predict: bool) -> None:
        self.plane, self.transform, self.mode, self.predict = plane, transform, mode, predict
        tiles = as_tiles(pad_to_tiles(plane.filled)).reshape(-1, TILE, TILE)
        self.count, self.tiles = len(tiles), fill_lanes(np.arange(len(tiles)))
        self.pixels = tiles[self.tiles]
        low, high = plane.cells.minimum, plane.cells.maximum
        self.limits = int(low[low <= high].min()), int(high[low <= high].max())

    @cached_property
    def coefficients(self) -> Array:
        left_right = self.mode == "left-right"
        basis = cell_basis(self.transform, self.plane.cell_size, left_right, exact=False)
        return analyse(self.pixels, basis)

    def encode(self, step: float, tolerance: int) -> Encoded:
        """Code at a step and correct to a tolerance. They may be `EXACT` and `UNBOUNDED`."""
        plane, size, ranges = self.plane, self.plane.cell_size, self.plane.cells
        if step != EXACT:
            widest = (ranges.maximum - ranges.minimum).max()
            step = stream.storable_step(max(step, _FINEST_SHARE * widest))
        header = Header(self.transform, self.mode, step, tolerance)
        if step == EXACT:
            # Centred in the plane's range, the multiples of 2T + 1 need never leave it.
            width = 2 * tolerance + 1
            origin = self.limits[0] + (self.limits[1] - self.limits[0]) % width // 2 - tolerance
            low, high = (ranges.minimum - origin) // width, (ranges.maximum - origin) // width
            pixels = (self.pixels - origin) // width if tolerance else self.pixels
            varied, targets = low < high, lift(pixels, header.tables(size)[1], size)
            pixels = pixels * width + (origin + tolerance) if tolerance else pixels
        else:
            varied = ranges.maximum - ranges.minimum > 2 * max(tolerance, 0)
            pixels, targets = self.pixels, self.coefficients
        shapes, encoded, header = self._code_coefficients(targets, varied, header)

        # The DC terms are taken from the recovered blocks, so the index describes what decodes.
        turns = np.zeros_like(shapes)
        lows, highs = np.empty((2, 2, *varied.shape), np.int64)
        bound = tolerance if header.corrected else UNBOUNDED
        laid = shapes * (2 * tolerance + 1) if step == EXACT and tolerance else shapes
        settings = ranges[:3], varied, header.left_right, bound
        level_blocks(pixels, plane.present, *settings, laid, turns, lows, highs)
        spacing = max(round(step / size), 1) if tolerance == UNBOUNDED else 1
        cells, values = index_of_blocks(lows, highs, size, self.mode, self.limits, spacing)
        terms, flat = terms_of_index(cells, self.mode), cells.minimum >= cells.maximum
        overshoots = np.where(flat | (lows > highs) & header.left_right, 0, values - terms.values)
        terms = terms._replace(values=terms.values + overshoots)

        lists = stream.write_sparse(varied & flat) + stream.write_sparse(overshoots)
        shared = stream.write_header(header) + lists + encoded.shared
        encoded = encoded._replace(shared=shared, sides=cells.sides)
        if header.corrected:
            varied_pixels = stream.pixels_of(varied, size, plane.present)
            encoded = _append(encoded, write_turns(join_tiles(turns, plane.shape), varied_pixels))
        if not tolerance:
            return encoded
        corrections = turns if header.corrected else None
        stream.anchor(shapes, self.tiles, plane.present, cells, terms, header, corrections)
        return encoded._replace(decoded=join_tiles(shapes, plane.shape))

    def _fit(self, targets: Array, coded: Array, header: Header) -> Model:
        basis, lifting = header.tables(self.plane.cell_size)
        busy = np.flatnonzero(coded.any(axis=1))
        sample = busy[:: -(-len(busy) // _SAMPLE_TILES)] if len(busy) else np.arange(1)
        if header.step == EXACT:
            in_steps = coefficients_of(targets[sample], lifting, basis.order)
        else:
            in_steps = targets[sample] * np.float32(1 / header.step)
        population = len(busy) / len(sample)
        return fit_model(in_steps, coded[sample], basis, lifting.pivots, population, self.predict)

    def _code_coefficients(
        self, targets: Array, varied: Array, header: Header
    ) -> tuple[Array, Encoded, Header]:
        """The recovered shapes, the coded coefficients with their model, and the full header."""
        coded = -stream.cells_by_tile(varied, self.plane.cell_size, self.plane.present)
        model = self._fit(targets, coded != 0, header)
        outputs = np.empty(targets.shape, np.uint32), np.empty(targets.shape, np.int32)
        symbols, shapes = Symbols(targets.view(np.int32), *outputs), np.empty_like(self.pixels)
        plan = self.tiles, coded, *header.tables(self.plane.cell_size), model, header.step
        sweep(*plan, NO_STREAMS, symbols, work_arrays(), shapes)
        numbers = symbols.numbers.ravel()[: self.count * AREA]
        contexts = symbols.contexts.ravel()[: self.count * AREA].astype(np.uint8)
        counts = np.zeros((SKIP + 1, BINS), np.int64)
        count_numbers(numbers, contexts, counts)
        residuals = Residuals(np.arange(self.count), self.count, numbers, contexts, counts[:SKIP])
        encoded, first_context = write_tiles(residuals, 10 if header.step == EXACT else 11)
        encoded = encoded._replace(shared=write_model(model) + encoded.shared)
        return shapes[: self.count], encoded, header._replace(first_context=first_context)


def _append(first: Encoded, second: Encoded) -> Encoded:
    """Put the second's shared part after the first's, and likewise the bytes of each tile."""
    assert first.tile_lengths is not None and second.tile_lengths is not None
    if len(first.body) + len(second.body) >= _MAX_BODY:
        raise UnsuitableError("The streams are too long.")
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
