"""Choosing the taps that predict each AC coefficient. Only the encoder does, so it may use BLAS.

The Haar step leaves a difference that follows from the slope of the sum, and a block transform
ignores that terrain runs on across the block's edge. A few taps for each coefficient recover both.
"""

from __future__ import annotations

import numpy as np

from rangestore.arrays import Array
from rangestore.codecs.oplt.bases import PROBES, CellBasis
from rangestore.codecs.oplt.model import (
    MAX_TAPS,
    WEIGHT_UNIT,
    ZONES,
    Model,
    build_model,
    scale_codes,
)
from rangestore.kernels.bitmap import TILE
from rangestore.kernels.compile import kernel

_TAP_BITS = 20.0
"""What a tap must save to be kept: its own bits, and what it gains by chance."""
_DISTORTION = 0.1
"""In steps squared. A variance below this costs next to no bits."""
_WEIGHT_LIMIT = 64


def fit_model(
    coefficients: Array, coded: Array, basis: CellBasis, population: float, predict: bool
) -> Model:
    """From a sample of coefficients [tile, cell, slot], in steps, and which of its cells are coded.

    The chunk has `population` times as many cells as the sample.
    """
    size, slots = len(basis.vertical), coefficients.shape[2]
    cell = np.arange(coded.shape[1])
    across = TILE // (2 * size)
    zones = np.broadcast_to(2 * (cell >= across) + (cell % across > 0), coded.shape)[coded]
    targets = coefficients[coded][:, basis.order]
    roughness = np.square(np.sqrt(np.abs(targets)).mean(axis=1, keepdims=True))
    trust = 1 / np.sqrt(2 * np.square(roughness) + np.float32(_DISTORTION))
    targets *= trust
    counts = np.zeros((ZONES, len(basis.order)), np.int64)
    sources = np.zeros((*counts.shape, MAX_TAPS), np.int64)
    weights = np.zeros(sources.shape)
    if predict and np.any(zones == ZONES - 1):
        known = _sources(np.rint(coefficients), basis)[coded] * trust
        inner, wanted = known[zones == ZONES - 1], targets[zones == ZONES - 1]
        moments = (inner.T @ inner).astype(np.float64), (wanted.T @ inner).astype(np.float64)
        floor = _DISTORTION * np.square(trust[zones == ZONES - 1]).sum(dtype=np.float64)
        energies = np.square(wanted).sum(axis=0, dtype=np.float64) + floor
        work = np.empty((MAX_TAPS + 3, known.shape[1]))
        for zone in range(ZONES):
            usable = np.zeros(known.shape[1], bool)
            usable[slots : slots + 2 * size * PROBES] = zone & 2
            usable[slots + 2 * size * PROBES :] = zone & 1
            # A small sample fits noise, whatever the chunk's size.
            cells = min(np.count_nonzero(zones == zone) * population, 2.0 * len(inner))
            taps = counts[zone], sources[zone], weights[zone]
            _choose_taps(*moments, energies, basis.order, usable, cells, work, *taps)
        weights = np.rint(weights.clip(-_WEIGHT_LIMIT, _WEIGHT_LIMIT) / WEIGHT_UNIT)
        dense = np.zeros((len(basis.order), known.shape[1]), np.float32)
        np.add.at(dense, (np.arange(len(dense))[:, None], sources[-1]), weights[-1] * WEIGHT_UNIT)
        targets, trust = wanted - inner @ dense.T, trust[zones == ZONES - 1]
    numbers = np.floor(np.abs(targets) / trust + np.float32(0.4))
    scales = (trust.T @ numbers)[0] / max(trust.sum(), 1e-30)
    kept = weights != 0
    return build_model(scale_codes(scales), kept.sum(axis=2).ravel(), sources[kept], weights[kept])


def _sources(coefficients: Array, basis: CellBasis) -> Array:
    """All that a tap may read, [tile, cell, source]. Probes from beyond the tile mean nothing."""
    size, lead = len(basis.vertical), coefficients.shape[:2]
    grids = coefficients.reshape(-1, size, 2 * size)
    bottom = (basis.bottom_probe @ grids).reshape(*lead, -1)
    right = (grids.reshape(-1, 2 * size) @ basis.right_probe.T).reshape(*lead, -1)
    above, left = np.roll(bottom, TILE // (2 * size), axis=1), np.roll(right, 1, axis=1)
    return np.concatenate([coefficients, above, left], axis=2)


@kernel
def _choose_taps(
    moments: Array,
    crossed: Array,
    energies: Array,
    order: Array,
    usable: Array,
    cells: float,
    work: Array,
    counts: Array,
    sources: Array,
    weights: Array,
) -> None:
    """Forward selection by a pivoted Cholesky factor, for as long as a tap pays for itself."""
    unexplained, shared, solved = work[MAX_TAPS], work[MAX_TAPS + 1], work[MAX_TAPS + 2]
    for place in range(len(order)):
        energy, count = energies[place], 0
        for source in range(len(usable)):
            unexplained[source], shared[source] = moments[source, source], crossed[place, source]
        while count < MAX_TAPS:
            best, gain = 0, 0.0
            for source in range(len(usable)):
                fresh = usable[source] and unexplained[source] > 1e-4 * moments[source, source]
                if fresh and shared[source] ** 2 > gain * unexplained[source]:
                    best, gain = source, shared[source] ** 2 / unexplained[source]
            if not 0 < gain < energy or -0.5 * cells * np.log2(1 - gain / energy) < _TAP_BITS:
                break
            column, pivot = work[count], np.sqrt(unexplained[best])
            for source in range(len(usable)):
                column[source] = moments[best, source] / pivot
            for earlier in range(count):
                factor = work[earlier, best] / pivot
                for source in range(len(usable)):
                    column[source] -= factor * work[earlier, source]
            solved[count] = shared[best] / pivot
            for source in range(len(usable)):
                unexplained[source] -= column[source] ** 2
                shared[source] -= column[source] * solved[count]
            sources[place, count], energy, count = best, energy - gain, count + 1
        # Each weight is rounded before the next is solved, which makes up for the rounding.
        for tap in range(count - 1, -1, -1):
            rest = solved[tap]
            for later in range(tap + 1, count):
                rest -= work[tap, sources[place, later]] * weights[place, later]
            exact = rest / work[tap, sources[place, tap]]
            weights[place, tap] = np.rint(exact / WEIGHT_UNIT) * WEIGHT_UNIT
        counts[place], usable[order[place]] = count, True
