"""The context coder of the subbands. The same calls encode and decode.

The encoder quantizes each row just before it codes it, when the row's contexts are known.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from rangestore.plugin import Array, Shape, bit_length, inline, kernel, range_coder
from rangestore_peak import contexts
from rangestore_peak.contexts import (
    ESCAPES,
    FLAGS,
    GROUP,
    MARGIN,
    QUIET,
    UNARY,
    WAKING,
    Rows,
    size_of,
)
from rangestore_peak.registers import WORDS, stack_words
from rangestore_peak.signs import code_sign, new_sign_weights
from rangestore_peak.trellis import STATES, multiple_of, next_state, price_sizes, quantize_row

LARGEST_INDEX = 1 << 29
_REPRICE_AFTER = 1024


def code_subbands(
    coder: Array,
    data: Array,
    shapes: list[list[Shape]],
    levels: list[list[Array]] | None = None,
    unit: float = 1.0,
) -> list[list[Array]]:
    """The int32 multiples of `unit` in every band. Only an encoder gives the `levels` to code."""
    models = list(zip(contexts.new_models(), new_sign_weights(), strict=True))
    parents = np.zeros((3, 1, 1), np.int32)
    width = shapes[0][1][1] if shapes else 0
    tables = np.empty(contexts.SIZE_MODELS), np.empty((width, STATES), np.int64)
    coded = [[np.empty(shape, np.int32) for shape in level] for level in shapes]
    for level in reversed(range(len(shapes))):
        # No band of a level is larger than its low band, so contexts are held in that shape.
        rows, cols = shapes[level][0][0], shapes[level][1][1]
        siblings = np.zeros((rows, cols), np.int32)
        blurred = np.zeros((3, rows if level else 1, cols), np.int32)
        scratch = np.zeros((3, 5, cols + GROUP), np.int32)
        for kind, band in enumerate(coded[level]):
            source = None if levels is None else levels[level][kind]
            around = parents[kind], siblings, blurred[kind], scratch[kind]
            _code_band(coder, data, models[kind], kind, band, around, source, 1 / unit, tables)
        parents = blurred
    return coded


@kernel
def _code_band(
    coder: Array,
    data: Array,
    models: tuple[Array, Array],
    kind: int,
    band: Array,
    around: tuple[Array, Array, Array, Array],
    source: Array | None,
    scale: float,
    tables: tuple[Array, Array],
) -> None:
    """Fill `band`, and for the bands to come, `blurred`, which may have one row for all."""
    parent, siblings, blurred, scratch = around
    (height, width), weights, activities = band.shape, contexts.WEIGHTS[kind], scratch[3]
    wide, unpriced = siblings.shape[1] + 2 * MARGIN, _REPRICE_AFTER
    rows = scratch[0][:wide], scratch[1][:wide], scratch[2][:wide]
    for y in range(len(siblings) + 1):
        rows = rows[1], rows[2], rows[0]
        line = rows[2][MARGIN:]
        for x in range(width):
            line[x] = 0
        if y < height:
            contexts.expect_row(rows, parent[y >> 1], siblings[y], weights, activities)
            if source is not None:
                if unpriced >= _REPRICE_AFTER:
                    price_sizes(models[0], tables[0])
                    unpriced = 0
                unpriced += width
                quantize_row(source[y], scale, activities, weights, tables, line)
            _code_row(coder, data, models, rows, width, activities, weights, source)
            for x in range(width):
                band[y, x] = line[x]
        if y and (kind < 2 or len(blurred) > 1):
            contexts.blur_row(rows, scratch[4], blurred[min(y, len(blurred)) - 1], siblings[y - 1])


@inline
def _code_index(
    coder: Array, data: Array, models: Array, model: int, first: int, shift: int, index: int
) -> int:
    """The high bits in unary, the first of them under `model`, and then `shift` raw bits."""
    wanted = index >> shift
    high: Any = np.int64(0)
    while range_coder.code_bit(coder, data, models, model, np.int64(wanted > high)):
        high += 1
        model = first + high
        if high == UNARY:
            high += range_coder.code_number(coder, data, models, np.int64(ESCAPES), wanted - UNARY)
            break
    return min(high << shift | range_coder.code_raw(coder, data, index, shift), LARGEST_INDEX)


@inline
def _code_row(
    shared_coder: Array,
    data: Array,
    learned: tuple[Array, Array],
    rows: Rows,
    width: int,
    activities: Array,
    weights: Array,
    source: Array | None,
) -> None:
    coder: Array = stack_words()
    for word in range(WORDS):
        coder[word] = shared_coder[word]
    # Knowing this, LLVM drops the other direction's half of the coder.
    assert range_coder.is_decoding(coder) == (source is None)
    (models, sign_weights), line = learned, rows[2][MARGIN:]
    from_west, from_far_west = np.int64(weights[0]), np.int64(weights[1])
    state, west, far_west = np.int64(0), np.int64(0), np.int64(0)
    for start in range(0, width, GROUP):
        count, total = min(width - start, GROUP), contexts.group_activity(activities, start)
        waking = total < QUIET and west + far_west == 0
        if waking:
            awake = np.int64(0)
            if source is not None:
                for offset in range(count):
                    awake |= line[np.uint64(start + offset)]
            flag = FLAGS + 2 * bit_length(total >> 1) + (state >> 1)
            if not range_coder.code_bit(coder, data, models, flag, awake):
                continue
        for offset in range(count):
            x = start + offset
            multiple = np.int64(0) if source is None else np.int64(line[np.uint64(x)])
            activity = activities[np.uint64(x)] + from_west * west + from_far_west * far_west
            first, shift = contexts.size_models(activity, state)
            model = WAKING + offset if waking else first
            index = _code_index(coder, data, models, model, first, shift, (abs(multiple) + 1) >> 1)
            west, far_west = np.int64(0), west
            if index:
                size, sign = multiple_of(index, state), np.int64(multiple < 0)
                negative = code_sign(coder, data, sign_weights, rows, x, size, activity, sign)
                line[np.uint64(x)] = -size if negative else size
                west, waking = np.int64(size_of(size)), False
            state = next_state(state, index)
    for word in range(WORDS):
        shared_coder[word] = coder[word]
