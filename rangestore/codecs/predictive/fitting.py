"""Fitting predictors by reweighted least squares. Only the encoder does, so it may use BLAS.

A sample is the difference of each tap from its pixel. With C their second moments, the best
weights that sum to one are proportional to the solution of C w = 1. `fit_zones` fits one predictor
to a chunk, and `fit_blocks` several, among which each small block chooses.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from rangestore.arrays import Array, Shape, scattered_places
from rangestore.codecs.interface import Plane
from rangestore.codecs.predictive.model import (
    NEAR_TAPS,
    REACH,
    TAPS,
    ZONE_TAPS,
    Model,
    with_blocks,
    zone_model,
)
from rangestore.kernels.bitmap import TILE, count_bits, tile_grid
from rangestore.kernels.compile import inline, kernel

_SAMPLES = {"fast": 2000, "default": 4000, "max": 30_000}
# A larger weight means an ill-conditioned fit, and the plain mean of the taps is used instead.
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
    # The second fit also discounts the samples that the first predicted badly, such as cliffs.
    for iteration in range(2):
        weighted = samples * ((0.3 * errors + 0.7 * roughness + floor) ** np.float32(-0.8))[:, None]
        moments = (weighted.T @ weighted).astype(np.float64)
        if not iteration:
            errors = np.abs(samples @ solve(moments).astype(np.float32))
    # Each zone solves the same moments, without the taps that lie outside its tile.
    masks = ZONE_TAPS[:, :, None] & ZONE_TAPS[:, None, :]
    model = zone_model(solve(moments * masks, ZONE_TAPS))._replace(floats=plane.float_bits)
    if not compare or len(samples) < 1000:
        return model, 0.0
    # Fit the smooth and the rough half apart. Half the log of a ratio of variances is bits saved.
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


# A bit for each column that the taps reach. All must be valid, in each row that they reach.
_WINDOW = (1 << 2 * REACH + 1) - 1


def scattered_samples(plane: Plane, wanted: int) -> Array:
    """Samples that tell something: none from voids or flats. It looks harder if those abound."""
    found = np.zeros((0, NEAR_TAPS), np.float32)
    # Voids are known beforehand, and flats are found out.
    first = wanted * min(plane.values.size // max(count_bits(plane.present), 1), 12)
    for tries in first, max(first, 8 * wanted):
        places = scatter(plane.shape, tries)
        found = np.empty((len(places), NEAR_TAPS), np.float32)
        count = gather_samples(
            plane.values, plane.present.view(np.uint8), plane.float_bits, places, True, found
        )
        found = found[:count][:: max(count // wanted, 1)]
        if count > wanted // 3 or tries >= min(plane.values.size, 8 * wanted):
            break
    return found


def scatter(shape: Shape, count: int) -> Array:
    """Rows and columns of one random pixel in each of `count` equal stretches of the plane."""
    size = shape[0] * shape[1]
    return np.stack(np.divmod(scattered_places(size, count).astype(np.int32), shape[1]), axis=1)


@kernel
def gather_samples(
    values: Array, present: Array, floats: bool, places: Array, compact: bool, samples: Array
) -> int:
    """A sample for each place. One that tells nothing is dropped if `compact`, or else zeroed."""
    (height, width), taps, count = values.shape, samples.shape[1], 0
    for place in range(len(places)):
        y, x = np.int64(places[place, 0]), np.int64(places[place, 1])
        usable, varies = REACH <= y < height and REACH <= x < width - REACH, False
        for up in range(REACH + 1 if usable else 0):
            words, bit = present[y - up], x - REACH
            around = words[bit >> 3] | np.int64(words[min((bit >> 3) + 1, len(words) - 1)]) << 8
            usable &= around >> (bit & 7) & _WINDOW == _WINDOW
        centre = _number(values[y, x], floats) if usable else 0.0
        for tap in range(taps if usable else 0):
            row, col = np.uint64(y - TAPS[tap, 0]), np.uint64(x - TAPS[tap, 1])
            change = _number(values[row, col], floats) - centre
            samples[count, tap] = change
            # This drops NaN, infinity and fill values, whose squares would swamp the moments.
            usable &= abs(change) < 1e12
            varies |= change != 0
        if not (usable and varies):
            if compact:
                continue
            for tap in range(taps):
                samples[count, tap] = 0
        count += 1
    return count


@inline
def _number(integer: int, floats: bool) -> float:
    """The value that an integer stands for: itself, or the float32 with those mirrored bits."""
    if floats:
        return np.float64(np.int32(integer ^ (integer >> 31 & 0x7FFF_FFFF)).view(np.float32))
    return np.float64(integer)


_CHOICE_BITS = 3.0
"""What it costs a block to differ from a neighbour, in bits."""
_PREDICTOR_BITS = 9
"""What a tap's weight costs."""


