"""Values for the pixels that nobody will read: voids, and the padding up to whole windows."""

from __future__ import annotations

import numpy as np

from rangestore.plugin import Array
from rangestore_lct.bells import Bell
from rangestore_lct.cosines import analyse, synthesise
from rangestore_lct.tiling import LARGEST, padded_shape

_FADE = 16
_THRESHOLDS = (4.0, 2.0, 1.0, 0.7)
"""In steps, for each round of `make_sparse`."""


def pad(detail: Array, root: int) -> Array:
    """Mirror the detail over its far edges, and fade it out."""
    height, width = detail.shape
    rows, columns = padded_shape((height, width), root)
    if (rows, columns) == (height, width):
        return detail
    padded = np.pad(detail, [(0, rows - height), (0, columns - width)], mode="symmetric")
    fade = (1 + np.cos(np.pi * np.minimum(np.arange(LARGEST) / _FADE, 1))) / 2
    padded[height:] *= fade[: rows - height, None]
    padded[:, width:] *= fade[: columns - width]
    return padded


def make_sparse(detail: Array, needed: Array, tiling: Array, bell: Bell) -> None:
    """Give the pixels that are not needed what the large coefficients alone would give them."""
    extra = np.subtract(detail.shape, needed.shape)
    free = np.pad(~needed, [(0, extra[0]), (0, extra[1])], constant_values=True)
    for threshold in _THRESHOLDS:
        coefficients = analyse(detail.copy(), tiling, bell)
        coefficients *= np.abs(coefficients) > threshold
        np.copyto(detail, synthesise(coefficients, tiling, bell), where=free)
