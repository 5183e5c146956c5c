"""Coding a plane at one quantizer step or with the exact transform, and choosing between them."""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from rangestore.arrays import Array, ceil_div
from rangestore.codecs.cells import Cells
from rangestore.codecs.correction import write_corrections
from rangestore.codecs.interface import Encoded, Plane, UnsuitableError
from rangestore.codecs.oplt import stream
from rangestore.codecs.oplt.bases import analyse, cell_basis
from rangestore.codecs.oplt.dc_terms import index_of_blocks, level_blocks, terms_of_index
from rangestore.codecs.oplt.lifting import coefficients_of, lift
from rangestore.codecs.oplt.model import Model, fit_model, write_model
from rangestore.codecs.oplt.stream import EXACT, UNBOUNDED, Header, storable_step, write_header
from rangestore.codecs.oplt.sweep import AREA, NO_STREAMS, Symbols, fill_lanes, sweep, work_arrays
from rangestore.codecs.predictive.tiles import MAX_BODY, Residuals, write_tiles
from rangestore.concurrency import cached_property
from rangestore.entropy.tables import BINS
from rangestore.entropy.tans import SKIP, count_numbers
from rangestore.kernels.bitmap import TILE, as_tiles, count_bits, join_tiles, pad_to_tiles

_SAMPLE_TILES = {"fast": 64, "default": 256, "max": 512}
_FINEST_FRACTION = 2.0**-22
"""Of a cell's range: float32 resolves no finer step."""
_MOST_LISTED = 0.004
"""Of the pixels. Listed corrections are all decoded for any one tile, which slows a query."""
# Cells that came out flat are dropped and the plane recoded, until this few of them are left.
_FLATTENING_ROUNDS, _FEW_FLAT = 4, 1 / 256


class _Recovery(NamedTuple):
    """What the decoder will recover from some AC coefficients, and the index that goes with it."""

    model: Model
    symbols: Symbols
    shapes: Array
    corrections: Array
    cells: Cells
    overshoots: Array
    """How far each block's DC term lies from what the index says."""


