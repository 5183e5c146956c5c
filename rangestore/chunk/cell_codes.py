"""The bytes of the cell ranges, as docs/format/cells.md specifies them.

Each cell's minimum and span are predicted from its neighbours'. The errors go into adaptive
Golomb codes, which need no tables, since a query reads them before anything else.
"""

from __future__ import annotations

import numpy as np

from rangestore.arrays import Array, Shape
from rangestore.codecs.cells import Cells, Sides, cell_grid
from rangestore.entropy.golomb import (
    MAX_CODE_BYTES,
    next_level,
    next_number,
    order_for,
    pack_numbers,
    read_golomb,
    start_list,
    write_golomb,
)
from rangestore.errors import DamageError
from rangestore.kernels.bits import SLACK, fold, int64, padded, read_bits, unfold, write_bits
from rangestore.kernels.compile import brief_kernel, inline, kernel

_LOW, _SPAN, _LOW_ERROR, _SPAN_ERROR = range(4)
"""What is kept of each cell in the last row: its minimum and span, and their folded errors."""
_CAP = 1 << 48
"""Errors are capped before they are summed into a level, so that 64-bit keys cannot overflow."""
_SPACING_LIMIT = 1 << 31
"""Only ranges within this of zero are divided by their spacing, so that no product overflows."""


def write_cells(cells: Cells) -> bytes:
    """Empty cells are left out, since the mask shows them. So are the sides of flat cells."""
    data = np.zeros(cells.minimum.size * 4 * MAX_CODE_BYTES + SLACK, np.uint8)
    rows = np.zeros((cells.minimum.shape[1] + 2, 4), np.int64)
    spacing, remainder, cells = _divide_cells(cells)
    end = _write_ranges(cells.minimum, cells.maximum, rows, data)
    if cells.sides is not None:
        sides = np.array(cells.sides, np.int64).reshape(3, -1)
        end = _code_sides(cells.minimum.ravel(), cells.maximum.ravel(), sides, data, end, False)
    return pack_numbers([spacing - 1, remainder]) + data[: (end + 7) >> 3].tobytes()


def read_cells(
    stream: bytes, shape: Shape, size: int, occupied: Array | None, sided: bool
) -> Cells:
    """`occupied` tells which cells have a valid pixel, or is None if all do."""
    grid, data = cell_grid(shape, size), padded(stream)
    minimum = np.zeros(grid, np.int64) if occupied is None else (~occupied).astype(np.int64)
    maximum, rows = np.zeros(grid, np.int64), np.zeros((grid[1] + 2, 4), np.int64)
    spacing, remainder, end = _read_ranges(minimum, maximum, rows, data)
    sides = None
    if sided and end >= 0:
        flat = np.zeros((3, minimum.size), np.int64)
        end = _code_sides(minimum.ravel(), maximum.ravel(), flat, data, end, True)
        max_flag, min_flag, delta = flat.reshape(3, *grid)
        sides = Sides(max_flag.astype(np.int8), min_flag.astype(np.int8), delta)
    if not 0 <= end <= 8 * len(stream):
        raise DamageError("its cell ranges are malformed")
    return _multiply_cells(spacing, remainder, Cells(size, minimum, maximum, sides))


def read_cell_stack(data: Array, starts: Array, ends: Array, size: int, occupied: Array) -> Cells:
    """As `read_cells` for many sections of a padded buffer, which have no sides."""
    spacings = np.empty((len(starts), 2), np.int64)
    minimum, maximum = (~occupied).astype(np.int64), np.zeros(occupied.shape, np.int64)
    rows = np.zeros((len(starts), occupied.shape[2] + 2, 4), np.int64)
    if not _read_range_stack(minimum, maximum, rows, data, starts, ends, spacings):
        raise DamageError("its cell ranges are malformed")
    for at in np.flatnonzero((spacings != (1, 0)).any(axis=1)):
        spacing, remainder = spacings[at].tolist()
        cells = _multiply_cells(spacing, remainder, Cells(size, minimum[at], maximum[at], None))
        minimum[at], maximum[at] = cells.minimum, cells.maximum
    return Cells(size, minimum, maximum, None)


