"""The count, area and volume that one chunk adds between each level and the one below it."""

from __future__ import annotations

from functools import reduce

import numpy as np

from rangestore.arrays import Array
from rangestore.chunk.index import cell_pixels
from rangestore.chunk.reader import Chunk
from rangestore.codecs.cells import Cells
from rangestore.concurrency import cached_property
from rangestore.kernels.bitmap import TILE, count_bits, occupied_tiles
from rangestore.query.answers.kernels import (
    BUCKETS,
    COPIES,
    SLACK,
    add_to_bins,
    add_to_histogram,
    file_levels,
)
from rangestore.query.area import Ground
from rangestore.query.knots import Weights
from rangestore.raster.window import Window

_MOST_INTEGERS = 1 << 16
_MOST_PIXELS = 1 << 21
"""Beyond this, a count and a precise area no longer share 63 bits."""


class Bins:
    def __init__(self, levels: Array, meaning: tuple[float, float]) -> None:
        """Levels rise. `meaning` is the scale and offset from stored values to their heights."""
        self._levels, self._meaning = np.append(levels, np.inf), meaning

    def of_chunk(self, chunk: Chunk, wanted: Array, ground: Ground, window: Window) -> Array:
        """[quantity, level], for the valid pixels of a bitmap."""
        index, sums = chunk.index, np.zeros((3, len(self._levels)))
        coded, weights = wanted & index.present, ground.knots(window)
        if (water := _commonest_flat(index.cells)) is not None:
            flat = (index.cells.minimum == water) & (index.cells.maximum == water)
            still = coded & cell_pixels(flat, coded, index.cells.size)
            if count := count_bits(still):
                size = np.array([count]), np.array([ground.area(window, still)])
                sums += self._of_values(index.values_of(np.array([water])), *size)
                coded = coded & ~still
        if coded.any():
            occupied = index.cells.minimum <= index.cells.maximum
            least = int(index.cells.minimum[occupied].min())
            span = int(index.cells.maximum[occupied].max()) - least + 1
            pixels = chunk.shape[0] * chunk.shape[1]
            if span <= min(_MOST_INTEGERS, pixels // 8) and pixels <= _MOST_PIXELS:
                counts, areas = _histogram(chunk, coded, weights, least, span)
                used = np.flatnonzero(counts)
                sums += self._of_values(index.values_of(used + least), counts[used], areas[used])
            else:
                sums += self._of_tiles(chunk, coded, weights)
        if index.exceptions is not None:
            _, rows, cols, values = index.exceptions
            kept = wanted[rows, cols >> 6] >> (cols & 63) & 1 == 1
            knots, rows, (at, rest) = weights[0], rows[kept], np.divmod(cols[kept], weights[1])
            left, right = (knots[rows, np.minimum(at + k, knots.shape[1] - 1)] for k in (0, 1))
            areas = left + (right - left) * rest / weights[1]
            sums += self._of_values(values[kept], None, areas)
        return sums[:, :-1]

    @np.errstate(all="ignore")
    def _of_values(self, values: Array, counts: Array | None, areas: Array) -> list[Array]:
        heights = values.astype(np.float64) * self._meaning[0] + self._meaning[1]
        at = self._levels[:-1].searchsorted(heights)
        volumes = areas * (self._levels[at] - heights)
        return [np.bincount(at, part, len(self._levels)) for part in (counts, areas, volumes)]

    @cached_property
    def _filed(self) -> tuple[Array, Array]:
        bins = np.empty(BUCKETS, np.int32)
        file_levels(self._levels, bins)
        return self._levels, bins

    @np.errstate(all="ignore")
    def _of_tiles(self, chunk: Chunk, coded: Array, weights: Weights) -> Array:
        sums = np.zeros((len(self._levels), COPIES, 4))
        rest = weights, self._meaning, self._filed, (np.empty(TILE), np.empty(TILE, np.int32))
        for tiles, integers in chunk.tiles(occupied_tiles(coded)):
            values = chunk.index.values_of(integers)
            values = values if values.dtype == np.float32 else values.astype(np.float64, copy=False)
            add_to_bins(values, (tiles, coded), *rest, sums.reshape(-1))
        return sums.sum(axis=1).T[:3]


def _commonest_flat(cells: Cells) -> int | None:
    """The integer of a sea or lake that is large enough to be worth taking from the index."""
    flat = cells.minimum[cells.minimum == cells.maximum]
    if 16 * len(flat) <= cells.minimum.size:
        return None
    integers, counts = np.unique(flat, return_counts=True)
    return int(integers[counts.argmax()])


def _histogram(
    chunk: Chunk, coded: Array, weights: Weights, least: int, span: int
) -> tuple[Array, Array]:
    """The count and area of each of a chunk's integers. Few of them need mapping to values."""
    # A sum has the count in its high bits. Below them is the area above the smallest pixel's, in
    # steps so fine that the whole chunk just fits.
    pixel_bits = (chunk.shape[0] * chunk.shape[1]).bit_length()
    area_bits = 63 - pixel_bits
    base, spread = float(weights[0].min()), float(np.ptp(weights[0]))
    steps = (2.0 ** min(area_bits - pixel_bits, 50) - 2 * SLACK) / (spread or base or 1.0)
    # As many copies as leave the histogram in the CPU's cache.
    copies = 16 if span <= 1 << 9 else 8 if span <= 1 << 11 else 2
    histogram = np.zeros(copies << (span - 1).bit_length(), np.int64)
    packing = least, copies, 1 << area_bits, base, steps
    entries = np.empty((TILE, TILE), np.uint32)
    for tiles, integers in chunk.tiles(occupied_tiles(coded)):
        words = integers.astype(np.int32, copy=False)  # Only their low bits matter.
        add_to_histogram(words, (tiles, coded), weights, packing, entries, histogram)
    packed = reduce(np.add, (histogram[copy : span * copies : copies] for copy in range(copies)))
    counts, above_base = packed >> area_bits, packed & ((1 << area_bits) - 1)
    return counts, counts * base + (above_base - counts * SLACK) / steps
