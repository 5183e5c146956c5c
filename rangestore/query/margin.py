"""Ranges of decoded values that were certainly, or possibly, in a range before compression.

A pixel moved by no more than the store's error and crossed no preserved level. That is worked out
in stored values, where both promises were made, and every rounding widens the doubt.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from rangestore.arrays import DType
from rangestore.query.selection import Selection
from rangestore.store.table import ChunkTable
from rangestore.values.keys import key_limits, key_of, values_of
from rangestore.values.ranges import Bounds, Interval, Number, level_cuts, physical, stored_interval

Errors = dict[tuple[float, float], float]
"""By scale and offset, the most that a stored value changed."""
NOTHING = Bounds(0, 0, True, True)


def stored_errors(selection: Selection, table: ChunkTable) -> Errors:
    """Over the selection's planes. Infinite where it is unknown.

    The table has what was measured, or the bound for a chunk that another program wrote.
    """
    layout = selection.files.layout
    largest = np.zeros(layout.raster.plane_count)
    known = np.nan_to_num(table.column("largest_error"), nan=math.inf, posinf=math.inf)
    np.maximum.at(largest, layout.place(table.column("number"))[0], known)
    errors: Errors = {}
    for plane in selection.planes:
        meaning = layout.raster.band(plane).scale, layout.raster.band(plane).offset
        errors[meaning] = max(errors.get(meaning, 0.0), float(largest[plane]))
    return errors


def possible(selection: Selection, table: ChunkTable) -> Selection:
    errors = stored_errors(selection, table)
    if not any(errors.values()):
        return selection
    return _between(selection, _reach(selection, errors, selection.bounds))


def certain(selection: Selection, table: ChunkTable) -> Selection:
    """What could have come neither from below the range nor from above it."""
    errors, (low, high, strict_low, strict_high) = stored_errors(selection, table), selection.bounds
    if not any(errors.values()):
        return selection
    under = over = None
    if low is not None:
        under = _reach(selection, errors, Bounds(None, low, strict_high=not strict_low))
    if high is not None:
        over = _reach(selection, errors, Bounds(high, None, strict_low=not strict_high))
    bounds = Bounds(under[1] if under else None, over[0] if over else None, True, True)
    return _between(selection, _reach(selection, dict.fromkeys(errors, 0.0), bounds))


def _between(selection: Selection, ends: tuple[Number, Number] | None) -> Selection:
    """An open end stays open."""
    if ends is None:
        return dataclasses.replace(selection, bounds=NOTHING)
    pairs = zip(selection.bounds[:2], ends, strict=True)
    low, high = (None if old is None else new for old, new in pairs)
    return dataclasses.replace(selection, bounds=Bounds(low, high))


def _reach(selection: Selection, errors: Errors, bounds: Bounds) -> tuple[Number, Number] | None:
    """The least and the greatest physical value that one within bounds may have become."""
    layout, ends = selection.files.layout, []
    dtype, levels = layout.raster.dtype, layout.encoding.get("preserve") or ()
    for meaning, error in errors.items():
        if (interval := stored_interval(bounds, dtype, *meaning)) is not None:
            first, last = _widened_keys(interval, error, dtype)
            for level in levels:
                for cut in level_cuts(level, dtype, *meaning):
                    if cut <= interval.low:
                        first = max(first, key_of(cut, dtype))
                    elif cut > interval.high:
                        last = min(last, key_of(cut, dtype) - 1)
            ends += physical(values_of(np.array([first, last]), dtype), *meaning).tolist()
    return (min(ends), max(ends)) if ends else None


def _widened_keys(interval: Interval, error: float, dtype: DType) -> tuple[int, int]:
    first, last = (key_of(end, dtype) for end in interval)
    least, most = key_limits(dtype)
    if not error < math.inf:
        return least, most
    if not error:
        return first, last
    if dtype.kind != "f":
        # Errors were measured in float64, which rounds integers beyond 2**53.
        down, up = (math.ceil(error) + 2 * int(math.ulp(end) // 2 * 2) for end in interval)
        return max(first - down, least), min(last + up, most)
    error = math.nextafter(error, math.inf)
    with np.errstate(over="ignore"):
        # Rounding keeps order, so a value of the dtype within the true ends is within these.
        return key_of(interval.low - error, dtype), key_of(interval.high + error, dtype)
