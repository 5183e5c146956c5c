"""Fitting predictors by reweighted least squares. Only the encoder does, so it may use BLAS.

A sample is the difference of each tap from its pixel. With C their second moments, the best
weights that sum to one are proportional to the solution of C w = 1.
"""

from __future__ import annotations

import functools

import numpy as np

from rangestore.arrays import Array, Shape
from rangestore.codecs.interface import Plane
from rangestore.codecs.predictive.layout import NEAR_TAPS, REACH, TAPS, ZONE_TAPS
from rangestore.codecs.predictive.model import Model, with_blocks, zone_model
from rangestore.kernels.bitmap import TILE, tile_grid
from rangestore.kernels.compile import kernel

_SAMPLES = {"fast": 3000, "default": 10_000, "max": 60_000}
_ROUNDS = {"fast": 2, "default": 3, "max": 5}
_WEIGHT_LIMIT = 16
_CHOICE_BITS = 3.0
"""What it costs a block to differ from a neighbour, in bits."""


def fit_zones(plane: Plane) -> Model:
    """One predictor for the plane, and its best form in each zone of a tile."""
    samples = _scattered_samples(plane, _SAMPLES[plane.effort])
    floor = _noise_floor(samples, plane.float_bits)
    errors = samples[:, 0] + samples[:, 1] - samples[:, 2]
    for _ in range(_ROUNDS[plane.effort]):
        weighted = samples / (np.abs(errors) + floor)[:, None] ** np.float32(0.65)
        moments = (weighted.T @ weighted).astype(np.float64)
        errors = samples @ _solve(moments).astype(np.float32)
    masks = ZONE_TAPS[:, :, None] & ZONE_TAPS[:, None, :]
    return zone_model(_solve(moments * masks, ZONE_TAPS))._replace(floats=plane.float_bits)


def fit_blocks(plane: Plane, model: Model, taps: int, count: int, block_bits: int) -> Model:
    """Add up to `count` predictors, by turns choosing one for each block and refitting them."""
    moments, pixels, floor = _block_moments(plane, taps, block_bits)
    grid = pixels.shape
    moments, pixels = moments.reshape(-1, taps * taps), pixels.ravel()
    variance = np.maximum(moments[:, 0] + moments[:, taps + 1], floor)
    choices = np.zeros(len(moments), np.int64)
    for turn in range(12):
        members = (choices == np.unique(choices)[:, None]) / variance
        weights = _solve((members.astype(np.float32) @ moments).reshape(-1, taps, taps))
        outer = (weights[:, :, None] * weights[:, None, :]).reshape(len(weights), -1)
        variances = np.maximum(moments @ outer.T.astype(np.float32), 0) + floor
        costs = 0.5 * pixels[:, None] * np.log2(variances)
        choices = _choose(costs.reshape(*grid, -1)).ravel()
        variance = variances[np.arange(len(choices)), choices]
        if turn < 6 and 2 * len(weights) <= count:
            choices = _split(choices, moments, variance, taps, turn)
    return with_blocks(model, weights, choices.reshape(grid).astype(np.uint8), block_bits)


def _split(choices: Array, moments: Array, variance: Array, taps: int, turn: int) -> Array:
    """Halve each class at its median: by roughness, by direction or by diagonal, in turn."""
    first, second = [(0, 0), (0, 1), (2, 3)][turn % 3]
    energy = moments[:, :: taps + 1] + variance[:, None]
    trait = variance if first == second else energy[:, first] / energy[:, second]
    halves = 2 * choices
    for choice in np.unique(choices):
        members = choices == choice
        halves[members] += trait[members] > np.median(trait[members])
    return halves


def _choose(costs: Array) -> Array:
    """The cheapest predictor for each block, with a bonus for agreeing with its neighbours."""
    choices = costs.argmin(axis=2)
    agree = choices[..., None] == np.arange(costs.shape[2])
    votes = np.zeros(costs.shape, np.float32)
    votes[1:] += agree[:-1]
    votes[:-1] += agree[1:]
    votes[:, 1:] += agree[:, :-1]
    votes[:, :-1] += agree[:, 1:]
    return (costs - _CHOICE_BITS / 2 * votes).argmin(axis=2)


