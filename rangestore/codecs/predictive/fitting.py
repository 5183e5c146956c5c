"""Fitting predictors by reweighted least squares. Only the encoder does, so it may use BLAS.

A sample is the difference of each tap from its pixel. With C their second moments, the best
weights that sum to one are proportional to the solution of C w = 1.
"""

from __future__ import annotations

import numpy as np

from rangestore.arrays import Array
from rangestore.codecs.interface import Plane
from rangestore.codecs.predictive.layout import NEAR_TAPS, ZONE_TAPS
from rangestore.codecs.predictive.model import Model, zone_model
from rangestore.codecs.predictive.sampling import scattered_samples

_SAMPLES = {"fast": 2000, "default": 4000, "max": 30_000}
_WEIGHT_LIMIT = 16


def _bends() -> Array:
    """[tap, 3]: the mixed second differences of the three squares of taps next to the pixel."""
    bends = np.zeros((NEAR_TAPS, 3), np.float32)
    for square, corners in enumerate([(0, 6, 2, 4), (1, 7, 2, 5), (3, 5, 1, 8)]):
        bends[list(corners), square] = 1, 1, -1, -1
    return bends


_BENDS = _bends()


def fit_zones(plane: Plane, compare: bool) -> tuple[Model, float]:
    """One predictor, in its best form for each zone; if asked, the bit/px that two would save."""
    samples = scattered_samples(plane, _SAMPLES[plane.effort])
    # A sample counts by the roughness around it, which unlike its own error does not bias the fit.
    roughness = np.abs(samples @ _BENDS).sum(axis=1) / 3
    usual = np.median(roughness[::8]) if len(samples) else 0.0
    floor = np.float32(max(0.3 * usual, 1e-9 if plane.float_bits else 0.5))
    errors = roughness
    for turn in range(2):
        weighted = samples * ((0.3 * errors + 0.7 * roughness + floor) ** np.float32(-0.8))[:, None]
        moments = (weighted.T @ weighted).astype(np.float64)
        if not turn:
            errors = np.abs(samples @ solve(moments).astype(np.float32))
    masks = ZONE_TAPS[:, :, None] & ZONE_TAPS[:, None, :]
    model = zone_model(solve(moments * masks, ZONE_TAPS))._replace(floats=plane.float_bits)
    if not compare or len(samples) < 1000:
        return model, 0.0
    smooth = weighted[roughness <= usual]
    halves = np.array([smooth.T @ smooth, moments])
    halves[1] -= halves[0]
    own, common = solve(halves), solve(moments)
    with np.errstate(all="ignore"):
        ratios = (halves @ common @ common) / np.einsum("hi,hij,hj->h", own, halves, own)
        return model, float(np.log2(ratios).mean() / 2)


def solve(moments: Array, usable: Array | None = None) -> Array:
    """The weights for one matrix of moments or a stack. The ridge settles flat or tiny planes."""
    moments = moments.astype(np.float64)
    identity = np.eye(moments.shape[-1])
    ridge = 1e-7 * np.trace(moments, axis1=-2, axis2=-1)[..., None, None] + 1e-30
    ones = np.ones(moments.shape[:-1]) if usable is None else usable.astype(np.float64)
    weights = np.linalg.solve(moments + ridge * identity, ones[..., None])[..., 0]
    with np.errstate(all="ignore"):
        weights /= weights.sum(axis=-1, keepdims=True)
    sane = (np.abs(weights) < _WEIGHT_LIMIT).all(axis=-1, keepdims=True)
    return np.where(sane, weights, ones / ones.sum(axis=-1, keepdims=True))
