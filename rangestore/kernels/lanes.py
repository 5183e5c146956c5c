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

from rangestore.kernels.intrinsics import address, call_llvm, intrinsic, is_contiguous, require
from rangestore.kernels.lane_type import (
    LANES,
    WIDE_LANES,
    LanesType,
    broadcast,
    common_type,
    constant,
    define_binary,
    guarded_shift,
)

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


def _multiply_halves(builder: Any, left: Any, right: Any) -> Any:
    count = left.type.count
    halves, words = (ir.VectorType(ir.IntType(bits), 2 * count) for bits in (16, 32))
    products = builder.mul(
        *(builder.sext(builder.bitcast(v, halves), words) for v in (left, right))
    )
    orders = (left.type(list(range(half, 2 * count, 2))) for half in (0, 1))
    return builder.add(*(builder.shuffle_vector(products, products, order) for order in orders))


multiply_halves = _binary("multiply_halves", _multiply_halves)
"""Each lane as two int16: the product of the low halves plus that of the high ones."""


def _conversion(source: types.Number, target: types.Number, convert: Any) -> Any:
    def typer(_: Any, lanes: Any) -> Any:
        if not isinstance(lanes, LanesType) or lanes.element != source:
            return None
        result = LanesType(target, lanes.count)
        return result(lanes), lambda _, builder, __, given: convert(builder, *given, result.vector)

    return intrinsic(typer)


def _floor(builder: Any, value: Any, vector: Any) -> Any:
    # Clamped first, since a conversion out of range differs between CPUs. NaN gives the lowest.
    value = _pick(_ordered, ">")(builder, value, constant(-(2.0**31), value))
    value = _pick(_ordered, "<")(builder, value, constant(2.0**31 - 128, value))
    name = f"llvm.floor.v{vector.count}f32"
    return builder.fptosi(call_llvm(builder, name, value.type, value), vector)


to_float = _conversion(types.int32, types.float32, ir.IRBuilder.sitofp)
floor_to_int = _conversion(types.float32, types.int32, _floor)
bits_of_float = _conversion(types.float32, types.int32, ir.IRBuilder.bitcast)
float_of_bits = _conversion(types.int32, types.float32, ir.IRBuilder.bitcast)


@intrinsic
def splat(_: Any, number: Any) -> Any:
    """One number in every lane."""
    lanes = LanesType(types.float32 if isinstance(number, types.Float) else types.int32, LANES)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return broadcast(context, builder, values[0], signature.args[0], lanes)

    return lanes(number), build


def _loader(count: int) -> Any:
    def load(_: Any, array: Any, at: Any) -> Any:
        """Consecutive elements of an int32, uint32 or float32 array."""
        if not is_contiguous(array, *_WORDS, types.float32):
            return None
        lanes = LanesType(types.int32 if array.dtype in _WORDS else types.float32, count)

        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pointer = address(context, builder, signature, values, lanes.vector, count)
            return builder.load(pointer, align=4)

        return lanes(array, at), build

    return intrinsic(load)


load, load_wide = _loader(LANES), _loader(WIDE_LANES)


@intrinsic
def store(_: Any, array: Any, at: Any, lanes: Any) -> Any:
    """Write lanes to consecutive elements."""
    if not is_contiguous(array, *([types.float32] if lanes.is_float else _WORDS)):
        return None

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer = address(context, builder, signature, values, lanes.vector, lanes.count)
        builder.store(values[2], pointer, align=4)

    return types.void(array, at, lanes), build


@intrinsic
def store_halves(_: Any, array: Any, at: Any, lanes: Any) -> Any:
    """Write each lane as two elements of a uint16 array, its low half first."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer = address(context, builder, signature, values, lanes.vector, 2 * lanes.count)
        builder.store(values[2], pointer, align=2)

    return (types.void(array, at, lanes), build) if is_contiguous(array, types.uint16) else None


@intrinsic
def gather(_: Any, array: Any, at: Any) -> Any:
    """One element for each lane. From a uint8 array, the little-endian word that starts there."""
    if not is_contiguous(array, *_WORDS, types.uint8) or not isinstance(at, LanesType):
        return None

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(array)(context, builder, values[0])
        for lane in range(at.count if numba.config.BOUNDSCHECK else 0):
            index = builder.extract_element(values[1], cgutils.int32_t(lane))
            items = cgutils.intp_t(32 // array.dtype.bitwidth)
            end = builder.add(builder.zext(index, cgutils.intp_t), items)
            require(context, builder, builder.icmp_signed("<=", end, source.nitems))
        vector = _VectorAddress(builder.block, source.data, values[1], array.dtype.bitwidth)
        builder._insert(vector)
        everywhere = ir.VectorType(cgutils.bool_t, at.count)([1] * at.count)
        name = f"llvm.masked.gather.v{at.count}i32.v{at.count}p0"
        arguments = vector, cgutils.int32_t(1), everywhere, at.vector(None)
        return call_llvm(builder, name, at.vector, *arguments)

    return at(array, at), build


class _VectorAddress(ir.Instruction):
    """The vector form of getelementptr, which llvmlite lacks."""

    def __init__(self, block: Any, base: Any, at: Any, element_bits: int) -> None:
        super().__init__(
            block, ir.VectorType(base.type, at.type.count), "getelementptr", [base, at]
        )
        self.element = f"i{element_bits}"

    def descr(self, text: list[str]) -> None:
        operands = ", ".join(f"{value.type} {value.get_reference()}" for value in self.operands)
        text.append(f"getelementptr {self.element}, {operands}\n")


@intrinsic
def select(_: Any, mask: Any, if_set: Any, if_clear: Any) -> Any:
    """`if_set` in the lanes where `mask` is not zero, and `if_clear` in the others."""
    lanes = common_type(if_set, if_clear) or mask

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        yes, no = (broadcast(context, builder, values[i], signature.args[i], lanes) for i in (1, 2))
        return builder.select(builder.icmp_signed("!=", values[0], mask.vector(None)), yes, no)

    return lanes(mask, if_set, if_clear), build


@intrinsic
def lane_bits(_: Any, mask: Any) -> Any:
    """An integer whose bit i is set where lane i is not zero."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        flags = builder.icmp_signed("!=", values[0], mask.vector(None))
        return builder.zext(builder.bitcast(flags, ir.IntType(mask.count)), ir.IntType(64))

    return types.int64(mask), build


@intrinsic
def transpose(
    _: Any, source: Any, at: Any, stride: Any, target: Any, target_at: Any, target_stride: Any
) -> Any:
    """Transpose a square of `LANES` 32-bit elements a side, whose rows lie a stride apart."""
    if not all(is_contiguous(array, *_WORDS, types.float32) for array in (source, target)):
        return None

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vector = LanesType(types.int32, LANES).vector

        def pointer(first: int, row: int) -> Any:
            moved = list(values)
            step = builder.mul(values[first + 2], cgutils.intp_t(row))
            moved[first + 1] = builder.add(values[first + 1], step)
            return address(context, builder, signature, moved, vector, LANES, first)

        rows = [builder.load(pointer(0, row), align=4) for row in range(LANES)]
        half = LANES // 2
        zipped = [index for lane in range(LANES) for index in (lane, lane + LANES)]
        for _ in range(half.bit_length()):
            rows = [
                builder.shuffle_vector(rows[row], rows[row + half], vector(order))
                for row in range(half)
                for order in (zipped[:LANES], zipped[LANES:])
            ]
        for row, turned in enumerate(rows):
            builder.store(turned, pointer(3, row), align=4)

    whole = types.int64
    return types.void(source, whole, whole, target, whole, whole), build
