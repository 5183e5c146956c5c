"""Several predictors for a chunk, among which each small block chooses."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from rangestore.arrays import Array
from rangestore.codecs.interface import Plane
from rangestore.codecs.predictive.fitting import solve
from rangestore.codecs.predictive.model import Model, with_blocks
from rangestore.codecs.predictive.sampling import gather_samples, scatter
from rangestore.kernels.bitmap import TILE, tile_grid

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
    """Weights and choices, by turns choosing a predictor for each block and refitting them."""
    grid, (upper, square) = pixels.shape, _triangle(taps)
    moments, pixels = moments.reshape(pixels.size, -1), pixels.ravel()
    energies = moments[:, square.diagonal()[:4]]
    variance = np.maximum(energies[:, 0] + energies[:, 1], floor)
    choices, doublings = np.zeros(len(moments), np.int64), (count - 1).bit_length()
    for turn in range(doublings + 5):
        members = (choices == np.flatnonzero(np.bincount(choices))[:, None]) / variance
        weights = solve((members @ moments)[:, square])
        outer = weights[:, upper[0]] * weights[:, upper[1]] * np.where(upper[0] == upper[1], 1, 2)
        variances = np.maximum(moments @ outer.T.astype(np.float32), 0) + floor
        costs = 0.5 * pixels[:, None] * np.log2(variances)
        if turn > doublings:
            costs[:, _unprofitable(costs, taps)] = np.inf
        choices = _choose(costs.reshape(*grid, -1)).ravel()
        variance = variances[np.arange(len(choices)), choices]
        if 0 < turn <= doublings:
            choices = _split(choices, energies, variance, turn - 1)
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


def _split(choices: Array, energies: Array, variance: Array, turn: int) -> Array:
    """Halve each class at its median: by roughness, by direction or by diagonal, in turn."""
    first, second = [(0, 0), (0, 1), (2, 3)][turn % 3]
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
    floor = 1e-5 * np.median(busy) + 1e-18 if plane.float_bits and len(busy) else 0.05
    return moments, pixels.astype(np.float32), np.float32(floor)
