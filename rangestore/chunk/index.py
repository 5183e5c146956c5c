"""The index section: all that a chunk says about its values without decoding a pixel."""

from __future__ import annotations

import functools
from collections import deque
from typing import NamedTuple

import numpy as np

from rangestore.arrays import Array, Shape
from rangestore.chunk.array_spec import ArraySpec, read_array_spec
from rangestore.chunk.cell_codes import read_cells, write_cells
from rangestore.chunk.mask_codes import read_mask, write_mask
from rangestore.chunk.overlay import read_overlay
from rangestore.codecs.cells import CELL_SIZES, Cells, cell_grid
from rangestore.concurrency import cached_property
from rangestore.entropy.fields import FieldReader, FieldWriter
from rangestore.errors import DamageError
from rangestore.kernels.bitmap import count_bits, merge_rows, window_bitmap
from rangestore.raster.window import Window
from rangestore.values.mapping import Mapping, read_mapping
from rangestore.values.ranges import Interval

_SIDED, _NARROWED, _SMALL_CELLS, _BLANK = 1, 2, 4, 8
_EVEN_COLUMNS = 0x5555_5555_5555_5555


@functools.lru_cache(maxsize=16)
def full_bitmap(shape: Shape) -> Array:
    """Every pixel of a plane. It is shared, so nobody changes it."""
    return window_bitmap(shape, Window.of_shape(shape))


def write_index(
    spec: ArraySpec,
    extent: Shape,
    fill: bytes,
    codec: str,
    mapping: Mapping,
    present: Array,
    exceptions: bytes,
    cells: Cells,
) -> bytes:
    blank = not present.any()
    flags = _SIDED * (cells.sides is not None) | _NARROWED * (mapping.dtype != spec.dtype)
    fields = FieldWriter()
    spec.write(fields)
    fields.unsigned(*extent, flags | _SMALL_CELLS * (cells.size == CELL_SIZES[0]) | _BLANK * blank)
    fields.extend(fill)
    fields.blob(codec.encode())
    mapping.write(fields)
    fields.blob(b"" if blank else write_mask(present ^ full_bitmap(extent), extent))
    fields.blob(exceptions)
    return bytes(fields) + write_cells(cells)


class _Layout(NamedTuple):
    """The fields before the voids."""

    spec: ArraySpec
    shape: Shape
    flags: int
    fill: Array
    codec: str
    mapping: Mapping


_last_layouts: deque[tuple[bytes, _Layout]] = deque(maxlen=8)
"""With their bytes. The chunks of an array mostly begin alike, and parsing them is slow."""


def _read_layout(fields: FieldReader) -> _Layout:
    start = fields.at
    for known, layout in _last_layouts.copy():
        if fields.data.startswith(known, start):
            fields.at += len(known)
            return layout
    spec = read_array_spec(fields)
    dtype, (rows, cols) = spec.dtype, spec.plane_shape
    shape = fields.unsigned(rows), fields.unsigned(cols)
    if rows * cols and not shape[0] * shape[1]:
        raise DamageError("it holds no pixels")
    flags = fields.unsigned(2 * _BLANK - 1)
    if flags & _NARROWED and dtype != np.float64:
        raise DamageError("its mapping does not suit its dtype")
    fill = np.frombuffer(fields.take(dtype.itemsize), dtype)
    codec = fields.blob()[:64].decode(errors="replace")
    mapping = read_mapping(fields, np.dtype(np.float32) if flags & _NARROWED else dtype)
    layout = _Layout(spec, shape, flags, fill, codec, mapping)
    _last_layouts.append((fields.data[start : fields.at], layout))
    return layout


