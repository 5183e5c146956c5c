"""The coordinates of a rotated grid: `xc` and `yc`, one for each pixel, as rioxarray has them.

They follow a slice, which the stated transform does not.
"""

from __future__ import annotations

import hashlib
from typing import Any

import numpy as np

from rangestore.arrays import Array
from rangestore.raster.description import Transform


class PixelCentres:
    """A lazy plane, indexed along each axis apart."""

    dtype, ndim = np.dtype(np.float64), 2

    def __init__(self, down: Array, across: Array) -> None:
        self._down, self._across, self.shape = down, across, (len(down), len(across))
        self.token = (
            f"centres-{hashlib.sha256(np.r_[len(down), down, across].data).hexdigest()[:24]}"
        )

    def __getitem__(self, key: Any) -> Array:
        return np.asarray(np.add.outer(self._down[key[0]], self._across[key[1]]))

    def to_dask(self, chunks: Any) -> Any:
        import dask.array

        meta = np.empty((0, 0), self.dtype)
        name = f"{self.token}-{dask.base.tokenize(chunks)}"
        return dask.array.from_array(self, chunks, name, asarray=False, fancy=False, meta=meta)


def rotated_centres(
    transform: Transform | None, rows: Array, cols: Array
) -> dict[str, PixelCentres]:
    """At places counted in pixels from the corner. An upright grid has none."""
    if transform is None or not (transform[1] or transform[3]):
        return {}
    a, b, c, d, e, f = transform
    return {"xc": PixelCentres(b * rows + c, a * cols), "yc": PixelCentres(e * rows + f, d * cols)}