def _divide_cells(cells: Cells) -> tuple[int, int, Cells]:
    """The spacing of the ranges and deltas, the ranges' remainder, and the quotients.

    Quantized DC terms are evenly spaced, and their quotients take fewer bits.
    """
    size, minimum, maximum, sides = cells
    occupied = minimum <= maximum
    ends = np.concatenate([minimum[occupied], maximum[occupied]])
    if not len(ends) or ends.min() < -_SPACING_LIMIT or ends.max() >= _SPACING_LIMIT:
        return 1, 0, cells
    gaps = ends - ends[0]
    # A sample settles the usual case, in which there is no common factor.
    if np.gcd.reduce(gaps[:: len(gaps) // 32 + 1]) == 1:
        return 1, 0, cells
    if sides is not None:
        stored = (minimum < maximum) & (sides.max_flag == sides.min_flag)
        gaps = np.concatenate([gaps, sides.delta[stored]])
    spacing = max(int(np.gcd.reduce(gaps)), 1)
    if sides is not None:
        sides = sides._replace(delta=sides.delta // spacing)
    minimum, maximum = np.where(occupied, minimum // spacing, 1), maximum // spacing
    return spacing, int(ends[0]) % spacing, Cells(size, minimum, maximum, sides)


def _multiply_cells(spacing: int, remainder: int, cells: Cells) -> Cells:
    """Undo `_divide_cells`."""
    if not 0 <= remainder < spacing <= 2 * _SPACING_LIMIT:
        raise DamageError("its cell ranges have an impossible spacing")
    if spacing == 1 or not cells.minimum.size:
        return cells
    size, minimum, maximum, sides = cells
    if minimum.min() < -_SPACING_LIMIT // spacing or maximum.max() > _SPACING_LIMIT // spacing + 1:
        raise DamageError("its cell ranges are too large for their spacing")
    occupied = minimum <= maximum
    minimum = np.where(occupied, minimum * spacing + remainder, 1)
    maximum = np.where(occupied, maximum * spacing + remainder, 0)
    if sides is not None:
        sides = sides._replace(delta=sides.delta * spacing)
    return Cells(size, minimum, maximum, sides)


@inline
def _capped(number: int) -> int:
    # The shift also catches a number that has wrapped to a negative one.
    return _CAP if number >> 48 else number


@inline
def _predict(rows: Array, col: int, corner: int, top: bool) -> tuple[int, int, int, int]:
    """The predicted minimum and span of a cell, and the levels that choose their Golomb orders.

    `rows[col]` is the cell to the left, and `rows[col + 1]` and `rows[col + 2]` lie above.
    """
    # At an edge, the neighbour that exists stands in for the one that does not.
    west = col if col or top else 1
    north, east = (west, west) if top else (col + 1, min(col + 2, len(rows) - 2))
    low = rows[north, _LOW]
    if col and not top:
        # A damped plane through the neighbours, clamped between west and north as in LOCO-I.
        low += (3 * (rows[west, _LOW] - corner) + (rows[east, _LOW] - low) + 2) >> 2
        low = min(
            max(low, min(rows[west, _LOW], rows[north, _LOW])),
            max(rows[west, _LOW], rows[north, _LOW]),
        )
    span = rows[north, _SPAN] + ((rows[west, _SPAN] - rows[north, _SPAN]) >> 1)
    span_level = 2 * (rows[west, _SPAN_ERROR] + rows[north, _SPAN_ERROR]) + rows[east, _SPAN_ERROR]
    low_level = 2 * (rows[west, _LOW_ERROR] + rows[north, _LOW_ERROR]) + rows[east, _LOW_ERROR]
    return low, span, low_level, span_level + _capped(span)


@inline
def _record(rows: Array, col: int, low: int, span: int, low_error: int, span_error: int) -> int:
    """Note a cell for its neighbours. Gives the minimum that it replaces."""
    corner = rows[col + 1, _LOW]
    rows[col + 1, _LOW], rows[col + 1, _SPAN] = low, span
    rows[col + 1, _LOW_ERROR], rows[col + 1, _SPAN_ERROR] = _capped(low_error), _capped(span_error)
    return corner


@inline
def _low_order(level: int, span: int, span_error: int) -> int:
    # A steep cell, or one whose span was a surprise, has a less certain minimum.
    return order_for(level + (_capped(span) >> 1) + _capped(span_error))


@kernel
def _write_ranges(minimum: Array, maximum: Array, rows: Array, data: Array) -> int:
    # A typed zero, as Numba would compile each callee again for a literal.
    position = zero = corner = run = int64(0)
    for row in range(minimum.shape[0]):
        for col in range(minimum.shape[1]):
            low, span, low_level, span_level = _predict(rows, col, corner, row == 0)
            low_error = span_error = zero
            if minimum[row, col] <= maximum[row, col]:
                change = maximum[row, col] - minimum[row, col] - span
                # A span that grows does so at both ends, so half of it comes off the minimum.
                span_error, low_error = fold(change), fold(minimum[row, col] - low + (change >> 1))
                low, span = minimum[row, col], span + change
                # Where the neighbours were predicted exactly, as at sea, such cells form a run.
                calm = low_level == 0 and span_level == 0
                if (calm or run) and span_error == 0 and low_error == 0:
                    run += 1
                else:
                    if calm or run:
                        position, run = write_golomb(data, position, run, zero + 1), zero
                    position = write_golomb(data, position, span_error, order_for(span_level))
                    order = _low_order(low_level, span, span_error)
                    position = write_golomb(data, position, low_error, order)
            corner = _record(rows, col, low, span, low_error, span_error)
    return write_golomb(data, position, run, zero + 1) if run else position


@brief_kernel
def _read_ranges(minimum: Array, maximum: Array, rows: Array, data: Array) -> tuple[int, int, int]:
    """Gives the spacing, the remainder, and the bit after the ranges or -1."""
    zero = corner = int64(0)
    extra, reader = next_number(data, start_list(zero))
    remainder, reader = next_number(data, reader)
    position = reader[0] + 7 & -8
    run = int64(-1)  # How many exact cells are still to come, or -1 outside a run.
    for row in range(minimum.shape[0]):
        for col in range(minimum.shape[1]):
            low, span, low_level, span_level = _predict(rows, col, corner, row == 0)
            low_error = span_error = zero
            if minimum[row, col] == 0:  # The caller has set the empty cells to 1.
                if run < 0 and low_level == 0 and span_level == 0:
                    run, position = read_golomb(data, position, zero + 1)
                if run <= 0:
                    span_error, position = read_golomb(data, position, order_for(span_level))
                    span += unfold(span_error)
                    order = _low_order(low_level, span, span_error)
                    low_error, position = read_golomb(data, position, order)
                    low += unfold(low_error) - (unfold(span_error) >> 1)
                run = max(run, 0) - 1
                minimum[row, col], maximum[row, col] = low, low + span
                if minimum[row, col] > maximum[row, col]:
                    return zero, zero, zero - 1
            corner = _record(rows, col, low, span, low_error, span_error)
    return extra + 1, remainder, position


@brief_kernel
def _read_range_stack(
    minimum: Array,
    maximum: Array,
    rows: Array,
    data: Array,
    starts: Array,
    ends: Array,
    spacings: Array,
) -> bool:
    for at in range(len(starts)):
        found = _read_ranges(minimum[at], maximum[at], rows[at], data[starts[at] :])
        spacings[at, 0], spacings[at, 1], end = found
        if not 0 <= end <= 8 * (ends[at] - starts[at]):
            return False
    return True


@inline
def _differing_flags(minimum: Array, maximum: Array, sides: Array, first: int) -> int:
    run = 0
    for cell in range(first, len(minimum)):
        if minimum[cell] < maximum[cell]:
            if sides[0, cell] == sides[1, cell]:
                break
            run += 1
    return run


@kernel
def _code_sides(
    minimum: Array, maximum: Array, sides: Array, data: Array, position: int, reading: bool
) -> int:
    """MAX_flag is a raw bit. MIN_flag mostly differs from it, so runs of such cells are counted."""
    # One body reads and writes, so the two cannot drift apart.
    level, run_level, run = int64(8), int64(32), int64(-1)
    for cell in range(len(minimum)):
        if minimum[cell] >= maximum[cell]:
            continue
        if run < 0:
            if reading:
                run, position = read_golomb(data, position, order_for(run_level))
            else:
                run = _differing_flags(minimum, maximum, sides, cell)
                position = write_golomb(data, position, run, order_for(run_level))
            run_level = next_level(run_level, run)
        max_flag, delta, run = sides[0, cell], sides[2, cell], max(run, 0) - 1
        if reading:
            max_flag, position = read_bits(data, position, int64(1))
        else:
            position = write_bits(data, position, max_flag, int64(1))
        sides[0, cell], sides[1, cell] = max_flag, max_flag ^ (run >= 0)
        if run < 0:  # Both extremes lie on one side, so the other side needs its delta.
            if reading:
                delta, position = read_golomb(data, position, order_for(level))
            else:
                position = write_golomb(data, position, delta, order_for(level))
            sides[2, cell] = delta
            # A running mean that forgets a quarter each time, scaled by 8.
            level += 2 * _capped(delta) - ((level + 3) >> 2)
    return position