def _solve(moments: Array, usable: Array | None = None) -> Array:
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


def _noise_floor(samples: Array, floats: bool) -> np.float32:
    """The residual below which a sample counts no more: rounding noise, or a part of the usual."""
    sizes = np.abs(samples[::8, 0] + samples[::8, 1] - samples[::8, 2])
    usual = np.median(sizes) if len(sizes) else 0.0
    return np.float32(max(0.3 * usual, 1e-9 if floats else 0.5))


def _scattered_samples(plane: Plane, wanted: int) -> Array:
    """Samples that tell something: none from voids or flats. It looks harder if those abound."""
    found = np.zeros((0, NEAR_TAPS), np.float32)
    for tries in wanted, 12 * wanted:
        places = _scatter(plane.shape, tries)
        found = np.empty((len(places), NEAR_TAPS), np.float32)
        count = _gather(plane.values, plane.present, plane.float_bits, places, True, found)
        found = found[: count][:: max(count // wanted, 1)]
        if count > wanted // 3 or tries >= plane.values.size:
            break
    return found


@functools.lru_cache(maxsize=8)
def _scatter(shape: Shape, count: int) -> Array:
    """Rows and columns of one random pixel in each of `count` equal stretches of the plane."""
    size = shape[0] * shape[1]
    count = min(count, size)
    flat = (np.arange(count) + np.random.default_rng(0).random(count)) * (size / count)
    return np.stack(np.divmod(flat.astype(np.int32), shape[1]), axis=1)


def _block_moments(plane: Plane, taps: int, block_bits: int) -> tuple[Array, Array, np.float32]:
    """Mean moments [block row, block column, tap, tap], pixels per block, and the least variance."""
    side = 1 << block_bits
    rows, cols = (tiles * TILE // side for tiles in tile_grid(plane.shape))
    inside = _scatter((side, side), 64 if side < 32 else 128)
    places = (inside + np.arange(cols, dtype=np.int32)[:, None, None] * [0, side]).reshape(-1, 2)
    samples = np.empty((cols, len(inside), taps), np.float32)
    moments, pixels = np.empty((rows, cols, taps, taps), np.float32), np.empty((rows, cols))
    for row in range(rows):
        moved = (places + np.array([row * side, 0])).astype(np.int32)
        flat = samples.reshape(-1, taps)
        _gather(plane.values, plane.present, plane.float_bits, moved, False, flat)
        useful = np.count_nonzero(samples[:, :, :4].any(axis=2), axis=1)
        moments[row] = samples.swapaxes(1, 2) @ samples / np.maximum(useful, 1)[:, None, None]
        pixels[row] = useful * side * side / len(inside)
    busy = moments[:, :, 0, 0][pixels > 0]
    floor = 1e-5 * np.median(busy) + 1e-18 if plane.float_bits and len(busy) else 0.05
    return moments, pixels.astype(np.float32), np.float32(floor)


@kernel
def _gather(
    values: Array, present: Array, floats: bool, places: Array, compact: bool, samples: Array
) -> int:
    """A sample for each place. One that tells nothing is dropped if `compact`, or else zeroed."""
    (height, width), taps, count = values.shape, samples.shape[1], 0
    for place in range(len(places)):
        y, x = places[place, 0], places[place, 1]
        usable, varies, centre = REACH <= y < height and REACH <= x < width - REACH, False, 0.0
        for tap in range(-1, taps if usable else -1):
            row = np.uint64(y - TAPS[tap, 0] if tap >= 0 else y)
            col = np.int64(x - TAPS[tap, 1] if tap >= 0 else x)
            usable &= present[row, np.uint64(col >> 6)] >> (col & 63) & 1 == 1
            integer = values[row, np.uint64(col)]
            value = np.float64(integer)
            if floats:
                bits = np.int32(integer ^ (integer >> 31 & 0x7FFF_FFFF))
                value = np.float64(bits.view(np.float32))
            if tap < 0:
                centre = value
            else:
                samples[count, tap] = value - centre
                usable &= abs(value - centre) < 1e12
                varies |= value != centre
        if not (usable and varies):
            if compact:
                continue
            for tap in range(taps):
                samples[count, tap] = 0
        count += 1
    return count
