"""Folding: the part of a bell that reaches over a window's edge is mirrored back inside.

Two windows overlap by half the side of the smaller. The quadtree's coarse edges are folded before
its fine ones, so that a large window does not see what its small neighbours do among themselves.
"""

from __future__ import annotations

import numpy as np

from rangestore.plugin import Array, inline, kernel, lanes
from rangestore_lct.bells import Bell
from rangestore_lct.tiling import LARGEST, PATCH, SIDES


def fold(plane: Array, tiling: Array, bell: Bell) -> None:
    for level in reversed(SIDES):
        _fold_rows(plane, tiling, level, bell.folding)
        _fold_columns(plane, tiling, level, bell.folding)


def unfold(plane: Array, tiling: Array, bell: Bell) -> None:
    for level in SIDES:
        _fold_columns(plane, tiling, level, bell.unfolding)
        _fold_rows(plane, tiling, level, bell.unfolding)


@inline
def _edge_spacing(level: int) -> int:
    """The edges of a level lie at odd multiples of it, and those of the last at all multiples."""
    return level if level == LARGEST else 2 * level


@inline
def _overlap(before: int, after: int, level: int) -> int:
    """How far the bells reach between windows of these sides: 0 if they are one window."""
    return 0 if after > level else min(before, after) >> 1


@kernel
def _fold_rows(plane: Array, tiling: Array, level: int, weights: Array) -> None:
    height, width = plane.shape
    for edge in range(level, height, _edge_spacing(level)):
        above, below = tiling[(edge - 1) // PATCH], tiling[edge // PATCH]
        for patch in range(len(below)):
            overlap, first = _overlap(above[patch], below[patch], level), patch * PATCH
            for i in range(overlap):
                own, other = weights[0, overlap + i], weights[1, overlap + i]
                after, before = first + (edge + i) * width, first + (edge - 1 - i) * width
                even, odd = lanes.load(plane, after), lanes.load(plane, before)
                lanes.store(plane, after, even * own + odd * other)
                lanes.store(plane, before, odd * own - even * other)


@kernel
def _fold_columns(plane: Array, tiling: Array, level: int, weights: Array) -> None:
    for patch in range(len(tiling)):
        sides = tiling[patch]
        for edge in range(level, plane.shape[1], _edge_spacing(level)):
            overlap = _overlap(sides[(edge - 1) // PATCH], sides[edge // PATCH], level)
            for row in range(PATCH if overlap else 0):
                line = plane[patch * PATCH + row]
                for i in range(overlap):
                    column = np.uint64(overlap + i)
                    own, other = weights[0, column], weights[1, column]
                    after, before = np.uint64(edge + i), np.uint64(edge - 1 - i)
                    even, odd = line[after], line[before]
                    line[after], line[before] = even * own + odd * other, odd * own - even * other
