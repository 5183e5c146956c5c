"""The scratch arrays of a pass."""

from __future__ import annotations

from typing import NamedTuple

from rangestore.arrays import Array
from rangestore.codecs.predictive.layout import NEAR_TAPS, SLOT_COUNT
from rangestore.codecs.predictive.spans import SPAN_WORDS
from rangestore.kernels.bitmap import TILE
from rangestore.kernels.lanes import LANES
from rangestore.kernels.lanes import WIDE_LANES as WIDE
from rangestore.kernels.scratch import thread_arrays

MARGIN, DRIFT = 2, 3
SLOT = NEAR_TAPS // 2 * WIDE
Predictors = tuple[Array, Array, Array, int]


class Work(NamedTuple):
    pixels: Array
    sizes: Array
    older: Array
    weights: Array
    line: Array
    contexts: Array
    rows: Array
    spans: Array


def work_arrays() -> Work:
    padded = TILE + 2 * MARGIN
    history = (TILE * DRIFT + padded + 1) * WIDE, padded * LANES, padded * LANES
    lines = [TILE * WIDE] * 3
    return Work(*thread_arrays((*history, SLOT_COUNT * SLOT, *lines, SPAN_WORDS)))
