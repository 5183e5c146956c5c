"""From a cell's coefficients to its shape, for `LANES` tiles at once.

Scratch arrays are flat, laid out [slot][lane]. Places and strides count slots.
"""

from __future__ import annotations

import numpy as np

from rangestore.arrays import Array
from rangestore.codecs.oplt.bases import PROBES, CellBasis
from rangestore.kernels import lanes
from rangestore.kernels.compile import inline
from rangestore.kernels.lanes import LANES


@inline
def _multiply(matrix: Array, source: Array, at: int, stride: int, target: Array, to: int) -> None:
    """`matrix` times a line of slots, four rows at a time."""
    for row in range(0, len(matrix), 4):
        first = second = third = fourth = lanes.splat(0.0)
        for col in range(matrix.shape[1]):
            value, top = lanes.load(source, (at + col * stride) * LANES), np.uint64(row)
            first += value * matrix[top, col]
            second += value * matrix[top + np.uint64(1), col]
            third += value * matrix[top + np.uint64(2), col]
            fourth += value * matrix[top + np.uint64(3), col]
        place = (to + row * stride) * LANES
        lanes.store(target, place, first)
        lanes.store(target, place + stride * LANES, second)
        lanes.store(target, place + 2 * stride * LANES, third)
        lanes.store(target, place + 3 * stride * LANES, fourth)


@inline
def invert(basis: CellBasis, step: float, coefficients: Array, spare: Array, pixels: Array) -> None:
    """The linear inverse in equation 8, with no DC, rounded to integers."""
    size = len(basis.vertical)
    width, slots = 2 * size, 2 * size * size
    for x in range(width):
        _multiply(basis.vertical, coefficients, x, width, spare, x)
    for start in range(0, slots, width):
        _multiply(basis.horizontal, spare, start, np.int64(1), spare, slots)
        for x in range(width):
            pixel = lanes.floor_to_int(lanes.load(spare, (slots + x) * LANES) * step + 0.5)
            lanes.store(pixels, (start + x) * LANES, pixel)


@inline
def probe_edges(basis: CellBasis, known: Array, bottoms: Array, column: int) -> None:
    """Leave the cell's bottom edge for the cell below, and its right edge for the next."""
    size = len(basis.vertical)
    width = 2 * size
    for x in range(width):
        _multiply(basis.bottom_probe, known, x, width, bottoms, column * PROBES * width + x)
    for y in range(size):
        probes = (size + PROBES) * width + y * PROBES
        _multiply(basis.right_probe, known, y * width, np.int64(1), known, probes)
