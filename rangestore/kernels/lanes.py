"""SIMD for kernels: `LANES` int32, int16 or float32 values in one variable.

Lanes take `+ - * & | ^ << >>` and comparisons, with each other or with a number. Integers wrap,
and a comparison gives -1 or 0 in each lane. Arrays are C-contiguous, of any shape, and indexed
flat.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types

from rangestore.kernels.intrinsics import (
    CHECKS_BOUNDS,
    address,
    call_llvm,
    intrinsic,
    is_contiguous,
    require,
)
from rangestore.kernels.lane_type import (
    LANES,
    SHORTS,
    WIDE_LANES,
    WORDS,
    LanesType,
    broadcast,
    common_type,
    constant,
    define_binary,
    guarded_shift,
)


def _has_feature(context: Any, name: str) -> bool:
    return f"+{name}" in context.codegen().magic_tuple()[2].split(",")


def _binary(name: str, *builds: Any) -> Any:
    """A stub that kernels can call with two operands, built for integers and maybe floats."""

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
    """Widen, multiply and add neighbours: the pattern that LLVM turns into x86's pmaddwd."""
    count = left.type.count
    halves, words = (ir.VectorType(ir.IntType(bits), 2 * count) for bits in (16, 32))
    products = builder.mul(
        *(builder.sext(builder.bitcast(v, halves), words) for v in (left, right))
    )
    orders = (left.type(list(range(half, 2 * count, 2))) for half in (0, 1))
    return builder.add(*(builder.shuffle_vector(products, products, order) for order in orders))


multiply_halves = _binary("multiply_halves", _multiply_halves)
"""Each lane as two int16: the product of the low halves plus that of the high ones."""


def _saturating_add(builder: Any, left: Any, right: Any) -> Any:
    name = f"llvm.uadd.sat.v{left.type.count}i{left.type.element.width}"
    return call_llvm(builder, name, left.type, left, right)


saturating_add = _binary("saturating_add", _saturating_add)
"""The sum of unsigned numbers, which stops at the greatest instead of wrapping."""

# Where `pack` puts each lane. AVX2 packs the two halves of a register apart, so this order takes
# one instruction, and the plain one two. It is its own inverse.
_PACKED = [4 * four + lane for four in (0, 2, 1, 3, 4, 6, 5, 7) for lane in range(4)]


def _shuffle(builder: Any, first: Any, second: Any, order: Sequence[int]) -> Any:
    indices = LanesType(types.int32, len(order)).vector(list(order))
    return builder.shuffle_vector(first, second, indices)


@intrinsic
def pack(_: Any, ints: Any) -> Any:
    """int32 clamped to int16, in an order that only `interleave` and `look_up` undo."""
    shorts = LanesType(types.int16, ints.count)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        [value] = values
        # Left to find this instruction itself, LLVM adds clamps and shuffles that cancel out.
        if _has_feature(context, "avx2"):
            register, packed = LanesType(types.int16, LANES).vector, []
            for first in range(0, ints.count, LANES):
                two = (
                    _shuffle(builder, value, value, range(at, at + 8)) for at in (first, first + 8)
                )
                packed.append(call_llvm(builder, "llvm.x86.avx2.packssdw", register, *two))
            return _shuffle(builder, packed[0], packed[-1], range(ints.count))
        value = _pick(_signed, "<")(builder, value, constant(0x7FFF, value))
        value = _pick(_signed, ">")(builder, value, constant(-0x8000, value))
        value = builder.trunc(value, shorts.vector)
        return _shuffle(builder, value, value, _PACKED[: ints.count])

    return shorts(ints), build


@intrinsic
def interleave(_: Any, low: Any, high: Any) -> Any:
    """Packed lanes as the low and high halves of int32. With 0 for `high`, it undoes `pack`."""
    ints = LanesType(types.int32, low.count)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        upper = broadcast(context, builder, values[1], high, low)
        order = [place + half for place in _PACKED[: low.count] for half in (0, low.count)]
        return builder.bitcast(_shuffle(builder, values[0], upper, order), ints.vector)

    return ints(low, high), build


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
    # 2**31 - 128 is the largest float32 that fits in an int32.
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


