"""What the kernels are told about a plane and about one of its bands."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rangestore.plugin import Array, inline, lanes
from rangestore_pyramid.grid import LANES, MARGIN, Level
from rangestore_pyramid.interpolators import Lanes

_LANE_NUMBERS = np.arange(LANES, dtype=np.int32)


class Frame(NamedTuple):
    """A plane. Kernels hold a pixel as the working value `(pixel - origin) << shift`."""

    present: Array
    """The bitmap as int32, or no rows of it if every pixel is valid."""
    pixels: Array
    """Empty in a decoder."""
    height: int
    width: int
    origin: int
    shift: int
    low: int
    """The range of working values."""
    high: int


class Quantizer(NamedTuple):
    """In working values. A decoder needs only the step."""

    step: int
    dead_zone: int = 0
    """The largest residual that gets index 0."""
    overshoot: int = 0
    """How far beyond its residual an index may rebuild, unless the index is 1."""


class Band(NamedTuple):
    row_phase: int
    col_phase: int
    offsets: Array
    weights: Array
    """float32."""
    quantizer: Quantizer
    group: int
    """Which of the sets of entropy tables it uses."""
    groups: int
    numbers: Array
    """uint32 [row, column]: the quantizer indices, folded."""
    contexts: Array
    """uint8, alike. `SKIP` marks voids and what lies beyond the plane."""


@inline
def locate(frame: Frame, level: Level, band: Band, y: int, x: int) -> tuple[int, Lanes, Lanes]:
    """The pixel row and columns of a run of samples, kept in the plane, and which are valid."""
    row = (2 * y + band.row_phase) * level.stride
    cols = ((lanes.load(_LANE_NUMBERS, 0) + x) * 2 + band.col_phase) * level.stride
    inside = cols < (frame.width if row < frame.height else 0)
    row, cols = min(row, frame.height - 1), lanes.minimum(cols, frame.width - 1)
    if not len(frame.present):
        return row, cols, inside
    words = lanes.gather(frame.present, (cols >> 5) + row * frame.present.shape[1])
    return row, cols, inside & (words >> (cols & 31)) & 1


@inline
def working_values(frame: Frame, row: int, cols: Lanes) -> Lanes:
    return (lanes.gather(frame.pixels[row], cols) - frame.origin) << frame.shift


@inline
def row_start(level: Level, band: Band, y: int) -> int:
    """The flat place in the level of the first sample in a row of the band."""
    _, height, pitch = level.values.shape
    return ((2 * band.row_phase + band.col_phase) * height + MARGIN + y) * pitch + MARGIN
