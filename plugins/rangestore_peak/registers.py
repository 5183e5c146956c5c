"""A copy of the range coder's state that LLVM can keep in registers."""

from __future__ import annotations

from typing import Any

from numba.core import cgutils, types
from numba.extending import intrinsic

from rangestore.plugin import range_coder

WORDS = len(range_coder.start_encoding())


def _stack_words(_: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return cgutils.alloca_once(builder, context.get_value_type(types.int64), WORDS)

    return types.CPointer(types.int64)(), build


stack_words: Any = intrinsic(_stack_words)
"""Room for the state in the caller's frame, where no store to an array can alias it."""
