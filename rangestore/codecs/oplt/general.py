"""The family of transforms in section 2, on real numbers and with any order-statistic filter.

The codec is the member whose filter is the minimum or maximum, since an index needs those.
"""

from __future__ import annotations

import numpy as np

from rangestore.arrays import Array
from rangestore.codecs.oplt.bases import TRANSFORMS, linear_transform
from rangestore.errors import OptionError

_FILTERS = ("min", "max", "median", "mean")


class OrderPreservingTransform:
    """The reversible nonlinear transform of Proposition 2.3, on blocks of `size` x `size`.

    `transform` is "dct", "walsh-hadamard", "haar", or a matrix T that acts on a flattened block.
    `osf` is the order-statistic filter: "min", "max", "median", "mean", or a vector c of weights
    for the sorted pixels. Methods take one block or a stack of them.
    """

    def __init__(self, transform: str | Array = "dct", osf: str | Array = "min", size: int = 8):
        if not isinstance(size, int) or size < 1:
            raise OptionError(f"The block size is {size!r}. Give a whole number above 0.")
        self._size = size
        self._matrix, self._inverse = _matrices(transform, size)
        self._weights = _filter_weights(osf, size * size)

    def order_statistic(self, blocks: Array) -> Array:
        """The filter's output for each block: equation 5."""
        return self._filter(self._vectors(blocks))

    def forward(self, blocks: Array, delta: float | Array = 0, step: float | None = None) -> Array:
        """Equations 7 and 9: the AC coefficients, and at [0, 0] the filter's output plus `delta`.

        With a `step`, AC coefficients are rounded to its multiples, and the filter is applied to
        the block that they recover. The DC term then holds exactly for what `inverse` gives.
        """
        vectors = self._vectors(blocks)
        coefficients = vectors @ self._matrix.T
        if step is not None:
            if not 0 < step < np.inf:
                raise OptionError(f"The step is {step!r}. Give a number above 0.")
            coefficients[..., 1:] = np.rint(coefficients[..., 1:] / step) * step
            vectors = coefficients @ self._inverse.T
        coefficients[..., 0] = self._filter(vectors) + delta
        return coefficients.reshape(np.shape(blocks))

    def inverse(self, coefficients: Array, delta: float | Array = 0) -> Array:
        """Equations 8 and 10: the linear inverse, moved until its filter gives the DC term."""
        vectors = self._vectors(coefficients)
        linear = vectors @ self._inverse.T
        shift = (vectors[..., 0] - delta - self._filter(linear)) / self._weights.sum()
        return (linear + shift[..., None]).reshape(np.shape(coefficients))

    def _filter(self, vectors: Array) -> Array:
        return np.sort(vectors, axis=-1) @ self._weights

    def _vectors(self, blocks: Array) -> Array:
        shape, size = np.shape(blocks), self._size
        if shape[-2:] != (size, size):
            raise OptionError(f"The blocks have shape {shape}. Give [..., {size}, {size}].")
        return np.asarray(blocks, np.float64).reshape(*shape[:-2], size * size)


def _matrices(transform: str | Array, size: int) -> tuple[Array, Array]:
    """T and its inverse."""
    if isinstance(transform, str):
        if transform not in TRANSFORMS:
            raise OptionError(
                f"There is no transform {transform!r}. Choose {', '.join(TRANSFORMS)}."
            )
        if transform != "dct" and size & (size - 1):
            raise OptionError(f"The {transform} transform has no size {size}. Give a power of two.")
        line = linear_transform(transform, size)
        return np.kron(line, line), np.kron(line, line).T
    matrix, count = np.array(transform, np.float64), size * size
    square = matrix.shape == (count, count) and np.isfinite(matrix).all()
    if not square or np.linalg.matrix_rank(matrix) < count:
        raise OptionError(f"T cannot be inverted. Give a non-singular {count} x {count} matrix.")
    inverse = np.linalg.inv(matrix)
    if np.ptp(inverse[:, 0]) > 1e-9 * np.abs(inverse[:, 0]).max():
        raise OptionError("T does not preserve order. Its inverse needs a constant first column.")
    return matrix, inverse


def _filter_weights(osf: str | Array, count: int) -> Array:
    if isinstance(osf, str):
        if osf not in _FILTERS:
            raise OptionError(f"There is no filter {osf!r}. Choose {', '.join(_FILTERS)}.")
        middle = [(count - 1) // 2, count // 2]
        ranks = {"min": [0], "max": [count - 1], "median": middle}.get(osf, list(range(count)))
        return np.bincount(ranks, minlength=count) / len(ranks)
    weights = np.array(osf, np.float64)
    if weights.shape != (count,) or not abs(weights.sum()) > 1e-12 * np.abs(weights).sum():
        raise OptionError(f"The filter cannot be undone. Give {count} weights whose sum is not 0.")
    return weights
