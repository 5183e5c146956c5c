"""What the levels coded so far say about the next: the terms of each decision.

A model has a part for each kind of decision, and a part has three slots of terms. The first term
of a flag or a magnitude goes by the size that the neighbours predict, in quarter octaves.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rangestore.plugin import Array, bit_length, inline
from rangestore_lct.odds import Terms, new_terms
from rangestore_lct.windows import GROUP, LEFT, MARGIN, NORTH, SIDE, START, TOP, WEST, Windows

_SLOT = 256
_PART = 3 * _SLOT
_FLAG, _SIGN, _MAGNITUDE = range(3)
_RUNGS = 6
"""How many of a magnitude's unary decisions have a part of their own."""


class Group(NamedTuple):
    """4 x 4 levels of one window, and what is known around them."""

    u: int
    v: int
    """Its lowest vertical and horizontal frequency."""
    side_bits: int
    stride: int
    start: int
    """Where the window's levels start."""
    band: int
    west: int
    north: int
    """The windows to compare with, or -1 for both."""
    inner: int
    outer: int
    """The magnitudes in two groups below it in frequency, and in two other windows; or -1."""


def new_model() -> Array:
    prior, size = np.zeros((_MAGNITUDE + 2 * _RUNGS, _PART)), np.arange(_SLOT)
    prior[_FLAG, :_SLOT] = np.minimum(0.3 * size - 4, 8)
    prior[_MAGNITUDE, :_SLOT] = np.minimum(0.2 * size - 3.2, 2)
    prior[_MAGNITUDE + 1, :_SLOT] = np.minimum(0.25 * size - 5.2, 1.5)
    return new_terms(prior)


@inline
def _terms(part: int, first: int, second: int, third: int) -> Terms:
    base = part * _PART
    return base + first, base + _SLOT + second, base + 2 * _SLOT + third


@inline
def _quarter_octaves(size: int) -> int:
    dropped = max(bit_length(size) - 3, 0)
    return 4 * dropped + (size >> dropped)


@inline
def _octaves(size: int) -> int:
    """From 1 to 7, or 0 for a size that is not known."""
    return min(bit_length(size), 6) + 1 if size >= 0 else 0


@inline
def _size(levels: Array, at: int) -> int:
    return abs(np.int64(levels[np.uint64(at)]))


@inline
def _sign(levels: Array, at: int) -> int:
    level = levels[np.uint64(at)]
    return np.int64(level > 0) + 2 * np.int64(level < 0)


@inline
def _comparable(table: Array, neighbour: int, side: int) -> int:
    """A much larger window has not reached this frequency yet."""
    return -1 if neighbour < 0 or table[neighbour, SIDE] > 2 * side else neighbour