class PlaneEncoder:
    """A plane in tiles, and its AC coefficients, which serve every step that is tried."""

    def __init__(self, plane: Plane, transform: str, mode: str, predict: bool) -> None:
        self.plane, self.transform, self.mode, self.predict = plane, transform, mode, predict
        tiles = as_tiles(pad_to_tiles(plane.filled)).reshape(-1, TILE, TILE)
        self.count, self.tiles = len(tiles), fill_lanes(np.arange(len(tiles)))
        self.pixels = tiles if self.count == len(self.tiles) else tiles[self.tiles]
        self.pixels = np.require(self.pixels, requirements=["C", "W"])
        low, high = plane.cells.minimum, plane.cells.maximum
        self.limits = int(low[low <= high].min()), int(high[low <= high].max())

    @cached_property
    def _coefficients(self) -> Array:
        left_right = self.mode == "left-right"
        basis = cell_basis(self.transform, self.plane.cell_size, left_right, exact=False)
        return analyse(self.pixels, basis)

    def exact(self, tolerance: int) -> Encoded:
        """Round the pixels to multiples of 2T + 1, and lose nothing more."""
        header = Header(self.transform, self.mode, EXACT, tolerance)
        (size, low, high, _), pixels, width = self.plane.cells, self.pixels, 2 * tolerance + 1
        quotients = pixels
        if tolerance:
            # Centred in the plane's range, the multiples need never leave it.
            first = self.limits[0] + (self.limits[1] - self.limits[0]) % width // 2
            quotients, low, high = (
                (part - first + tolerance) // width for part in (pixels, low, high)
            )
            pixels = quotients * width + first
        lifted = lift(quotients, header.tables(size)[1], size)
        return self._write(header, low < high, self._recover(header, pixels, lifted, low < high))

    def at_step(self, step: float, tolerance: int) -> Encoded:
        """Quantize the coefficients, and correct the pixels unless the tolerance is `UNBOUNDED`."""
        spans = self.plane.cells.maximum - self.plane.cells.minimum
        step = storable_step(max(step, _FINEST_FRACTION * spans.max()))
        header = Header(self.transform, self.mode, step, tolerance)
        varied = spans > 2 * max(tolerance, 0)
        recovery = self._recover(header, self.pixels, self._coefficients, varied)
        # A cell that comes out flat needs no coefficients. Dropping them changes its neighbours.
        for _ in range(_FLATTENING_ROUNDS):
            flattened = varied & (recovery.cells.minimum == recovery.cells.maximum)
            if flattened.mean() <= _FEW_FLAT:
                break
            varied &= ~flattened
            recovery = self._recover(header, self.pixels, self._coefficients, varied)
        return self._write(header, varied, recovery)

    def _recover(self, header: Header, pixels: Array, targets: Array, varied: Array) -> _Recovery:
        """The DC terms are taken from the recovered blocks, so the index describes what decodes."""
        plane, size = self.plane, self.plane.cell_size
        coded = -stream.cells_by_tile(varied, size, plane.present)
        model = self._fit(header, targets, coded != 0)
        outputs = np.empty(targets.shape, np.uint32), np.empty(targets.shape, np.int32)
        symbols, shapes = Symbols(targets.view(np.int32), *outputs), np.empty_like(pixels)
        plan = self.tiles, coded, *header.tables(size), model, header.step
        sweep(*plan, NO_STREAMS, symbols, work_arrays(), shapes)

        shapes = shapes[: self.count]
        corrections = np.zeros_like(shapes) if header.corrected else shapes
        lows, highs = np.empty((2, 2, *varied.shape), np.int64)
        tolerance = header.tolerance if header.corrected else UNBOUNDED
        laid = shapes * header.shape_unit if header.shape_unit > 1 else shapes
        settings = plane.cells[:3], varied, header.left_right, tolerance
        level_blocks(pixels, plane.present, *settings, laid, corrections, lows, highs)

        # A step in an orthonormal DC coefficient moves a block by the step over M.
        spacing = max(round(header.step / size), 1) if header.tolerance == UNBOUNDED else 1
        cells, terms = index_of_blocks(lows, highs, size, self.mode, self.limits, spacing)
        unused = (cells.minimum >= cells.maximum) | ((lows > highs) & header.left_right)
        overshoots = np.where(unused, 0, terms - terms_of_index(cells, self.mode).values)
        return _Recovery(model, symbols, shapes, corrections, cells, overshoots)

    def _fit(self, header: Header, targets: Array, coded: Array) -> Model:
        """A model from an even sample of the tiles that have coefficients."""
        basis, lifting = header.tables(self.plane.cell_size)
        busy = np.flatnonzero(coded.any(axis=1))
        sample = np.arange(1)
        if len(busy):
            sample = busy[:: ceil_div(len(busy), _SAMPLE_TILES[self.plane.effort])]
        if header.step == EXACT:
            in_steps = coefficients_of(targets[sample], lifting, basis.order)
        else:
            in_steps = targets[sample] * np.float32(1 / header.step)
        population = len(busy) / len(sample)
        return fit_model(in_steps, coded[sample], basis, lifting.pivots, population, self.predict)

    def _write(self, header: Header, varied: Array, recovery: _Recovery) -> Encoded:
        plane, (model, symbols, shapes, corrections, cells, overshoots) = self.plane, recovery
        encoded, first_context = _write_symbols(symbols, self.count, header)
        shared = write_header(header._replace(first_context=first_context))
        shared += stream.write_sparse(varied & (cells.minimum >= cells.maximum))
        shared += stream.write_sparse(overshoots) + write_model(model) + encoded.shared
        encoded = encoded._replace(shared=shared, sides=cells.sides)
        if header.corrected:
            corrected = stream.pixels_of(varied, cells.size, plane.present)
            written = write_corrections(
                join_tiles(corrections, plane.shape), corrected, _MOST_LISTED
            )
            encoded = _append(encoded, written)
        if not header.tolerance:
            return encoded
        terms = terms_of_index(cells, self.mode)
        terms.values[:] += overshoots
        applied = corrections if header.corrected else None
        stream.anchor(shapes, self.tiles, plane.present, cells, terms, header, applied)
        return encoded._replace(decoded=join_tiles(shapes, plane.shape))