def fit_blocks(
    plane: Plane, model: Model, taps: int, counts: Sequence[int], block_bits: int
) -> Iterator[Model]:
    """For each count, the model with up to so many more predictors."""
    statistics = _block_moments(plane, taps, block_bits)
    for count in counts:
        yield with_blocks(model, *_cluster(*statistics, taps, count), block_bits)


def _cluster(
    moments: Array, pixels: Array, floor: np.float32, taps: int, count: int
) -> tuple[Array, Array]:
    """Weights and choices, by alternately choosing each block's predictor and refitting."""
    grid, (upper, square) = pixels.shape, _triangle(taps)
    moments, pixels = moments.reshape(pixels.size, -1), pixels.ravel()
    # The mean squared differences from the west, north, north-west and north-east.
    energies = moments[:, square.diagonal()[:4]]
    variance = np.maximum(energies[:, 0] + energies[:, 1], floor)
    choices, doublings = np.zeros(len(moments), np.int64), (count - 1).bit_length()
    # Like k-means. The classes are split in two until there are enough, and then left to settle.
    for iteration in range(doublings + 5):
        # Bits follow the logarithm of a variance, so a block counts by the inverse of its own.
        members = (choices == np.flatnonzero(np.bincount(choices))[:, None]) / variance
        weights = solve((members @ moments)[:, square])
        # A block's variance under weights w is w' C w: one product for all blocks and predictors.
        outer = weights[:, upper[0]] * weights[:, upper[1]] * np.where(upper[0] == upper[1], 1, 2)
        variances = np.maximum(moments @ outer.T.astype(np.float32), 0) + floor
        costs = 0.5 * pixels[:, None] * np.log2(variances)
        if iteration > doublings:
            costs[:, _unprofitable(costs, taps)] = np.inf
        choices = _choose(costs.reshape(*grid, -1)).ravel()
        variance = variances[np.arange(len(choices)), choices]
        if 0 < iteration <= doublings:
            choices = _split(choices, energies, variance, iteration - 1)
    used, choices = np.unique(choices, return_inverse=True)
    return weights[used], choices.reshape(grid).astype(np.uint8)


def _unprofitable(costs: Array, taps: int) -> Array:
    """The predictors, at most half of them, that save less than their weights cost."""
    if costs.shape[1] < 2:
        return np.zeros(0, int)
    two = np.partition(costs, 1, axis=1)
    savings = np.bincount(costs.argmin(axis=1), two[:, 1] - two[:, 0], costs.shape[1])
    worst = savings.argsort()[: costs.shape[1] // 2]
    return worst[savings[worst] < 2 * _PREDICTOR_BITS * taps]


@functools.cache
def _triangle(taps: int) -> tuple[tuple[Array, ...], Array]:
    """Moments are symmetric, so only these places are kept; and where each of the square's is."""
    upper, square = np.triu_indices(taps), np.zeros((taps, taps), int)
    square[upper] = square.T[upper] = np.arange(len(upper[0]))
    return upper, square


def _split(choices: Array, energies: Array, variance: Array, iteration: int) -> Array:
    """Halve each class at its median: by roughness, by direction or by diagonal, in rotation."""
    first, second = [(0, 0), (0, 1), (2, 3)][iteration % 3]
    energy = energies + variance[:, None]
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


def _block_moments(plane: Plane, taps: int, block_bits: int) -> tuple[Array, Array, np.float32]:
    """Mean moments [block row, block column, pair of taps], their pixels, the least variance."""
    side = 1 << block_bits
    rows, cols = (tiles * TILE // side for tiles in tile_grid(plane.shape))
    # The same places are sampled in every block.
    inside = scatter((side, side), 64 if side < 32 else 128)
    places = (inside + np.arange(cols, dtype=np.int32)[:, None, None] * [0, side]).reshape(-1, 2)
    samples = np.empty((cols, len(inside), taps), np.float32)
    kept = np.ravel_multi_index(_triangle(taps)[0], (taps, taps))
    moments, pixels = np.empty((rows, cols, len(kept)), np.float32), np.empty((rows, cols))
    for row in range(rows):
        moved = (places + np.array([row * side, 0])).astype(np.int32)
        flat = samples.reshape(-1, taps)
        gather_samples(
            plane.values, plane.present.view(np.uint8), plane.float_bits, moved, False, flat
        )
        useful = np.count_nonzero(samples[:, :, :4].any(axis=2), axis=1)
        products = (samples.swapaxes(1, 2) @ samples).reshape(cols, -1).take(kept, axis=1)
        np.divide(products, np.maximum(useful, 1).astype(np.float32)[:, None], moments[row])
        pixels[row] = useful * side * side / len(inside)
    busy = moments[:, :, 0][pixels > 0]
    # The floor keeps the logarithm finite where a block is predicted exactly.
    floor = 1e-5 * np.median(busy) + 1e-18 if plane.float_bits and len(busy) else 0.05
    return moments, pixels.astype(np.float32), np.float32(floor)
