"""Bit streams for kernels. Bits fill each byte from its lowest; positions count bits."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types

from rangestore.arrays import Array
from rangestore.kernels.compile import inline
from rangestore.kernels.intrinsics import address, call_llvm, intrinsic, is_contiguous

SLACK = 8
"""Spare bytes that every buffer has after its stream, so that a word can be read at any bit."""

int64: Callable[[Any], int] = np.int64  # type: ignore[assignment]
"""Widens a number in a kernel, where it is then used as an int."""

_ZEROS = bytes(SLACK)
_WORD = ir.IntType(64)


def padded(data: Any) -> Array:
    """A copy of some bytes that ends in `SLACK` zeros."""
    return np.frombuffer(bytearray().join((data, _ZEROS)), np.uint8)


@intrinsic
def load_word(_: Any, data: Any, at: Any) -> Any:
    """The little-endian int64 that starts at a byte."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(address(context, builder, signature, values, _WORD, 8), align=1)

    return (types.int64(data, at), build) if is_contiguous(data, types.uint8) else None


@intrinsic
def store_word(_: Any, data: Any, at: Any, word: Any) -> Any:
    """Write an int64 at any byte, little-endian."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], address(context, builder, signature, values, _WORD, 8), align=1)

    return (types.void(data, at, types.int64), build) if is_contiguous(data, types.uint8) else None


@intrinsic
def bit_length(_: Any, value: Any) -> Any:
    """The position of the highest set bit, counted from 1; 64 for a negative number."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        zeros = call_llvm(builder, "llvm.ctlz.i64", _WORD, values[0], cgutils.false_bit)
        return builder.sub(_WORD(64), zeros)

    return types.int64(types.int64), build


@intrinsic
def trailing_zeros(_: Any, value: Any) -> Any:
    """How many of the lowest bits are clear; 64 for zero."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return call_llvm(builder, "llvm.cttz.i64", _WORD, values[0], cgutils.false_bit)

    return types.int64(types.int64), build


@intrinsic
def popcount(_: Any, word: Any) -> Any:
    """How many bits are set."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return call_llvm(builder, "llvm.ctpop.i64", _WORD, values[0])

    return types.int64(types.int64), build


@inline
def peek_bits(data: Array, position: int) -> int:
    """At least 57 bits from a position. Past the end it reads the slack, never beyond."""
    return load_word(data, min(position >> 3, len(data) - SLACK)) >> (position & 7)


@inline
def read_bits(data: Array, position: int, count: int) -> tuple[int, int]:
    """Up to 56 bits, and the position after them."""
    return peek_bits(data, position) & ((1 << count) - 1), position + count


@inline
def write_bits(data: Array, position: int, value: int, count: int) -> int:
    """Append up to 56 bits to a zeroed buffer, which the caller has made large enough."""
    at = position >> 3
    # Only the first byte can hold earlier bits, so the other seven are simply overwritten.
    store_word(data, at, data[at] | (value & ((1 << count) - 1)) << (position & 7))
    return position + count


@inline
def fold(value: int) -> int:
    """Zigzag coding: 0, -1, 1, -2, ... become 0, 1, 2, 3, ..."""
    return (value << 1) ^ (value >> 63)


@inline
def unfold(folded: int) -> int:
    """The inverse of `fold`. The mask makes the shift unsigned, for numbers of all 64 bits."""
    return ((folded >> 1) & 0x7FFF_FFFF_FFFF_FFFF) ^ -(folded & 1)
