"""Sums over one row of a tile, in SIMD, for values of any dtype."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba.core import types

from rangestore.kernels.bitmap import TILE
from rangestore.kernels.bits import popcount
from rangestore.kernels.compile import inline
from rangestore.kernels.intrinsics import address, intrinsic

_WORD, _INDEX = ir.IntType(64), ir.IntType(32)


@inline
def column_sum(word: int) -> int:
    """The sum of the places of the set bits. Mask k picks the places that have bit k."""
    low = popcount(word & ~0x5555555555555555) + 2 * popcount(word & ~0x3333333333333333)
    middle = popcount(word & ~0x0F0F0F0F0F0F0F0F) + 2 * popcount(word & ~0x00FF00FF00FF00FF)
    high = popcount(word & ~0x0000FFFF0000FFFF) + 2 * popcount(word & ~0x00000000FFFFFFFF)
    return low + 4 * middle + 16 * high


@intrinsic
def row_sums(_: Any, values: Any, at: Any, word: Any, low: Any, high: Any, floor: Any) -> Any:
    """Of the `TILE` values from the flat index `at`, those in `word` that lie from `low` to `high`.

    It gives their word, the least and the greatest of them, and two float64 sums: of their rises
    above `floor`, and of each rise times its column. Numbers are added in a fixed order.

    Use its results before any branch: LLVM carries a mask across one bit by bit, four times slower.
    """
    dtype = values.dtype
    if values.layout != "C":
        return None
    result = types.Tuple([types.int64, dtype, dtype, types.float64, types.float64])

    def build(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        vector = ir.VectorType(context.get_value_type(dtype), TILE)
        row = builder.load(address(context, builder, signature, given, vector, TILE), align=1)
        lows, highs, floor = (_splat(builder, end) for end in given[3:])
        compare = builder.icmp_signed if getattr(dtype, "signed", False) else builder.icmp_unsigned
        compare = builder.fcmp_ordered if isinstance(dtype, types.Float) else compare
        inside = builder.and_(compare(">=", row, lows), compare("<=", row, highs))
        found = builder.and_(builder.bitcast(inside, _WORD), given[2])
        chosen = builder.bitcast(found, inside.type)

        def extreme(symbol: str, others: Any) -> Any:
            def pick(left: Any, right: Any) -> Any:
                return builder.select(compare(symbol, left, right), left, right)

            return _fold(builder, builder.select(chosen, row, others), pick)

        least, most = extreme("<", highs), extreme(">", lows)
        # Sums of 16-bit numbers fit in int32, which has twice the lanes of float64.
        is_short = dtype.bitwidth <= 16
        wide = types.int32 if is_short else types.float64
        wides = ir.VectorType(context.get_value_type(wide), TILE)
        add, subtract, multiply = (
            getattr(builder, name if is_short else f"f{name}") for name in ("add", "sub", "mul")
        )
        tops, floors = (
            _widen(builder, each, dtype, wides)
            for each in (builder.select(chosen, row, floor), floor)
        )
        rises = subtract(tops, floors)
        sums = (
            context.cast(builder, _fold(builder, terms, add), wide, types.float64)
            for terms in (rises, multiply(rises, wides(list(range(TILE)))))
        )
        return context.make_tuple(builder, result, [found, least, most, *sums])

    return result(values, types.int64, types.int64, dtype, dtype, dtype), build


def _splat(builder: Any, number: Any) -> Any:
    one = builder.insert_element(ir.VectorType(number.type, 1)(None), number, _INDEX(0))
    return builder.shuffle_vector(one, one, ir.VectorType(_INDEX, TILE)(None))


def _widen(builder: Any, vector: Any, dtype: Any, wides: Any) -> Any:
    if isinstance(dtype, types.Float):
        return builder.fpext(vector, wides)
    if wides.element == _INDEX:
        return (builder.sext if dtype.signed else builder.zext)(vector, wides)
    return (builder.sitofp if dtype.signed else builder.uitofp)(vector, wides)


def _fold(builder: Any, vector: Any, combine: Any) -> Any:
    """Combine the two halves of a vector, again and again, down to one number."""
    while (half := vector.type.count // 2) > 0:
        places = (ir.VectorType(_INDEX, half)(list(range(at, at + half))) for at in (0, half))
        vector = combine(*(builder.shuffle_vector(vector, vector, part) for part in places))
    return builder.extract_element(vector, _INDEX(0))
