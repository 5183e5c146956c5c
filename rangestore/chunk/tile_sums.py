"""Each tile's sum and first moments, from which a tile that lies wholly in range is measured.

They end the chunk's directory. So its checksums cover them, a chunk that is written again cannot
keep old ones, and a reader that does not know them passes over them.
"""

from __future__ import annotations

import numpy as np

from rangestore.arrays import Array
from rangestore.chunk.header import HEADER_BYTES, join_sections
from rangestore.chunk.index import ChunkIndex
from rangestore.chunk.reader import Chunk
from rangestore.entropy.fields import FieldReader, FieldWriter
from rangestore.entropy.golomb import pack_numbers, unpack_numbers
from rangestore.kernels.bitmap import TILE, pad_to_tiles
from rangestore.kernels.bits import SLACK, padded
from rangestore.kernels.compile import brief_kernel, kernel
from rangestore.kernels.rows import row_sums

LEAST, MOST, SUM, ROW_MOMENT, COLUMN_MOMENT, SUM_ERROR, ROW_ERROR, COLUMN_ERROR = range(8)
"""What is known of a tile. The sum is of the valid pixels' rises above the least of them, and a
moment is that of each rise times its distance from `MIDDLE`. Errors are upper bounds."""
MIDDLE = (TILE - 1) / 2
MOST_SHARE = 0.0049
"""Of a chunk's bytes, what its sums may add."""
_FLOAT_UNIT, _MOMENT_UNIT = 2.0**-20, 32.0
"""Of a tile's range. The first is for the sums of floats: those of integers are exact."""
_LARGEST, _LEAST_RANGE = 2.0**40, 2.0**-500
"""Within these, float64 holds a sum of integers exactly, and a unit does not underflow."""
_ROUNDING = 0.51
"""Half a unit, with room for the rounding of the writer's own arithmetic."""


def add_tile_sums(chunk: Chunk, data: bytes, values: Array, moments: int) -> bytes:
    """The bytes of a chunk that has none, with its sums and as many of the moments as fit."""
    header, room = chunk.header, MOST_SHARE * len(data)
    lists = [pack_numbers(np.rint(each)) for each in _in_units(chunk.index, values)[: 1 + moments]]
    while lists:
        fields = FieldWriter()
        fields.blob(b"".join(lists))
        if len(fields) <= room:
            directory = data[header.index_end : header.directory_end] + fields
            index = data[HEADER_BYTES : header.index_end]
            return join_sections(index, directory, data[header.directory_end :], version=data[3])
        lists.pop()
    return data


def read_tile_sums(chunk: Chunk) -> Array | None:
    """[figure, tile] in stored values, if the chunk has sums. A tile with none has NaN ends.

    The result is shared, so nobody changes it.
    """
    if chunk.directory.rest and "sums" not in chunk.memo:
        chunk.memo["sums"] = _figures(chunk)
    return chunk.memo.get("sums")


def _figures(chunk: Chunk) -> Array | None:
    if not (stored := _stored(chunk)):
        return None
    figures, units = _ranges_and_units(chunk.index)
    for at, numbers in enumerate(stored):
        np.multiply(numbers, units[at], out=figures[SUM + at])
    np.multiply(units, _ROUNDING, out=figures[SUM_ERROR:])
    if chunk.index.spec.dtype.kind != "f":
        figures[SUM_ERROR] = 0
    figures[SUM_ERROR + len(stored) :] = MIDDLE * (figures[SUM] + figures[SUM_ERROR])
    return figures


def sums_agree(chunk: Chunk, values: Array) -> bool:
    """Whether the sums that a chunk has, if any, are those of its pixels."""
    stored = _stored(chunk)
    exact = _in_units(chunk.index, values)[: len(stored)] if stored else np.array([])
    return bool((np.abs(exact - stored) <= _ROUNDING).all())


def _stored(chunk: Chunk) -> list[Array]:
    """The lists of the sums and of the two moments, as far as the chunk has them."""
    lists: list[Array] = []
    if rest := chunk.directory.rest:
        data, at = padded(FieldReader(rest).blob()), 0
        while at < len(data) - SLACK and len(lists) < 3:
            numbers, at = unpack_numbers(data, at, chunk.index.present.size // TILE)
            lists.append(numbers)
    return lists


def _in_units(index: ChunkIndex, values: Array) -> Array:
    """The sums and the two moments, before they are rounded."""
    figures, units = _ranges_and_units(index)
    dtype = np.float32 if values.dtype == np.float16 else values.dtype
    values = np.require(pad_to_tiles(values), dtype, ["C", "W"])
    limits = (-np.inf, np.inf) if values.dtype.kind == "f" else _integer_limits(values)
    _measure(values, index.valid, np.array(limits, dtype), figures)
    return np.divide(figures[SUM:SUM_ERROR], units, out=np.zeros_like(units), where=units > 0)


def _integer_limits(values: Array) -> tuple[int, int]:
    limits = np.iinfo(values.dtype)
    return limits.min, limits.max


def _ranges_and_units(index: ChunkIndex) -> tuple[Array, Array]:
    """Figures that hold only each tile's ends so far, and the units of its sum and moments."""
    least, most, occupied = index.cell_ranges
    with np.errstate(invalid="ignore"):  # An empty cell holds anything.
        cells = least.astype(np.float64), most.astype(np.float64), occupied
    count = index.present.size // TILE
    figures, units = np.zeros((COLUMN_ERROR + 1, count)), np.zeros((3, count))
    is_float = index.spec.dtype.kind == "f"
    _join_cells(cells, index.cells.size, index.present.shape[1], is_float, figures, units)
    return figures, units


@brief_kernel
def _join_cells(
    cells: tuple[Array, Array, Array],
    size: int,
    across: int,
    is_float: bool,
    figures: Array,
    units: Array,
) -> None:
    (least, most, occupied), rows, cols = cells, TILE // size, TILE // (2 * size)
    for tile in range(figures.shape[1]):
        top, left, low, high = tile // across * rows, tile % across * cols, np.inf, -np.inf
        for row in range(top, min(top + rows, len(least))):
            for col in range(left, min(left + cols, least.shape[1])):
                if occupied[row, col]:
                    low, high = min(low, least[row, col]), max(high, most[row, col])
        span = high - low
        if low > -_LARGEST and high < _LARGEST and (span == 0 or span > _LEAST_RANGE):
            figures[LEAST, tile], figures[MOST, tile] = low, high
            units[0, tile] = span * _FLOAT_UNIT if is_float else 1.0
            units[1, tile] = units[2, tile] = span * _MOMENT_UNIT
        else:
            figures[LEAST, tile] = figures[MOST, tile] = np.nan


@kernel
def _measure(values: Array, valid: Array, limits: Array, figures: Array) -> None:
    across = valid.shape[1]
    for y in range(len(valid)):
        for col in range(across):
            tile, word = y // TILE * across + col, valid[y, col]
            if word and figures[LEAST, tile] < figures[MOST, tile]:
                at, least = (y * across + col) * TILE, figures[LEAST, tile]
                _, _, _, total, by_column = row_sums(values, at, word, limits[0], limits[1], least)
                figures[SUM, tile] += total
                figures[ROW_MOMENT, tile] += total * (y % TILE - MIDDLE)
                figures[COLUMN_MOMENT, tile] += by_column - total * MIDDLE
