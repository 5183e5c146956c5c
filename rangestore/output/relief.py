"""The grey background of a picture."""

from __future__ import annotations

import numpy as np

from rangestore.arrays import Array

_TO_THE_SUN = -0.5, 0.5, 0.5**0.5
"""Right, up and out of the picture: from the upper left, 45 degrees high."""
_STEEP = 0.7
"""The slope at which the steepest twentieth of the ground starts, after exaggeration."""


def grey_levels(values: Array) -> Array:
    """From 0 to 1, with outliers clipped. NaN stays."""
    finite = values[np.isfinite(values)] / 2
    low, high = np.quantile(finite, [0.005, 0.995]) if finite.size else (0, 0)
    with np.errstate(over="ignore", invalid="ignore"):
        spread = (
            (values / 2 - low) / (high - low) if high > low else np.sign(values / 2 - low) + 0.5
        )
    return np.clip(spread, 0, 1)


def shaded_relief(heights: Array, to_screen: Array) -> Array:
    """From 0 to 1. `to_screen` is the 2 x 2 matrix from (column, row) to (right, up).

    Slopes are scaled by their own spread, so any units, and plains too, show their shape.
    """
    with np.errstate(all="ignore"):
        along = np.stack([_slope(heights.T).T, _slope(heights)], axis=-1)
        slopes = along @ np.linalg.inv(to_screen)
        sizes = np.hypot(slopes[..., 0], slopes[..., 1])
        sloping = sizes[(sizes > 0) & np.isfinite(sizes)]
        scale = _STEEP / np.quantile(sloping, 0.95) if sloping.size else 0
        lit = (_TO_THE_SUN[2] - scale * (slopes @ _TO_THE_SUN[:2])) / np.hypot(scale * sizes, 1)
    light = np.clip(np.nan_to_num(lit), 0, 1)
    return 0.2 + 0.7 * light + 0.1 * grey_levels(heights)


def _slope(heights: Array) -> Array:
    """Down the rows. At an edge or a void it is one-sided."""
    steps = np.pad(np.diff(heights, axis=0), [(1, 1), (0, 0)], constant_values=np.nan)
    known = np.isfinite(steps)
    steps[~known] = 0
    return (steps[1:] + steps[:-1]) / np.maximum(known[1:].astype(int) + known[:-1], 1)
