"""Gathering and transposing lanes. LLVM does both well only with AVX-512, so it gets help."""

from __future__ import annotations

import itertools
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
from rangestore.kernels.lane_type import LANES, WORDS, LanesType

# Each round mixes pairs of rows in two ways. These are the shuffles that AVX2 has.
_ROUNDS_OF_EIGHT = (
    ([(0, 1), (2, 3), (4, 5), (6, 7)], [[0, 8, 1, 9, 4, 12, 5, 13], [2, 10, 3, 11, 6, 14, 7, 15]]),
    ([(0, 2), (4, 6), (1, 3), (5, 7)], [[0, 1, 8, 9, 4, 5, 12, 13], [2, 3, 10, 11, 6, 7, 14, 15]]),
)
_JOIN_HALVES = [0, 1, 2, 3, 8, 9, 10, 11], [4, 5, 6, 7, 12, 13, 14, 15]


def _has_avx512(context: Any) -> bool:
    return "+avx512f" in context.codegen().magic_tuple()[2].split(",")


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
        if not _has_avx512(context):
            return _gather_singly(builder, source.data, values[1])
        vector = _VectorAddress(builder.block, source.data, values[1], array.dtype.bitwidth)
        builder._insert(vector)
        everywhere = ir.VectorType(cgutils.bool_t, at.count)([1] * at.count)
        name = f"llvm.masked.gather.v{at.count}i32.v{at.count}p0"
        arguments = vector, cgutils.int32_t(1), everywhere, at.vector(None)
        return call_llvm(builder, name, at.vector, *arguments)

    return at(array, at), build


def _gather_singly(builder: Any, data: Any, at: Any) -> Any:
    """The indices go through the stack, which is faster than taking them out of registers."""
    word = cgutils.int32_t
    spilled, gathered = cgutils.alloca_once(builder, at.type), at.type(None)
    builder.store(at, spilled)
    indices = builder.bitcast(spilled, word.as_pointer())
    for lane in range(at.type.count):
        index = _VolatileLoad(builder.block, word, "load", [builder.gep(indices, [word(lane)])])
        builder._insert(index)
        element = builder.gep(data, [builder.zext(index, cgutils.intp_t)])
        value = builder.load(builder.bitcast(element, word.as_pointer()), align=1)
        gathered = builder.insert_element(gathered, value, word(lane))
    return gathered


class _VolatileLoad(ir.Instruction):
    """A load that LLVM may not optimize away, which llvmlite lacks."""

    def descr(self, text: list[str]) -> None:
        [pointer] = self.operands
        text.append(f"load volatile {self.type}, {pointer.type} {pointer.get_reference()}\n")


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
        side, turn = (LANES, _turn_by_zipping) if _has_avx512(context) else (8, _turn_eight)
        vector = LanesType(types.int32, side).vector

        def pointer(first: int, row: int, col: int) -> Any:
            moved = list(values)
            step = builder.mul(values[first + 2], cgutils.intp_t(row))
            moved[first + 1] = builder.add(values[first + 1], builder.add(step, step.type(col)))
            return address(context, builder, signature, moved, vector, side, first)

        # A target's cache lines are finished first, since rows far apart can evict each other.
        for left, top in itertools.product(range(0, LANES, side), repeat=2):
            rows = [builder.load(pointer(0, top + row, left), align=4) for row in range(side)]
            for row, turned in enumerate(turn(builder, rows)):
                builder.store(turned, pointer(3, left + row, top), align=4)

    whole = types.int64
    return types.void(source, whole, whole, target, whole, whole), build


def _mix(builder: Any, rows: list[Any], pairs: Any, orders: Any) -> list[Any]:
    return [
        builder.shuffle_vector(rows[first], rows[second], rows[0].type(order))
        for first, second in pairs
        for order in orders
    ]


def _turn_by_zipping(builder: Any, rows: list[Any]) -> list[Any]:
    half = LANES // 2
    zipped = [index for lane in range(LANES) for index in (lane, lane + LANES)]
    pairs = [(row, row + half) for row in range(half)]
    for _ in range(half.bit_length()):
        rows = _mix(builder, rows, pairs, (zipped[:LANES], zipped[LANES:]))
    return rows


def _turn_eight(builder: Any, rows: list[Any]) -> list[Any]:
    for pairs, orders in _ROUNDS_OF_EIGHT:
        rows = _mix(builder, rows, pairs, orders)
    rows = _mix(builder, rows, [(0, 2), (1, 3), (4, 6), (5, 7)], _JOIN_HALVES)
    return rows[::2] + rows[1::2]
