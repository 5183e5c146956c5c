"""What encoder and decoder work out at one AC coefficient, for `LANES` tiles at once.

A coefficient is coded as a number of steps from its guess. That number's size, divided by the
usual size at its frequency, is comparable between frequencies and between cells.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from rangestore.arrays import Array
from rangestore.codecs.oplt.bases import NEAR, CellBasis
from rangestore.codecs.oplt.model import Model
from rangestore.kernels import lanes
from rangestore.kernels.compile import inline
from rangestore.kernels.lanes import LANES

Lanes = Any

_SCALE_FLOOR = 1 / 32
_LEAST_EXPECTED = 2.0**-9
_FIRST_CONTEXT = (127 - 9) << 1
_ROUNDER = 1.5 * 2**15


@inline
def predict(model: Model, known: Array, entry: int) -> Lanes:
    total = lanes.splat(0.0)
    for tap in range(model.tap_starts[entry], model.tap_starts[entry + 1]):
        total += lanes.load(known, model.tap_sources[tap] * LANES) * model.tap_weights[tap]
    return total


@inline
def coarsen(guess: Lanes) -> Lanes:
    """Rounded to 1/256, so that a chain of guesses never dwindles to a slow subnormal."""
    return (guess + _ROUNDER) - _ROUNDER


@inline
def level_at(basis: CellBasis, sizes: Array, place: int, around: Lanes, recent: Lanes) -> Lanes:
    """The likely relative size: from like frequencies, the two cells around, and a running mean."""
    near = lanes.splat(0.0)
    for other in range(NEAR):
        near += lanes.load(sizes, basis.near[place, other] * LANES)
    return (around * (5 / 32) + recent * (3 / 8)) + near * (5 / 64)


@inline
def expected_steps(level: Lanes, scale: float) -> Lanes:
    return level * (scale + _SCALE_FLOOR) + (scale / 16 + _LEAST_EXPECTED)


@inline
def context_of(expected: Lanes) -> Lanes:
    """Two to an octave: a float's leading bits are a logarithm."""
    return (lanes.bits_of_float(lanes.minimum(expected, 2.0**30)) >> 22) - _FIRST_CONTEXT


@inline
def relative_size(steps: Lanes, scale: float) -> Lanes:
    """Never quite zero, so that running means stay clear of subnormals."""
    inverse = np.float32(1) / np.float32(scale + _SCALE_FLOOR)
    return _absolute(lanes.to_float(steps)) * inverse + 2.0**-20


@inline
def quantize(error: Lanes, expected: Lanes) -> Lanes:
    """A whole number of steps. The likelier small numbers are, the more it leans to them."""
    lean = lanes.maximum(0.3 - expected * 0.18, 0.03)
    steps = lanes.floor_to_int(lanes.minimum(_absolute(error) + (0.5 - lean), 2.0**30))
    return negated(steps, error < 0.0)


@inline
def negated(value: Lanes, where: Lanes) -> Lanes:
    return (value ^ where) - where


@inline
def _absolute(value: Lanes) -> Lanes:
    return lanes.float_of_bits(lanes.bits_of_float(value) & 0x7FFF_FFFF)
