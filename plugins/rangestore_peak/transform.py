"""The peak transform (section II), and with the wavelet, PTWT (section III), along rows.

The paper counts samples from 1 and puts peaks on even ones. Here those are the odd samples, on
which the high-pass filter is centred, so a peak map has the shape of the high band. It is uint8.

A *pair* is the two first differences from one odd sample to the next. Cascading curve segments only
reorders pairs. The lone difference before the first pair stays first, and one after the last, last.
"""

from __future__ import annotations

import numpy as np

from rangestore.plugin import Array, kernel
from rangestore_peak.wavelet import merge_rows, split_rows


def forward(lines: Array, peaks: Array) -> Array:
    """Equation 3: the odd-numbered segments of each row in cascade, then the even-numbered ones."""
    return _cascade(lines, _orders(peaks)[0], 2)


def backward(lines: Array, peaks: Array) -> Array:
    """Equation 8, which undoes `forward`."""
    return _cascade(lines, _orders(peaks)[1], 2)


def split_with_peaks(lines: Array, peaks: Array) -> tuple[Array, Array]:
    """Figure 8: the low and high bands of the transformed rows, back at their own places.

    A high coefficient has no level to keep, so it moves with the pair that it starts, unshifted.
    """
    low, high = split_rows(forward(lines, peaks))
    inverse = _orders(peaks)[1]
    return _cascade(low, inverse, 1), _moved(high, inverse)


def merge_with_peaks(low: Array, high: Array, peaks: Array) -> Array:
    order, inverse = _orders(peaks)
    return _cascade(merge_rows(_cascade(low, order, 1), _moved(high, order)), inverse, 2)


def _orders(peaks: Array) -> Array:
    """For each row, the pair at each place of the cascade, and the place of each pair."""
    orders = np.empty((2, len(peaks), max(peaks.shape[1] - 1, 0)), np.int32)
    _order_rows(peaks, orders[0], orders[1])
    return orders


def _moved(high: Array, order: Array) -> Array:
    moved = high.copy()
    _move_rows(high, order, moved)
    return moved


def _cascade(lines: Array, order: Array, spacing: int) -> Array:
    cascaded = np.empty_like(lines)
    _cascade_rows(lines, order, spacing, cascaded)
    return cascaded


@kernel
def order_line(peaks: Array, order: Array) -> None:
    """The pairs of the odd-numbered segments, then the others."""
    parity = odd = even = 0
    for pair in range(len(order)):
        parity ^= peaks[pair]
        even += 1 - parity
    parity = 0
    for pair in range(len(order)):
        parity ^= peaks[pair]
        order[even if parity else odd] = pair
        odd, even = odd + 1 - parity, even + parity


@kernel
def cascade_line(line: Array, order: Array, spacing: int, cascaded: Array) -> None:
    """Join runs of differences in the given order, each shifted to meet the one before.

    A pair spans 2 differences in a row, and 1 in its low band.
    """
    first = min(spacing, len(line)) - 1
    cascaded[0] = line[0]
    level = cascaded[first] = line[first]
    for place in range(len(order)):
        start, goal = first + spacing * order[place], first + spacing * place
        shift = level - line[np.uint64(start)]
        for offset in range(1, spacing + 1):
            level = cascaded[np.uint64(goal + offset)] = line[np.uint64(start + offset)] + shift
    if len(line) > first + spacing * len(order) + 1:
        cascaded[-1] = level + (line[-1] - line[-2])


@kernel
def _order_rows(peaks: Array, order: Array, inverse: Array) -> None:
    for row in range(len(peaks)):
        order_line(peaks[row], order[row])
        for place in range(order.shape[1]):
            inverse[row, order[row, place]] = place


@kernel
def _move_rows(high: Array, order: Array, moved: Array) -> None:
    for row in range(len(high)):
        for place in range(order.shape[1]):
            moved[row, place] = high[row, order[row, place]]


@kernel
def _cascade_rows(lines: Array, order: Array, spacing: int, cascaded: Array) -> None:
    for row in range(len(lines)):
        cascade_line(lines[row], order[row], spacing, cascaded[row])
