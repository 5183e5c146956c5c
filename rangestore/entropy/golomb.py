"""Exponential Golomb codes, for side information that must decode in microseconds."""

from __future__ import annotations

import numpy as np

from rangestore.arrays import Array
from rangestore.errors import DamageError
from rangestore.kernels.bits import (
    SLACK,
    bit_length,
    fold,
    int64,
    peek_bits,
    read_bits,
    trailing_zeros,
    unfold,
    write_bits,
)
from rangestore.kernels.compile import brief_kernel, inline

# The longest code is the escape: `_UNARY_LIMIT` zeros and then 64 bits.
MAX_CODE_BYTES = 12
_UNARY_LIMIT = 20


@inline
def write_golomb(data: Array, position: int, value: int, order: int) -> int:
    """Write any 64 bits. `order` low bits go raw, and the rest as a class in unary with an offset.

    The classes are 0, 1, 2, 3, 4-5, 6-9, 10-17 and so on. The last escapes to 64 raw bits.
    """
    high = value >> order
    if value < 0 or high > 1 << (_UNARY_LIMIT - 5):
        # The buffer is zeroed, so skipping bits writes the escape's zeros.
        position = write_bits(data, position + _UNARY_LIMIT, value, int64(32))
        return write_bits(data, position, value >> 32, int64(32))
    extra = max(bit_length(max(high - 2, 0)) - 1, 0)
    group = min(high, 3) + extra
    offset = high - 2 - (1 << extra) if extra else 0
    # From the lowest bit: `group` zeros, a one, and `extra` bits of offset in the class.
    position = write_bits(data, position, (offset << 1 | 1) << group, group + 1 + extra)
    return write_bits(data, position, value, order)


@inline
def read_golomb(data: Array, position: int, order: int) -> tuple[int, int]:
    """The number at a bit position, and the position after it."""
    word = peek_bits(data, position)
    group = trailing_zeros(word)
    if group >= _UNARY_LIMIT:
        low, position = read_bits(data, position + _UNARY_LIMIT, int64(32))
        high, position = read_bits(data, position, int64(32))
        return high << 32 | low, position
    extra = max(group - 3, 0)
    high = min(group, 3) - 1 + (1 << extra) + (word >> (group + 1) & ((1 << extra) - 1))
    low, position = read_bits(data, position + group + 1 + extra, order)
    return high << order | low, position


@inline
def order_for(level: int) -> int:
    """The order that suits numbers whose recent mean is `level` / 8."""
    return max(bit_length(level + (level >> 2) + 4) - 4, 0)


@inline
def next_level(level: int, value: int) -> int:
    """A running sum that forgets 1/8 at each number. The cap keeps it from overflowing."""
    return level - (level >> 3) + (1 << 50 if value >> 50 else value)


@brief_kernel
def _write_numbers(numbers: Array, data: Array) -> int:
    position, level = int64(0), int64(8)
    for number in numbers:
        position = write_golomb(data, position, fold(number), order_for(level))
        level = next_level(level, fold(number))
    return position


ListReader = tuple[int, int]
"""Where a kernel stands in a list of `pack_numbers`: the bit position, and the level."""


@inline
def start_list(byte: int) -> ListReader:
    return 8 * byte, int64(8)


@inline
def next_number(data: Array, reader: ListReader) -> tuple[int, ListReader]:
    folded, position = read_golomb(data, reader[0], order_for(reader[1]))
    return unfold(folded), (position, next_level(reader[1], folded))


@inline
def list_end(data: Array, reader: ListReader) -> int:
    """The byte after a list in a padded buffer, or -1 if it ran past the buffer's end."""
    end = (reader[0] + 7) >> 3
    return end if end <= len(data) - SLACK else -1


@brief_kernel
def read_numbers(data: Array, byte: int, numbers: Array) -> int:
    """As `unpack_numbers`, for kernels. Gives `list_end`."""
    reader = start_list(byte)
    for index in range(len(numbers)):
        numbers[index], reader = next_number(data, reader)
    return list_end(data, reader)


def pack_numbers(numbers: Array | list[int]) -> bytes:
    """Signed integers, in a code that adapts to their size. The count is not stored."""
    flat = np.array(numbers, np.int64).ravel()
    data = np.zeros(len(flat) * MAX_CODE_BYTES + SLACK, np.uint8)
    return data[: (_write_numbers(flat, data) + 7) >> 3].tobytes()


def unpack_numbers(data: Array, start: int, count: int) -> tuple[Array, int]:
    """Read `count` numbers from byte `start` of a padded buffer. Also gives the next byte."""
    if not 0 <= count <= 8 * (len(data) - SLACK - start):
        raise DamageError("a list of numbers is longer than its section")
    numbers = np.empty(count, np.int64)
    end = read_numbers(data, start, numbers)
    if end < 0:
        raise DamageError("a list of numbers runs past its section")
    return numbers, end


def unpack_lists(data: Array, starts: Array, ends: Array, count: int) -> tuple[Array, Array]:
    """As `unpack_numbers` for many sections of a padded buffer. It gives [section, number]."""
    numbers, nexts = np.empty((len(starts), count), np.int64), np.array(starts, np.int64)
    _read_lists(data, nexts, numbers)
    if ((nexts < 0) | (nexts > ends)).any():
        raise DamageError("a list of numbers runs past its section")
    return numbers, nexts


@brief_kernel
def _read_lists(data: Array, places: Array, numbers: Array) -> None:
    for at in range(len(places)):
        places[at] = read_numbers(data, places[at], numbers[at])
