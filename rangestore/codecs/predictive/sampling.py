"""Samples for fitting: the difference of each tap from its pixel."""

from __future__ import annotations

import numpy as np

from rangestore.arrays import Array, Shape, scattered_places
from rangestore.codecs.interface import Plane
from rangestore.codecs.predictive.layout import NEAR_TAPS, REACH, TAPS
from rangestore.kernels.bitmap import count_bits
from rangestore.kernels.compile import inline, kernel

_WINDOW = (1 << 2 * REACH + 1) - 1


def scattered_samples(plane: Plane, wanted: int) -> Array:
    """Samples that tell something: none from voids or flats. It looks harder if those abound."""
    found = np.zeros((0, NEAR_TAPS), np.float32)
    # Voids are known beforehand, and flats are found out.
    first = wanted * min(plane.values.size // max(count_bits(plane.present), 1), 12)
    for tries in first, max(first, 8 * wanted):
        places = scatter(plane.shape, tries)
        found = np.empty((len(places), NEAR_TAPS), np.float32)
        count = gather_samples(
            plane.values, plane.present.view(np.uint8), plane.float_bits, places, True, found
        )
        found = found[:count][:: max(count // wanted, 1)]
        if count > wanted // 3 or tries >= min(plane.values.size, 8 * wanted):
            break
    return found


def scatter(shape: Shape, count: int) -> Array:
    """Rows and columns of one random pixel in each of `count` equal stretches of the plane."""
    size = shape[0] * shape[1]
    return np.stack(np.divmod(scattered_places(size, count).astype(np.int32), shape[1]), axis=1)


@kernel
def gather_samples(
    values: Array, present: Array, floats: bool, places: Array, compact: bool, samples: Array
) -> int:
    """A sample for each place. One that tells nothing is dropped if `compact`, or else zeroed."""
    (height, width), taps, count = values.shape, samples.shape[1], 0
    for place in range(len(places)):
        y, x = np.int64(places[place, 0]), np.int64(places[place, 1])
        usable, varies = REACH <= y < height and REACH <= x < width - REACH, False
        for up in range(REACH + 1 if usable else 0):
            words, bit = present[y - up], x - REACH
            around = words[bit >> 3] | np.int64(words[min((bit >> 3) + 1, len(words) - 1)]) << 8
            usable &= around >> (bit & 7) & _WINDOW == _WINDOW
        centre = _number(values[y, x], floats) if usable else 0.0
        for tap in range(taps if usable else 0):
            row, col = np.uint64(y - TAPS[tap, 0]), np.uint64(x - TAPS[tap, 1])
            change = _number(values[row, col], floats) - centre
            samples[count, tap] = change
            usable &= abs(change) < 1e12
            varies |= change != 0
        if not (usable and varies):
            if compact:
                continue
            for tap in range(taps):
                samples[count, tap] = 0
        count += 1
    return count


@inline
def _number(integer: int, floats: bool) -> float:
    if floats:
        return np.float64(np.int32(integer ^ (integer >> 31 & 0x7FFF_FFFF)).view(np.float32))
    return np.float64(integer)