class ChunkIndex:
    """`present` marks the pixels that the codec holds. Valid ones are those and the exceptions."""

    def __init__(self, data: bytes, start: int) -> None:
        fields = FieldReader(data, start)
        self.spec, self.shape, flags, self.fill, self.codec, self.mapping = _read_layout(fields)
        shape, dtype = self.shape, self.spec.dtype
        voids, size = fields.blob(), CELL_SIZES[not flags & _SMALL_CELLS]
        self.complete = not voids and not flags & _BLANK
        self.present, occupied = full_bitmap(shape), None
        if not self.complete:
            gone = self.present if flags & _BLANK else read_mask(voids, shape)
            self.present = self.present ^ gone
            occupied = occupied_cells(self.present, shape, size)
        self.exceptions = read_overlay(fields.blob(), shape, dtype)
        self.cells_start = fields.at
        self.cells = read_cells(data[fields.at :], shape, size, occupied, bool(flags & _SIDED))

    @cached_property
    def valid(self) -> Array:
        return self.present if self.exceptions is None else self.present | self.exceptions.bitmap

    @cached_property
    def valid_count(self) -> int:
        return self.shape[0] * self.shape[1] if self.complete else count_bits(self.valid)

    def integers_within(self, interval: Interval) -> tuple[int, int]:
        """The first and last integer whose value lies in an interval."""
        if self.mapping.is_identity:
            return int(interval.low), int(interval.high)
        _, minimum, maximum, _ = self.cells
        occupied = minimum <= maximum
        if not occupied.any():
            return 1, 0
        least, most = int(minimum[occupied].min()), int(maximum[occupied].max())
        return self.mapping.integers_within(interval, least, most)

    def values_of(self, integers: Array) -> Array:
        return self.mapping.values(integers).astype(self.spec.dtype, copy=False)

    @property
    def cell_ranges(self) -> tuple[Array, Array, Array]:
        """Each cell's least and greatest valid value, exceptions too, and whether it has any."""
        size, minimum, maximum, _ = self.cells
        occupied = minimum <= maximum
        least, most = self.values_of(minimum).copy(), self.values_of(maximum).copy()
        if self.exceptions is not None:
            _, rows, cols, values = self.exceptions
            places = rows // size, cols // (2 * size)
            alone = ~occupied[places]
            homes = places[0][alone], places[1][alone]
            least[homes] = most[homes] = values[alone]
            occupied[homes] = True
            with np.errstate(invalid="ignore"):
                np.minimum.at(least, places, values)
                np.maximum.at(most, places, values)
        return least, most, occupied

    def cell_flags(self, highest: bool) -> Array | None:
        """Each cell's side with its greatest or least valid value, or -1 if it has no value.

        None if the codec keeps no sides. Those it stores leave out flat cells and exceptions.
        """
        size, minimum, maximum, sides = self.cells
        if sides is None:
            return None
        only_odd = ~occupied_cells(self.present & _EVEN_COLUMNS, self.shape, size)
        stored = sides.max_flag if highest else sides.min_flag
        flags = np.where(minimum <= maximum, stored | only_odd, -1)
        if self.exceptions is not None:
            _, rows, cols, values = self.exceptions
            least, most, _ = self.cell_ranges
            extreme = values == (most if highest else least)[rows // size, cols // (2 * size)]
            flags[rows[extreme] // size, cols[extreme] // (2 * size)] = cols[extreme] & 1
        return flags

    def possible(self, interval: Interval) -> Array:
        """The bitmap of the valid pixels whose cells reach into an interval."""
        least, most, _ = self.cell_ranges
        touched = (least <= interval.high) & (most >= interval.low)
        return self.valid & cell_pixels(touched, self.valid, self.cells.size)


def occupied_cells(bitmap: Array, shape: Shape, size: int) -> Array:
    """Which cells hold a set bit."""
    rows, cols = cell_grid(shape, size)
    # A cell is 2 * size bits wide, so a view of that width has one number for each cell.
    return merge_rows(bitmap, size).view(f"u{size // 4}")[:rows, :cols] != 0


def cell_pixels(chosen: Array, like: Array, size: int) -> Array:
    """The bitmap of whole cells, shaped like another. It may reach past the plane's edge."""
    bands = np.zeros((len(like) // size, like.shape[1]), np.int64)
    bands.view(f"i{size // 4}")[: chosen.shape[0], : chosen.shape[1]] = -chosen.view(np.int8)
    return bands.repeat(size, axis=0)
