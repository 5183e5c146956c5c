"""The levels of all windows, gathered by frequency from the lowest to the highest.

One kernel both writes and reads. When it writes it also quantizes, since that needs its model.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rangestore.plugin import Array, bit_length, inline, kernel, range_coder
from rangestore_lct import contexts
from rangestore_lct.contexts import Group, rung_terms
from rangestore_lct.odds import Terms, code_decision, log_odds
from rangestore_lct.quantizer import MOST_LEVEL, lower_if_dear, nearest_level, worth_coding
from rangestore_lct.windows import GROUP, LEFT, SIDE, TOP, Windows, empty_windows

_UNARY_LIMIT = 12


class _Stream(NamedTuple):
    coder: Array
    data: Array
    model: Array
    escapes: Array


def code_levels(coder: Array, data: Array, tiling: Array, coefficients: Array | None) -> Windows:
    """Quantize and write coefficients that are in units of the step. Given none, read levels."""
    escapes = range_coder.new_models(range_coder.NUMBER_MODELS)
    stream, windows = _Stream(coder, data, contexts.new_model(), escapes), empty_windows(tiling)
    wanted = np.empty((0, 0), np.float32) if coefficients is None else coefficients
    _scan(stream, windows, int(tiling.max()), wanted)
    return windows


@kernel
def _scan(stream: _Stream, windows: Windows, largest: int, wanted: Array) -> None:
    # A ring is a diagonal of groups in the largest window, and the same frequency in the others.
    for ring in range(2 * largest // GROUP - 1):
        for window in windows.table:
            side = window[SIDE]
            coarser = bit_length(largest) - bit_length(side)
            if ring & ((1 << coarser) - 1):
                continue
            diagonal, last = GROUP * (ring >> coarser), side - GROUP
            for u in range(max(diagonal - last, 0), min(diagonal, last) + 1, GROUP):
                group = contexts.survey_group(windows, window, u, diagonal - u)
                top, left = window[TOP] + group.u, window[LEFT] + group.v
                terms, coded = contexts.flag_terms(windows.levels, group), False
                if len(wanted):
                    coded = worth_coding(wanted, top, left, log_odds(stream.model, terms))
                if _decide(stream, terms, coded):
                    total = _code_group(stream, windows, group, wanted, top, left)
                    windows.sums[top // GROUP, left // GROUP] = min(total, MOST_LEVEL)


@inline
def _decide(stream: _Stream, terms: Terms, bit: bool) -> int:
    return code_decision(stream.coder, stream.data, stream.model, terms, np.int64(bit))


@inline
def _code_group(
    stream: _Stream, windows: Windows, group: Group, wanted: Array, top: int, left: int
) -> int:
    total = np.int64(0)
    for at in range(GROUP**2):
        row, column = at // GROUP, at % GROUP
        u, v = group.u + row, group.v + column
        raw, context = contexts.magnitude_context(windows, group, u, v, total == 0)
        coefficient, size = np.float32(0), np.int64(0)
        if len(wanted):
            coefficient = wanted[top + row, left + column]
            size = nearest_level(coefficient)
            if size and not raw:
                odds = log_odds(stream.model, rung_terms(context, raw, size - 1))
                size = lower_if_dear(coefficient, size, odds)
        size = _code_magnitude(stream, context, raw, size)
        if size:
            terms = contexts.sign_terms(windows.levels, group, u, v)
            level = -size if _decide(stream, terms, coefficient < 0) else size
            windows.levels[np.uint64(group.start + u * group.stride + v)] = level
            total += size
    return total


@inline
def _code_magnitude(stream: _Stream, context: Terms, raw: int, size: int) -> int:
    coder, data, high = stream.coder, stream.data, np.int64(0)
    while _decide(stream, rung_terms(context, raw, high), size >> raw > high):
        high += 1
        if high == _UNARY_LIMIT:
            rest = (size >> raw) - _UNARY_LIMIT
            high += range_coder.code_number(coder, data, stream.escapes, np.int64(0), rest)
            high = min(high, MOST_LEVEL)
            break
    return (
        min(high << raw | range_coder.code_raw(coder, data, size, raw), MOST_LEVEL) if raw else high
    )
