"""The same arithmetic as `sweep`, faster, for twelve taps on tiles that span under 2**14.

Pixels are counted from their tile's minimum, so they and their residuals fit lanes of 16 bits.
A row of each tile is coded at a time, and little more than two rows are kept.
"""

from __future__ import annotations

from rangestore.arrays import Array
from rangestore.codecs.predictive.narrow.decoding import decode_tiles
from rangestore.codecs.predictive.narrow.encoding import find_residuals
from rangestore.codecs.predictive.narrow.work import SPAN_LIMIT, work_arrays
from rangestore.entropy.tans import least_long_number
from rangestore.kernels.bits import int64
from rangestore.kernels.compile import brief_kernel

__all__ = ["VALUE_LIMIT", "decode_tiles", "find_residuals", "span_limit", "work_arrays"]

VALUE_LIMIT = (1 << 31) - (1 << 21)
"""Beyond this the format's prediction may wrap, and one counted from the tile's minimum won't."""
_LAST_CONTEXT = 29
"""Sums of sizes stop at 65535, so higher contexts come out as this one."""


@brief_kernel
def span_limit(weights: Array, entries: Array, last_context: int) -> int:
    """These kernels take the tiles that span less than this. An encoder has no entries yet."""
    for predictor in range(len(weights)):
        size = 0
        for tap in range(weights.shape[1]):
            size += abs(int64(weights[predictor, tap]))
        if size >= 1 << 15:  # Below it, each weight fits in int16 and no sum wraps.
            return 0
    least_long = least_long_number(entries)
    if len(entries) > 1 << 16:  # Places in the tables are uint16.
        return 0
    # A folded residual is at most twice the span. It must fit in int16, and have a short token.
    limit = min(SPAN_LIMIT, least_long // 2)
    # The weights of the sizes around a pixel add up to 20.
    return limit if last_context <= _LAST_CONTEXT else min(limit, 0xFFFF // 40)
