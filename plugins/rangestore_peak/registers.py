"""A copy of the range coder's state that LLVM can keep in registers."""

from __future__ import annotations

from typing import Any

from numba.core import cgutils, types
from numba.extending import intrinsic

WORDS = 4


@intrinsic
def stack_words(_: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return cgutils.alloca_once(builder, context.get_value_type(types.int64), WORDS)

    return types.CPointer(types.int64)(), build
