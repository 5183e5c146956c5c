"""A Numba type for a SIMD vector, and its operators.

Loops over lanes vectorize only when the compiler can prove that they may. A vector type always
does, and LLVM splits it to fit any CPU.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import lower_builtin, models, register_model, type_callable

LANES = 16

INT_VECTOR = ir.VectorType(ir.IntType(32), LANES)
FLOAT_VECTOR = ir.VectorType(ir.FloatType(), LANES)


class LanesType(types.Type):
    def __init__(self, element: types.Number) -> None:
        self.element = element
        super().__init__(f"Lanes({element})")

    @property
    def vector(self) -> ir.VectorType:
        return FLOAT_VECTOR if self.element == types.float32 else INT_VECTOR


int_lanes = LanesType(types.int32)
float_lanes = LanesType(types.float32)


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: LanesType) -> None:
        super().__init__(manager, lanes, lanes.vector)


def constant(value: int) -> ir.Constant:
    return ir.Constant(INT_VECTOR, [value] * LANES)


def broadcast(context: Any, builder: Any, value: Any, given: Any, lanes: LanesType) -> Any:
    """A vector as it is, or a number in every lane."""
    if isinstance(given, LanesType):
        return value
    element = context.cast(builder, value, given, lanes.element)
    first = builder.insert_element(lanes.vector(ir.Undefined), element, cgutils.int32_t(0))
    return builder.shuffle_vector(first, first, constant(0))


def common_type(left: Any, right: Any) -> LanesType | None:
    """The vector type of two operands, one of which may be a number."""
    for lanes, other in (left, right), (right, left):
        numbers = types.Integer if lanes == int_lanes else (types.Integer, types.Float)
        if isinstance(lanes, LanesType) and (other == lanes or isinstance(other, numbers)):
            return lanes
    return None


Build = Callable[[Any, Any, Any], Any]


def define_binary(
    function: Any, on_ints: Build, on_floats: Build | None = None, *, mask: bool = False
) -> None:
    """Teach Numba a two-operand function on lanes. A mask has -1 for true and 0 for false."""

    @type_callable(function)
    def infer(_: Any) -> Any:
        def result(left: Any, right: Any) -> LanesType | None:
            lanes = common_type(left, right)
            if lanes is None or (lanes == float_lanes and on_floats is None):
                return None
            return int_lanes if mask else lanes

        return result

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = common_type(*signature.args)
        assert lanes is not None
        left, right = (
            broadcast(context, builder, value, given, lanes)
            for value, given in zip(values, signature.args, strict=True)
        )
        build = on_floats if on_floats and lanes == float_lanes else on_ints
        result = build(builder, left, right)
        return builder.sext(result, INT_VECTOR) if mask else result

    for operands in (LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType):
        lower_builtin(function, *operands)(lower)


def guarded_shift(name: str) -> Build:
    """LLVM leaves a shift by 32 or more undefined. Here it gives zero."""

    def build(builder: Any, value: Any, count: Any) -> Any:
        fits = builder.icmp_unsigned("<", count, constant(32))
        return builder.select(fits, getattr(builder, name)(value, count), constant(0))

    return build


def _shift_keeping_sign(builder: Any, value: Any, count: Any) -> Any:
    fits = builder.icmp_unsigned("<", count, constant(31))
    return builder.ashr(value, builder.select(fits, count, constant(31)))


def _define_comparison(function: Any, symbol: str) -> None:
    define_binary(
        function,
        lambda builder, left, right: builder.icmp_signed(symbol, left, right),
        lambda builder, left, right: builder.fcmp_ordered(symbol, left, right),
        mask=True,
    )


for _name, _on_ints, _on_floats in [
    ("add", ir.IRBuilder.add, ir.IRBuilder.fadd),
    ("sub", ir.IRBuilder.sub, ir.IRBuilder.fsub),
    ("mul", ir.IRBuilder.mul, ir.IRBuilder.fmul),
    ("and", ir.IRBuilder.and_, None),
    ("or", ir.IRBuilder.or_, None),
    ("xor", ir.IRBuilder.xor, None),
    ("lshift", guarded_shift("shl"), None),
    ("rshift", _shift_keeping_sign, None),
]:
    define_binary(getattr(operator, f"__{_name}__"), _on_ints, _on_floats)
    define_binary(getattr(operator, f"__i{_name}__"), _on_ints, _on_floats)

for _name, _symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
    _define_comparison(getattr(operator, _name), _symbol)