@inline
def _twin_sum(windows: Windows, other: int, u: int, v: int, side_bits: int) -> int:
    window = windows.table[np.uint64(other)]
    y = window[TOP] + (u * window[SIDE] >> side_bits)
    x = window[LEFT] + (v * window[SIDE] >> side_bits)
    return np.int64(windows.sums[np.uint64(y // GROUP), np.uint64(x // GROUP)])


@inline
def _twin_size(windows: Windows, other: int, u: int, v: int, side_bits: int) -> int:
    """The magnitude at the same frequency in another window."""
    window = windows.table[np.uint64(other)]
    row, column = u * window[SIDE] >> side_bits, v * window[SIDE] >> side_bits
    return _size(windows.levels, window[START] + row * (window[SIDE] + MARGIN) + column)


@inline
def survey_group(windows: Windows, window: Array, u: int, v: int) -> Group:
    side, y, x = window[SIDE], (window[TOP] + u) // GROUP, (window[LEFT] + v) // GROUP
    side_bits = bit_length(side) - 1
    above = np.int64(windows.sums[np.uint64(y - 1), np.uint64(x)]) if u else -1
    beside = np.int64(windows.sums[np.uint64(y), np.uint64(x - 1)]) if v else -1
    inner = above + beside if u and v else 2 * max(above, beside)
    west = _comparable(windows.table, window[WEST], side)
    north = _comparable(windows.table, window[NORTH], side)
    west, north, outer = north if west < 0 else west, west if north < 0 else north, -1
    if west >= 0:
        outer = _twin_sum(windows, west, u, v, side_bits)
        outer += _twin_sum(windows, north, u, v, side_bits)
    band = min(8 * (u + v) >> side_bits, 7)
    return Group(u, v, side_bits, side + MARGIN, window[START], band, west, north, inner, outer)


@inline
def flag_terms(levels: Array, group: Group) -> Terms:
    """For whether a group is coded at all."""
    inner, outer = group.inner, group.outer
    if outer < 0:
        expected = 2 * inner if inner >= 0 else 64
    else:
        expected = inner + outer if inner >= 0 else 4 * outer + 8
    corner = group.start + group.u * group.stride + group.v
    for i in range(GROUP if inner > 0 else 0):
        rim = _size(levels, corner - group.stride + i) + _size(
            levels, corner + i * group.stride - 1
        )
        expected += 3 * rim
    place = ((group.side_bits - 3) * 8 + group.band) * 4 + 2 * (group.u > 0) + (group.v > 0)
    size = min(_quarter_octaves(2 * expected), 63)
    return _terms(np.int64(_FLAG), size, 8 * _octaves(outer) + _octaves(inner), place)


@inline
def magnitude_context(
    windows: Windows, group: Group, u: int, v: int, all_zero: bool
) -> tuple[int, Terms]:
    """How many low bits of a magnitude go raw, and the contexts for `rung_terms`."""
    levels, stride = windows.levels, group.stride
    at = group.start + u * stride + v
    near = _size(levels, at - 1) + _size(levels, at - stride)
    far = _size(levels, at - 2) + _size(levels, at - 2 * stride)
    far += _size(levels, at - stride - 1) + _size(levels, at - stride + 1)
    expected, twins = (6 * near + 3 * far) << (u == 0 or v == 0), 0
    if group.outer >= 0:
        twins = _twin_size(windows, group.west, u, v, group.side_bits)
        twins += _twin_size(windows, group.north, u, v, group.side_bits)
        expected += 4 * twins + (group.outer >> 2)
    else:
        expected += expected >> 1
    raw = min(max(bit_length(expected) - 7, 0), 30)
    passed = GROUP * (u - group.u) + v - group.v
    if all_zero and passed >= GROUP:  # The longer a coded group stays empty, the likelier a level.
        around = 128 + 4 * passed + min(bit_length(expected) >> 1, 3)
    else:
        around = 8 * min(bit_length(twins >> raw), 3) + _octaves(group.outer)
        around = 4 * around + min(bit_length(near >> raw), 3)
    border = min(u, v, 2) + 1 if u + v else 0
    place = ((group.side_bits - 3) * 4 + border) * 8 + group.band
    return raw, (_quarter_octaves(expected >> raw), around, place)


@inline
def rung_terms(context: Terms, raw: int, rung: int) -> Terms:
    """For whether a magnitude, without its raw bits, is above `rung`."""
    size, around, place = context
    return _terms(_MAGNITUDE + min(rung, _RUNGS - 1) + _RUNGS * (raw > 0), size, around, place)


@inline
def sign_terms(levels: Array, group: Group, u: int, v: int) -> Terms:
    """An edge in a window makes its signs alternate in a pattern."""
    stride = group.stride
    at = group.start + u * stride + v
    beside, above = _sign(levels, at - 1), _sign(levels, at - stride)
    corner = 9 * beside + 3 * above + _sign(levels, at - stride - 1)
    along = 9 * beside + 3 * _sign(levels, at - 2) + min(u, 2)
    down = 9 * above + 3 * _sign(levels, at - 2 * stride) + min(v, 2)
    return _terms(np.int64(_SIGN), corner, along, down)
