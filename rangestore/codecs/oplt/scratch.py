"""The arrays that a sweep works in. They are flat, laid out [slot][lane]."""

from __future__ import annotations

import threading
from typing import NamedTuple

import numpy as np

from rangestore.arrays import Array
from rangestore.kernels.bitmap import TILE
from rangestore.kernels.lanes import LANES

_THREAD = threading.local()
_SLOTS = 16 * TILE + 5
"""Enough for a row of the larger cells, and odd so that the arrays spread over the cache."""
_FLOAT_ARRAYS = 5


class Work(NamedTuple):
    """Five arrays of float32, then four of int32."""

    known: Array
    """What taps read: the cell's coefficients, then the probes above, then those to the left."""
    bottoms: Array
    """The probes of the latest cell in each column."""
    sizes: Array
    """The size of each number of the cell, relative to its scale."""
    levels: Array
    """Smoothed sizes, of the latest cell in each column."""
    spare: Array
    cell: Array
    """The encoder's targets, or lifted integers."""
    pixels: Array
    numbers: Array
    contexts: Array


def work_arrays() -> Work:
    """This thread's, aligned to cache lines."""
    if not hasattr(_THREAD, "work"):
        size = len(Work._fields) * _SLOTS * LANES
        spare = np.zeros(size + 16, np.int32)
        rows = spare[-spare.ctypes.data // 4 % 16 :][:size].reshape(len(Work._fields), -1)
        _THREAD.work = Work(*rows[:_FLOAT_ARRAYS].view(np.float32), *rows[_FLOAT_ARRAYS:])
    return _THREAD.work


def fill_lanes(tiles: Array) -> Array:
    """The tile numbers as int32, with the last repeated until every lane has one."""
    return tiles.take(np.arange(len(tiles) + -len(tiles) % LANES), mode="clip").astype(np.int32)
