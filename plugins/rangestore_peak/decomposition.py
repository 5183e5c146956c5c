"""PTWT of a plane (section V-A), level by level until one low coefficient is left.

A level has two *passes* that may have peaks: pass 2n along the rows of level n, and pass 2n + 1
down the columns of their low band. The high band's columns always take the plain wavelet.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rangestore.plugin import Array, Shape
from rangestore_peak.transform import merge_with_peaks, split_with_peaks
from rangestore_peak.wavelet import (
    merge_columns,
    merge_level,
    merge_rows,
    merge_to_pixels,
    split_columns,
    split_rows,
    to_pixels,
)

PeakSource = Callable[[int, Array], Array | None]
"""From a pass and its lines, which are rows of a view, to its peak map if it is to have one."""


class Decomposition(NamedTuple):
    root: float
    """The last low coefficient."""
    levels: list[list[Array]]
    """From the finest level: HL (high along rows), LH and HH."""
    maps: dict[int, Array]
    """The peak maps by pass. That of a column pass has a row for each column."""


def band_shapes(shape: Shape) -> list[list[Shape]]:
    rows, cols = shape
    levels = []
    while rows * cols > 1:
        low_rows, low_cols = (rows + 1) // 2, (cols + 1) // 2
        levels.append([(low_rows, cols // 2), (rows // 2, low_cols), (rows // 2, cols // 2)])
        rows, cols = low_rows, low_cols
    return levels


def decompose(plane: Array, peaks_for: PeakSource) -> Decomposition:
    levels: list[list[Array]] = []
    maps = {}
    while plane.size > 1:
        number = 2 * len(levels)
        peaks = peaks_for(number, plane)
        if peaks is None:
            low, high = split_rows(plane)
        else:
            maps[number] = peaks
            low, high = split_with_peaks(plane, peaks)
        peaks = peaks_for(number + 1, low.T)
        if peaks is None:
            plane, lh = split_columns(low)
        else:
            maps[number + 1] = peaks
            plane, lh = map(_transposed, split_with_peaks(_transposed(low), peaks))
        hl, hh = split_columns(high)
        levels.append([hl, lh, hh])
    return Decomposition(float(plane[0, 0]), levels, maps)


def compose(parts: Decomposition, unit: float) -> Array:
    """Undo `decompose` and round to int32, given bands that count in multiples of `unit`."""
    plane = np.full((1, 1), float(parts.root))
    for level, bands in reversed(list(enumerate(parts.levels))):
        across, down = parts.maps.get(2 * level), parts.maps.get(2 * level + 1)
        if across is None and down is None:
            if level == 0:
                return merge_to_pixels(plane, bands, unit)
            plane = merge_level(plane, bands, unit)
            continue
        hl, lh, hh = (band * unit for band in bands)
        if down is None:
            low = merge_columns(plane, lh)
        else:
            low = _transposed(merge_with_peaks(_transposed(plane), _transposed(lh), down))
        high = merge_columns(hl, hh)
        plane = merge_rows(low, high) if across is None else merge_with_peaks(low, high, across)
    return to_pixels(plane)


def _transposed(plane: Array) -> Array:
    return np.ascontiguousarray(plane.T)
