"""Masks whose regions are hard to join across seams, and stores that hold them."""

import numpy as np
from scipy import ndimage

import rangestore
from tests.support import terrain

STRUCTURES = {4: (2, 1), 8: (2, 2), 6: (3, 1), 18: (3, 2), 26: (3, 3)}
LOCAL = {"crs": "EPSG:32633", "transform": (10, 0, 500_000, 0, -10, 5_000_000)}


def noise(shape, share, seed=0):
    return np.random.default_rng(seed).random(shape) < share


def snake(shape):
    """One path that sweeps from side to side, and so comes back to each chunk many times."""
    mask = np.zeros(shape, bool)
    mask[::2], mask[1::4, -1], mask[3::4, 0] = True, True, True
    return mask


def rings(shape):
    """Islands in lakes in islands."""
    rows, cols = np.indices(shape)
    return np.hypot(rows - shape[0] / 2, cols - shape[1] / 2) // 3 % 2 == 0


MASKS = {
    "sparse": noise((45, 70), 0.4),
    "dense": noise((45, 70), 0.62, 1),
    "hills": terrain((45, 140)) < 250,
    "snake": snake((41, 70)),
    "rings": rings((45, 70)),
    "checks": np.indices((20, 34)).sum(axis=0) % 2 == 0,
    "full": np.ones((33, 128), bool),
    "row": noise((1, 70), 0.7),
    "column": noise((70, 1), 0.7),
}


def store_of(folder, values, chunks=16, **options):
    values = values.astype("u1") if values.dtype == bool else values
    return rangestore.compress(
        values, folder / "store.zarr", chunks=chunks, codec="zstd", **options
    )


def labelled(mask, connectivity):
    return ndimage.label(mask, ndimage.generate_binary_structure(*STRUCTURES[connectivity]))
