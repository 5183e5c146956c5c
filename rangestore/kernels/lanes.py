"""SIMD for kernels: `LANES` int32 or float32 values in one variable.

Lanes take `+ - * & | ^ << >>` and comparisons, with each other or with a number. Integers wrap
at 32 bits, and a comparison gives -1 or 0 in each lane. Arrays are C-contiguous, of any shape,
and indexed flat.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba.core import types

from rangestore.kernels.intrinsics import address, call_llvm, intrinsic, is_contiguous
from rangestore.kernels.lane_moves import gather as gather
from rangestore.kernels.lane_moves import transpose as transpose
from rangestore.kernels.lane_type import (
    LANES,
    WIDE_LANES,
    WORDS,
    LanesType,
    broadcast,
    common_type,
    constant,
    define_binary,
    guarded_shift,
)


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


def _on_halves(name: str) -> Any:
    def build(builder: Any, left: Any, right: Any) -> Any:
        halves = ir.VectorType(ir.IntType(16), 2 * left.type.count)
        operands = (builder.bitcast(value, halves) for value in (left, right))
        result = call_llvm(builder, f"llvm.{name}.v{halves.count}i16", halves, *operands)
        return builder.bitcast(result, left.type)

    return build


add_halves = _binary("add_halves", _on_halves("uadd.sat"))
"""Each lane as two uint16, whose sums stop at 65535."""


@intrinsic
def pair_up(_: Any, wide: Any) -> Any:
    """`WIDE_LANES` numbers under 2**16 as `LANES`: the first ones in the low halves."""
    lanes = LanesType(types.int32, LANES)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        orders = (lanes.vector(list(range(first, first + LANES))) for first in (0, LANES))
        low, high = (builder.shuffle_vector(values[0], values[0], order) for order in orders)
        return builder.or_(low, builder.shl(high, constant(16, high)))

    return lanes(wide), build


@intrinsic
def unpair(_: Any, pairs: Any) -> Any:
    """The inverse of `pair_up`."""
    wide = LanesType(types.int32, WIDE_LANES)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        [both] = values
        low, high = (
            builder.and_(both, constant(0xFFFF, both)),
            builder.lshr(both, constant(16, both)),
        )
        return builder.shuffle_vector(low, high, wide.vector(list(range(WIDE_LANES))))

    return wide(pairs), build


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
        if not is_contiguous(array, *WORDS, types.float32):
            return None
        lanes = LanesType(types.int32 if array.dtype in WORDS else types.float32, count)

        def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pointer = address(context, builder, signature, values, lanes.vector, count)
            return builder.load(pointer, align=4)

        return lanes(array, at), build

    return intrinsic(load)


load, load_wide = _loader(LANES), _loader(WIDE_LANES)


@intrinsic
def store(_: Any, array: Any, at: Any, lanes: Any) -> Any:
    """Write lanes to consecutive elements."""
    if not is_contiguous(array, *([types.float32] if lanes.is_float else WORDS)):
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