def _element_of(array: Any) -> Any:
    """The type that an array's elements have in lanes, where no integer is unsigned."""
    for kinds in WORDS, SHORTS, (types.float32,):
        if is_contiguous(array, *kinds):
            return kinds[0]
    return None


def _loading(array: Any, count: int, at: Any) -> Any:
    """The signature and builder of a load."""
    if (element := _element_of(array)) is None:
        return None
    lanes = LanesType(element, count)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = address(context, builder, signature, values, lanes.vector, count)
        return builder.load(pointer, align=element.bitwidth // 8)

    return lanes(array, at), build


@intrinsic
def load(_: Any, array: Any, at: Any) -> Any:
    """`LANES` consecutive elements of an array of float32, or of integers of 16 or 32 bits."""
    return _loading(array, LANES, at)


@intrinsic
def load_wide(_: Any, array: Any, at: Any) -> Any:
    return _loading(array, WIDE_LANES, at)


@intrinsic
def store(_: Any, array: Any, at: Any, lanes: Any) -> Any:
    """Write lanes to consecutive elements."""
    if _element_of(array) != lanes.element:
        return None

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointer = address(context, builder, signature, values, lanes.vector, lanes.count)
        builder.store(values[2], pointer, align=lanes.element.bitwidth // 8)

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


@intrinsic
def any_negative(_: Any, ints: Any) -> Any:
    """The halves are ORed first. Left to itself, LLVM packs and permutes them, which is slower."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        halves = (range(at, at + ints.count // 2) for at in (0, ints.count // 2))
        both = builder.or_(*(_shuffle(builder, values[0], values[0], half) for half in halves))
        signs = builder.icmp_signed("<", both, both.type(None))
        bits = builder.bitcast(signs, ir.IntType(ints.count // 2))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(ints), build


# LLVM gathers and transposes well only with AVX-512, so for other CPUs both are spelt out.
# Each round mixes pairs of rows in two ways. These are the shuffles that AVX2 has.
_ROUNDS_OF_EIGHT = (
    ([(0, 1), (2, 3), (4, 5), (6, 7)], [[0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15]]),
    ([(0, 2), (4, 6), (1, 3), (5, 7)], [[0, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15]]),
)
_JOIN_HALVES = [0, 1, 2, 3, 8, 9, 10, 11], [4, 5, 6, 7, 12, 13, 14, 15]


@intrinsic
def gather(_: Any, array: Any, at: Any) -> Any:
    """One element for each lane. From a uint8 array, the little-endian word that starts there."""
    if not is_contiguous(array, *WORDS, types.uint8) or not isinstance(at, LanesType):
        return None

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(array)(context, builder, values[0])
        for lane in range(at.count if CHECKS_BOUNDS else 0):
            index = builder.extract_element(values[1], cgutils.int32_t(lane))
            items = cgutils.intp_t(32 // array.dtype.bitwidth)
            end = builder.add(builder.zext(index, cgutils.intp_t), items)
            require(context, builder, builder.icmp_signed("<=", end, source.nitems))
        # Without AVX-512, separate loads stand in for the gather instruction.
        if not _has_feature(context, "avx512f"):
            return _gather_singly(builder, source.data, values[1])
        vector = _VectorAddress(builder.block, source.data, values[1], array.dtype.bitwidth)
        builder._insert(vector)
        everywhere = ir.VectorType(cgutils.bool_t, at.count)([1] * at.count)
        name = f"llvm.masked.gather.v{at.count}i32.v{at.count}p0"
        arguments = vector, cgutils.int32_t(1), everywhere, at.vector(None)
        return call_llvm(builder, name, at.vector, *arguments)

    return at(array, at), build


@intrinsic
def look_up(_: Any, array: Any, places: Any, at: Any) -> Any:
    """As `gather`, for the `LANES` packed indices that start at `at` in a uint16 array."""
    if not is_contiguous(array, *WORDS) or not is_contiguous(places, types.uint16):
        return None

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(array)(context, builder, values[0])
        first = address(context, builder, signature, values, ir.IntType(16), LANES, 1)
        for place in range(LANES if CHECKS_BOUNDS else 0):
            index = builder.load(builder.gep(first, [cgutils.int32_t(place)]))
            index = builder.zext(index, cgutils.intp_t)
            require(context, builder, builder.icmp_signed("<", index, source.nitems))
        return _load_singly(builder, source.data, first, _PACKED[:LANES])

    return LanesType(types.int32, LANES)(array, places, at), build


def _gather_singly(builder: Any, data: Any, at: Any) -> Any:
    """The indices go through the stack, which is faster than taking them out of registers."""
    spilled = cgutils.alloca_once(builder, at.type)
    builder.store(at, spilled)
    first = builder.bitcast(spilled, cgutils.int32_t.as_pointer())
    return _load_singly(builder, data, first, range(at.type.count))


def _load_singly(builder: Any, data: Any, indices: Any, order: Sequence[int]) -> Any:
    """The loads are volatile, or LLVM would fetch all indices first and run out of registers."""

    def load(pointer: Any, element: Any) -> Any:
        pointer = builder.bitcast(pointer, element.as_pointer())
        value = _VolatileLoad(builder.block, element, "load", [pointer])
        builder._insert(value)
        return value

    word = cgutils.int32_t
    gathered = ir.VectorType(word, len(order))(None)
    for lane, place in enumerate(order):
        index = load(builder.gep(indices, [word(place)]), indices.type.pointee)
        value = load(builder.gep(data, [builder.zext(index, cgutils.intp_t)]), word)
        gathered = builder.insert_element(gathered, value, word(lane))
    return gathered


class _VolatileLoad(ir.Instruction):
    """A load that LLVM may not optimize away, which llvmlite lacks."""

    def descr(self, text: list[str]) -> None:
        [pointer] = self.operands
        source = f"{pointer.type} {pointer.get_reference()}"
        text.append(f"load volatile {self.type}, {source}, align 1\n")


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
def transpose(
    _: Any, source: Any, at: Any, stride: Any, target: Any, target_at: Any, target_stride: Any
) -> Any:
    """Transpose a square of `LANES` 32-bit elements a side, whose rows lie a stride apart.

    The target must not overlap the source.
    """
    if not all(is_contiguous(array, *WORDS, types.float32) for array in (source, target)):
        return None

    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        side, shuffle = (
            (LANES, _transpose_by_zipping)
            if _has_feature(context, "avx512f")
            else (8, _transpose_eight)
        )
        vector = LanesType(types.int32, side).vector

        def pointer(first: int, row: int, col: int) -> Any:
            moved = list(values)
            step = builder.mul(values[first + 2], cgutils.intp_t(row))
            moved[first + 1] = builder.add(values[first + 1], builder.add(step, step.type(col)))
            return address(context, builder, signature, moved, vector, side, first)

        # A target's cache lines are finished first, since rows far apart can evict each other.
        for left, top in itertools.product(range(0, LANES, side), repeat=2):
            rows = [builder.load(pointer(0, top + row, left), align=4) for row in range(side)]
            for row, column in enumerate(shuffle(builder, rows)):
                builder.store(column, pointer(3, left + row, top), align=4)

    whole = types.int64
    return types.void(source, whole, whole, target, whole, whole), build


def _mix(builder: Any, rows: list[Any], pairs: Any, orders: Any) -> list[Any]:
    return [
        builder.shuffle_vector(rows[first], rows[second], rows[0].type(order))
        for first, second in pairs
        for order in orders
    ]


def _transpose_by_zipping(builder: Any, rows: list[Any]) -> list[Any]:
    """Interleave row i with row i + 8. Four such perfect shuffles transpose 16 rows."""
    half = LANES // 2
    zipped = [index for lane in range(LANES) for index in (lane, lane + LANES)]
    pairs = [(row, row + half) for row in range(half)]
    for _ in range(half.bit_length()):
        rows = _mix(builder, rows, pairs, (zipped[:LANES], zipped[LANES:]))
    return rows


def _transpose_eight(builder: Any, rows: list[Any]) -> list[Any]:
    """Transpose 8 x 8 by interleaving single elements, then pairs, then halves of rows."""
    for pairs, orders in _ROUNDS_OF_EIGHT:
        rows = _mix(builder, rows, pairs, orders)
    rows = _mix(builder, rows, [(0, 2), (1, 3), (4, 6), (5, 7)], _JOIN_HALVES)
    return rows[::2] + rows[1::2]
