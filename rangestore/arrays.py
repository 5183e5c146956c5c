"""The array type of the annotations, and whole-number helpers."""

from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[Any, np.dtype[Any]]
DType: TypeAlias = np.dtype[Any]
Shape: TypeAlias = tuple[int, int]


def ceil_div(length: int, part: int) -> int:
    """How many parts cover a length."""
    return -(-length // part)


def grid_shape(shape: Shape, part: Shape) -> Shape:
    """How many rows and columns of parts cover a shape."""
    return ceil_div(shape[0], part[0]), ceil_div(shape[1], part[1])


def scattered_places(size: int, count: int) -> Array:
    """One place in each of up to `count` equal stretches, irregular but always the same."""
    count = min(count, size)
    stretch = np.arange(count)
    return (stretch * size + (stretch * stretch * 2_654_435_761 >> 12) % max(size, 1)) // max(
        count, 1
    )
