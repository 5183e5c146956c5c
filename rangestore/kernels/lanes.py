"""SIMD for kernels: `LANES` int32 or float32 values in one variable.

Lanes take `+ - * & | ^ << >>` and comparisons, with each other or with a number. Integers wrap
at 32 bits, and a comparison gives -1 or 0 in each lane. Arrays are C-contiguous, of any shape,
and indexed flat.
"""

from __future__ import annotations

from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from rangestore.kernels.intrinsics import address, call_llvm, is_contiguous, require
from rangestore.kernels.lane_type import (
    FLOAT_VECTOR,
    INT_VECTOR,
    LANES,
    LanesType,
    broadcast,
    common_type,
    constant,
    define_binary,
    float_lanes,
    guarded_shift,
    int_lanes,
)

_FLAGS = ir.VectorType(ir.IntType(1), LANES)
_WORDS = (types.int32, types.uint32)


def _binary(name: str, *builds: Any) -> Any:
    def function(left: Any, right: Any) -> Any:
        raise TypeError(f"{name} works only inside a kernel")

    define_binary(function, *builds)
    return function


def _pick(compare: Any, symbol: str) -> Any:
    return lambda builder, a, b: builder.select(compare(builder, symbol, a, b), a, b)


_signed, _ordered = ir.IRBuilder.icmp_signed, ir.IRBuilder.fcmp_ordered
minimum = _binary("minimum", _pick(_signed, "<"), _pick(_ordered, "<"))
maximum = _binary("maximum", _pick(_signed, ">"), _pick(_ordered, ">"))
unsigned_minimum = _binary("unsigned_minimum", _pick(ir.IRBuilder.icmp_unsigned, "<"))
unsigned_shift = _binary("unsigned_shift", guarded_shift("lshr"))


def _conversion(source: LanesType, target: LanesType, convert: Any) -> Any:
    def typer(_: Any, lanes: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return convert(builder, values[0], target.vector)

        return (target(lanes), build) if lanes == source else None

    return intrinsic(typer)


def _floor(builder: Any, value: Any, vector: Any) -> Any:
    # Clamped first, since a conversion out of range differs between CPUs. NaN gives the lowest.
    value = _pick(_ordered, ">")(builder, value, FLOAT_VECTOR([-(2.0**31)] * LANES))
    value = _pick(_ordered, "<")(builder, value, FLOAT_VECTOR([2.0**31 - 128] * LANES))
    return builder.fptosi(call_llvm(builder, f"llvm.floor.v{LANES}f32", value.type, value), vector)


to_float = _conversion(int_lanes, float_lanes, ir.IRBuilder.sitofp)
floor_to_int = _conversion(float_lanes, int_lanes, _floor)
bits_of_float = _conversion(float_lanes, int_lanes, ir.IRBuilder.bitcast)
float_of_bits = _conversion(int_lanes, float_lanes, ir.IRBuilder.bitcast)


@intrinsic
def splat(_: Any, number: Any) -> Any:
    """One number in every lane."""
    lanes = float_lanes if isinstance(number, types.Float) else int_lanes

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return broadcast(context, builder, values[0], signature.args[0], lanes)

    return lanes(number), build


@intrinsic
def load(_: Any, array: Any, at: Any) -> Any:
    """Consecutive elements of an int32, uint32 or float32 array."""
    if not is_contiguous(array, *_WORDS, types.float32):
        return None
    lanes = float_lanes if array.dtype == types.float32 else int_lanes

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = address(context, builder, signature, values, lanes.vector, LANES)
        return builder.load(pointer, align=4)

    return lanes(array, at), build


@intrinsic
def store(_: Any, array: Any, at: Any, lanes: Any) -> Any:
    """Write lanes to consecutive elements."""
    if not is_contiguous(array, *([types.float32] if lanes == float_lanes else _WORDS)):
        return None

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer = address(context, builder, signature, values, lanes.vector, LANES)
        builder.store(values[2], pointer, align=4)

    return types.void(array, at, lanes), build


@intrinsic
def gather(_: Any, array: Any, at: Any) -> Any:
    """One element for each lane. From a uint8 array, the little-endian word that starts there."""
    if not is_contiguous(array, *_WORDS, types.uint8) or at != int_lanes:
        return None

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(array)(context, builder, values[0])
        for lane in range(LANES if numba.config.BOUNDSCHECK else 0):
            index = builder.extract_element(values[1], cgutils.int32_t(lane))
            items = cgutils.intp_t(32 // array.dtype.bitwidth)
            end = builder.add(builder.zext(index, cgutils.intp_t), items)
            require(context, builder, builder.icmp_signed("<=", end, source.nitems))
        vector = _VectorAddress(builder.block, source.data, values[1], array.dtype.bitwidth)
        builder._insert(vector)
        everywhere = _FLAGS([1] * LANES)
        name = f"llvm.masked.gather.v{LANES}i32.v{LANES}p0"
        arguments = vector, cgutils.int32_t(1), everywhere, constant(0)
        return call_llvm(builder, name, INT_VECTOR, *arguments)

    return int_lanes(array, at), build


class _VectorAddress(ir.Instruction):
    """The vector form of getelementptr, which llvmlite lacks."""

    def __init__(self, block: Any, base: Any, at: Any, element_bits: int) -> None:
        super().__init__(block, ir.VectorType(base.type, LANES), "getelementptr", [base, at])
        self.element = f"i{element_bits}"

    def descr(self, text: list[str]) -> None:
        operands = ", ".join(f"{value.type} {value.get_reference()}" for value in self.operands)
        text.append(f"getelementptr {self.element}, {operands}\n")


@intrinsic
def select(_: Any, mask: Any, if_set: Any, if_clear: Any) -> Any:
    """`if_set` in the lanes where `mask` is not zero, and `if_clear` in the others."""
    lanes = common_type(if_set, if_clear) or int_lanes

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        yes, no = (broadcast(context, builder, values[i], signature.args[i], lanes) for i in (1, 2))
        return builder.select(builder.icmp_signed("!=", values[0], constant(0)), yes, no)

    return lanes(mask, if_set, if_clear), build


@intrinsic
def lane_bits(_: Any, mask: Any) -> Any:
    """An integer whose bit i is set where lane i is not zero."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        flags = builder.icmp_signed("!=", values[0], constant(0))
        return builder.zext(builder.bitcast(flags, ir.IntType(LANES)), ir.IntType(64))

    return types.int64(mask), build


@intrinsic
def transpose(
    _: Any, source: Any, at: Any, stride: Any, target: Any, target_at: Any, target_stride: Any
) -> Any:
    """Transpose a square of `LANES` 32-bit elements a side, whose rows lie a stride apart."""
    if not all(is_contiguous(array, *_WORDS, types.float32) for array in (source, target)):
        return None

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def pointer(first: int, row: int) -> Any:
            moved = list(values)
            step = builder.mul(values[first + 2], cgutils.intp_t(row))
            moved[first + 1] = builder.add(values[first + 1], step)
            return address(context, builder, signature, moved, INT_VECTOR, LANES, first)

        rows = [builder.load(pointer(0, row), align=4) for row in range(LANES)]
        half = LANES // 2
        zipped = [index for lane in range(LANES) for index in (lane, lane + LANES)]
        for _ in range(half.bit_length()):
            rows = [
                builder.shuffle_vector(rows[row], rows[row + half], INT_VECTOR(order))
                for row in range(half)
                for order in (zipped[:LANES], zipped[LANES:])
            ]
        for row, vector in enumerate(rows):
            builder.store(vector, pointer(3, row), align=4)

    whole = types.int64
    return types.void(source, whole, whole, target, whole, whole), build
