"""Measures and corners of regions, in a form in which the parts of one region add up."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rangestore.arrays import Array
from rangestore.query.regions.runs import Runs
from rangestore.query.regions.space import Space
from rangestore.raster.window import Window

COUNT, AREA, VOLUME, WEIGHT, MOMENTS = 0, 1, 2, 3, slice(4, 7)
"""Columns of `sums`."""
PIXEL, INDICES, COORDINATES = 0, slice(1, 4), slice(4, 7)
"""Columns of `least` and `most`: the flat index; plane, row and column; x, y and z."""


class Components(NamedTuple):
    """A row for each component, and rows of component, row, column and sign for their corners."""

    sums: Array
    least: Array
    most: Array
    corners: Array

    @classmethod
    def of(cls, runs: Runs, space: Space, plane: int, window: Window, outline: bool) -> Components:
        """One for each label of a chunk."""
        rows, starts, ends = (
            runs.rows + window.top,
            runs.starts + window.left,
            runs.ends + window.left,
        )
        first, last = space.points(plane, rows + 0.5, starts), space.points(plane, rows + 0.5, ends)
        counts, volume = ends - starts, space.voxel_volume(plane)
        weights = counts * space.weight(plane)
        sums = [counts, _areas(runs, space, window), counts * volume, weights]
        planes, margin = np.full(len(rows), plane), space.margin(plane)
        line = (plane * space.shape[0] + rows) * space.shape[1]
        corners = runs.corners() if outline else np.empty((0, 4), np.int64)
        per_run = cls(
            np.column_stack([*sums, (first + last) * (weights / 2)[:, None]]),
            np.column_stack(
                [line + starts, planes, rows, starts, np.minimum(first, last) - margin]
            ),
            np.column_stack(
                [line + ends, planes + 1, rows + 1, ends, np.maximum(first, last) + margin]
            ),
            corners[:0],
        )
        placed = corners + np.array([0, window.top, window.left, 0])
        return per_run.merged(runs.labels)._replace(corners=placed)

    @classmethod
    def joined(cls, parts: Sequence[Components]) -> Components:
        """One after another."""
        whole = cls(*map(np.concatenate, zip(*parts, strict=True)))
        firsts = np.cumsum([0, *(len(part.sums) for part in parts[:-1])])
        whole.corners[:, 0] += firsts.repeat([len(part.corners) for part in parts])
        return whole

    def merged(self, groups: Array) -> Components:
        """One for each group. Groups are numbered from 0, and none is empty."""
        order, sizes = groups.argsort(kind="stable"), np.bincount(groups)
        starts, corners = sizes.cumsum() - sizes, self.corners.copy()
        corners[:, 0] = groups[corners[:, 0]]
        return Components(
            np.add.reduceat(self.sums[order], starts),
            np.minimum.reduceat(self.least[order], starts),
            np.maximum.reduceat(self.most[order], starts),
            corners,
        )

    def only(self, kept: Array) -> Components:
        if kept.all():
            return self
        corners = self.corners.compress(kept[self.corners[:, 0]], axis=0)
        corners[:, 0] = (kept.cumsum() - 1)[corners[:, 0]]
        return Components(self.sums[kept], self.least[kept], self.most[kept], corners)


NO_COMPONENTS = Components._make([*np.empty((3, 0, 7)), np.empty((0, 4), np.int64)])


class Minimum(NamedTuple):
    """The smallest region that is kept."""

    pixels: float = 0
    area: float = 0
    volume: float = 0

    def applied(self, found: Components) -> Components:
        # An unknown size is NaN, and passes. The slack is for rounding in the sums of areas.
        too_small = found.sums[:, [COUNT, AREA, VOLUME]] * [1, 1 + 1e-9, 1 + 1e-9] < self
        return found.only(np.logical_not(too_small.any(axis=1)))


def _areas(runs: Runs, space: Space, window: Window) -> Array:
    if space.ground is None or not runs.count:
        return np.full(len(runs.rows), np.nan)
    knots, step = space.ground.knots(window)
    if knots.shape[1] == 1:
        return knots[runs.rows, 0] * (runs.ends - runs.starts)
    slopes = np.diff(knots, append=knots[:, -1:]) / step

    def from_knot(at: Any, pixels: Any) -> Array:
        return pixels * (knots[at] + slopes[at] * (pixels - 1) / 2)

    between = from_knot(..., step)
    before = between.cumsum(axis=1) - between
    knot, pixels = np.divmod([runs.starts, runs.ends], step)
    left, right = before[runs.rows, knot] + from_knot((runs.rows, knot), pixels)
    return right - left
