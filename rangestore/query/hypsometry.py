"""Count, area and volume up to each of many levels, in one pass over the pixels.

Above a level is the same as below it with every sign turned, so only "below" is worked out.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rangestore.arrays import Array
from rangestore.query.area import Ground
from rangestore.query.plan import plan_rows
from rangestore.query.selection import Selection
from rangestore.query.sum_kernels import COPIES, SLACK, add_to_bins, add_to_histogram
from rangestore.query.weighing import (
    Candidates,
    as_compared,
    place_of,
    read_candidates,
    weights_of,
)
from rangestore.store.table import ChunkTable, Entry
from rangestore.store.tasks import batches, run_tasks
from rangestore.values.ranges import Bounds, Interval

_MOST_VALUES = 1 << 15
_MOST_PIXELS = 1 << 21
"""Beyond this, a count and a precise area no longer share 63 bits."""


class Curve(NamedTuple):
    """One plane's totals at each level. Volumes are values times weights."""

    pixels: Array
    areas: Array
    volumes: Array


def curves(selection: Selection, table: ChunkTable, levels: Array, above: bool) -> dict[int, Curve]:
    """By plane, leaving out those with nothing. `levels` must rise."""
    raster = selection.files.layout.raster
    outermost = Bounds(float(levels[0]), None) if above else Bounds(None, float(levels[-1]))
    reach = dataclasses.replace(selection, bounds=outermost)
    entries = table.rows(np.intersect1d(plan_rows(selection, table), plan_rows(reach, table)))
    marks = -levels[::-1].astype(float) if above else levels.astype(float)
    job = functools.partial(_bin_batch, selection, reach, weights_of(raster), marks, 1 - 2 * above)
    bins: dict[int, Array] = {}
    for part in run_tasks(job, batches(entries)):
        for plane, sums in part.items():
            bins[plane] = bins.get(plane, 0) + sums
    found = {}
    for plane, (pixels, areas, volumes) in bins.items():
        # Each step up adds a slab over all that was already covered, so nothing cancels.
        areas = areas.cumsum()
        volumes[1:] += areas[:-1] * np.diff(as_compared(marks, raster, plane))
        totals = pixels.astype(np.int64).cumsum(), areas, volumes.cumsum()
        found[plane] = Curve(*(total[::-1] if above else total for total in totals))
    return found


def _bin_batch(
    selection: Selection,
    reach: Selection,
    ground: Ground,
    marks: Array,
    sign: int,
    entries: Sequence[Entry],
) -> dict[int, Array]:
    raster = selection.files.layout.raster
    bins: dict[int, Array] = {}
    for entry in entries:
        plane, window = place_of(selection, entry)
        asked, reached = selection.interval(plane), reach.interval(plane)
        assert asked is not None and reached is not None
        interval = Interval(max(asked.low, reached.low), min(asked.high, reached.high))
        if (found := read_candidates(selection, entry, interval)) is None:
            continue
        band, levels = raster.band(plane), as_compared(marks, raster, plane)
        meaning = sign * float(band.scale), sign * float(band.offset)
        if plane not in bins:
            bins[plane] = np.zeros((3, len(levels)))
        is_narrow = raster.dtype.kind != "f" and entry.maximum - entry.minimum < _MOST_VALUES
        if is_narrow and window.size <= _MOST_PIXELS and abs(entry.minimum) < 2**52:
            values, *sums = _histogram(found, ground.knots(window), entry)
            heights = values * meaning[0] + meaning[1]
            at = levels.searchsorted(heights)
            sums.append(sums[1] * (levels[at] - heights))
            bins[plane] += [np.bincount(at, part, len(levels)) for part in sums]
        else:
            add_to_bins(tuple(found), ground.knots(window), meaning, levels, bins[plane])
    return bins


def _histogram(found: Candidates, weights: tuple[Array, int], entry: Entry) -> list[Array]:
    """The whole numbers in the interval, with the count and the area of each."""
    least, most = int(entry.minimum), int(entry.maximum)
    pixel_bits = found.values.size.bit_length()
    area_bits = 63 - pixel_bits
    base, spread = float(weights[0].min()), float(np.ptp(weights[0]))
    steps = (2.0 ** min(area_bits - pixel_bits, 50) - 2 * SLACK) / (spread or base or 1.0)
    histogram = np.zeros(COPIES << (most - least).bit_length(), np.int64)
    packing = 1 << area_bits, base, steps
    add_to_histogram(found.values, found.bitmap, least, weights, packing, histogram)
    values = np.arange(max(least, int(found.ends[0])), min(most, int(found.ends[1])) + 1)
    packed = histogram.reshape(-1, COPIES)[values - least].sum(axis=1)
    counts, shares = np.divmod(packed, 1 << area_bits)
    return [values, counts, counts * base + (shares - counts * SLACK) / steps]
