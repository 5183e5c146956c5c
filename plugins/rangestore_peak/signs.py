"""The sign of a coefficient, predicted from eight neighbours by weights that learn as they go.

Ridges and stripes leave patterns of signs that differ from plane to plane. A table of contexts as
wide as this would take most of a plane to learn them.
"""

from __future__ import annotations

import numpy as np

from rangestore.plugin import Array, inline, range_coder
from rangestore_peak.contexts import Rows

_RATE = 0.03


def new_sign_weights() -> Array:
    """For HL, LH and HH, in the order of `code_sign`. The start is what the filters alone cause."""
    weights = np.zeros((3, 8))
    weights[:, :2] = (-0.25, 0.25), (0.25, -0.25), (-0.125, -0.125)
    return weights


@inline
def _lean(weights: Array, near: tuple[int, ...], first: int) -> float:
    one = weights[first] * near[first] + weights[first + 1] * near[first + 1]
    return one + (weights[first + 2] * near[first + 2] + weights[first + 3] * near[first + 3])


@inline
def code_sign(
    coder: Array,
    data: Array,
    weights: Array,
    rows: Rows,
    x: int,
    size: int,
    activity: int,
    negative: int,
) -> int:
    """1 if the multiple at `x`, counted from the end of the margin, is negative."""
    second, above, line = rows
    at, one, two = np.uint64(x + 2), np.uint64(1), np.uint64(2)
    west, north, far_west, far_north = line[at - one], above[at], line[at - two], second[at]
    corners = above[at - one], above[at + one], above[at - two], above[at + two]
    near = (west, north, far_west, far_north) + corners  # noqa: RUF005
    spread = (activity / 64 + 0.5 * size) ** 2
    lean = size * (_lean(weights, near, 0) + _lean(weights, near, 4))
    chance = 0.5 + 0.49 * lean / (0.5 * spread + abs(lean))
    negative = range_coder.code_with_chance(coder, data, np.int64(chance * 65536), negative)
    change = _RATE * size / spread * (1 - negative - chance)
    for tap in range(8):
        weights[tap] += change * near[tap]
    return negative