def _write_symbols(symbols: Symbols, tiles: int, header: Header) -> tuple[Encoded, int]:
    numbers = symbols.numbers.ravel()[: tiles * AREA]
    contexts = symbols.contexts.ravel()[: tiles * AREA].astype(np.uint8)
    counts = np.zeros((SKIP + 1, BINS), np.int64)
    count_numbers(numbers, contexts, counts)
    residuals = Residuals(np.arange(tiles), tiles, numbers, contexts, counts[:SKIP])
    # Quantized coefficients are mostly zero, and only a large table makes a zero nearly free.
    return write_tiles(residuals, 10 if header.step == EXACT else 11)


def _append(first: Encoded, second: Encoded) -> Encoded:
    """Put the second's shared part after the first's, and likewise the bytes of each tile."""
    assert first.tile_lengths is not None and second.tile_lengths is not None
    if len(first.body) + len(second.body) >= MAX_BODY:
        raise UnsuitableError("The streams are too long.")
    pieces = _split(first.body, first.tile_lengths), _split(second.body, second.tile_lengths)
    return first._replace(
        body=b"".join(itertools.chain.from_iterable(zip(*pieces, strict=True))),
        shared=first.shared + second.shared,
        tile_lengths=first.tile_lengths + second.tile_lengths,
    )


def _split(body: bytes, lengths: Array) -> list[bytes]:
    return [body[start:end] for start, end in itertools.pairwise([0, *lengths.cumsum().tolist()])]


_SPARSE_RATE, _EXACT_RATE = 1.3, 2.0
"""In bit/px. Below the first, the best step is near 2T + 1. Above the second, exact may win."""
_STEP_RATIO = {"default": 2.0, "max": 1.4}
_TRIALS = {"default": 2, "max": 6}


def smallest_within_tolerance(encoder: PlaneEncoder) -> Encoded:
    """Meet the tolerance in few bytes: by the exact transform, or by a step and corrections."""
    plane = encoder.plane
    tolerance, effort = plane.tolerance, plane.effort
    # The exact transform tells a block's order from differences of 32 bits.
    liftable = encoder.limits[1] - encoder.limits[0] + 2 * tolerance < (1 << 31) - 1
    if liftable and not tolerance and effort != "max":
        return encoder.exact(0)
    step = 2.0 * tolerance + 1
    if not tolerance:
        spans = plane.cells.maximum - plane.cells.minimum
        step = max(3.0, float(np.median(spans[spans >= 0])) / 16)
    best = encoder.at_step(step, tolerance)
    rate = 8 * best.size / count_bits(plane.present)
    if effort == "fast" or (effort == "default" and rate < _SPARSE_RATE):
        return best
    best = _walk(encoder, best, step)
    if liftable and (rate > _EXACT_RATE or effort == "max"):
        best = min(best, encoder.exact(tolerance), key=lambda encoded: encoded.size)
    return best


def _walk(encoder: PlaneEncoder, best: Encoded, step: float) -> Encoded:
    """Raise the step while that helps. At the greatest effort, lower it if it does not."""
    effort = encoder.plane.effort
    ratio = _STEP_RATIO[effort]
    for trial in range(_TRIALS[effort]):
        other = encoder.at_step(step * ratio, encoder.plane.tolerance)
        if other.size < best.size:
            best, step = other, step * ratio
        elif trial == 0 and effort == "max":
            ratio = ratio**-0.5
        else:
            break
    return best
