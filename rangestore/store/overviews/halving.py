"""Halving a plane: each pixel becomes the mean of the valid ones among four."""

from __future__ import annotations

import functools

import numpy as np

from rangestore.arrays import Array


def halve(values: Array, valid: Array, nodata: int | float | None) -> tuple[Array, Array]:
    """Means in the same dtype, and where there is one. No mean is `nodata`, or NaN."""
    odd = [(0, side % 2) for side in values.shape]
    values, valid = np.pad(values, odd), np.pad(valid, odd)
    counts = functools.reduce(np.add, _quarters(valid.view(np.uint8)))
    is_wide, shares = values.dtype.itemsize == 8, np.maximum(counts, 1).astype(float)
    with np.errstate(all="ignore"):
        parts = _quarters(np.where(valid, values, 0))
        if is_wide:  # A sum could overflow.
            exact = sum(part / shares for part in parts)
        else:
            exact = sum(parts[1:], parts[0].astype(float)) / shares
        means = exact if values.dtype.kind == "f" else np.rint(exact)
        if is_wide:
            means = _within_quarters(np.asarray(means), values, valid)
        means = np.asarray(means).astype(values.dtype)
    found = counts > 0
    means[means != means] = np.inf if values.dtype.kind == "f" else 0  # From inf - inf.
    if nodata is not None and (clash := found & (means == nodata)).any():
        upward = np.asarray(exact)[clash] >= nodata
        if values.dtype.kind == "f":
            towards = np.where(upward != (nodata == np.inf), np.inf, -np.inf).astype(values.dtype)
            means[clash] = np.nextafter(means[clash], towards)
        else:
            means[clash] = np.where(upward, means[clash] + 1, means[clash] - 1)
    return means, found


def _quarters(plane: Array) -> list[Array]:
    return [plane[row::2, col::2] for row in (0, 1) for col in (0, 1)]


def _within_quarters(means: Array, values: Array, valid: Array) -> Array:
    """Rounding to 53 bits can carry a mean past its four values, and past the dtype's range."""
    if values.dtype.kind == "f":
        lowest, highest = -np.inf, np.inf
    else:
        lowest, highest = np.iinfo(values.dtype).min, np.iinfo(values.dtype).max
        means = np.minimum(means, np.nextafter(float(highest), 0)).astype(values.dtype)
    least = functools.reduce(np.minimum, _quarters(np.where(valid, values, highest)))
    most = functools.reduce(np.maximum, _quarters(np.where(valid, values, lowest)))
    return np.clip(means, least, most)
