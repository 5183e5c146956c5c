"""The context coder of the subbands. The same calls encode and decode.

The encoder quantizes each row just before it codes it, when the row's contexts are known.
"""

from __future__ import annotations

import numpy as np

from rangestore.plugin import Array, Shape, bit_length, inline, kernel, range_coder
from rangestore_peak import contexts
from rangestore_peak.contexts import ESCAPES, FLAGS, GROUP, MARGIN, QUIET, UNARY, WAKING, size_of
from rangestore_peak.signs import code_sign, new_sign_weights
from rangestore_peak.trellis import STATES, multiple_of, next_state, price_sizes, quantize_row

LARGEST_INDEX = 1 << 29
_REPRICE_AFTER = 1024
_NOTHING = np.empty((0, 0))


def code_subbands(
    coder: Array,
    data: Array,
    shapes: list[list[Shape]],
    levels: list[list[Array]] | None = None,
    unit: float = 1.0,
) -> list[list[Array]]:
    """The int32 multiples of `unit` in every band. Only an encoder gives the `levels` to code."""
    models = list(zip(contexts.new_models(), new_sign_weights(), strict=True))
    parents = [np.zeros((1, 1), np.int32)] * 3
    width = shapes[0][1][1] if shapes else 0
    tables = np.empty(contexts.SIZE_MODELS), np.empty((width, STATES), np.int64)
    coded: list[list[Array]] = [[] for _ in shapes]
    for level in reversed(range(len(shapes))):
        # No band of a level is larger than its low band, so all are held in that shape.
        rows, cols = shapes[level][0][0], shapes[level][1][1]
        siblings = np.zeros((rows, cols), np.int32)
        for kind, shape in enumerate(shapes[level]):
            band = np.zeros((rows + 2 * MARGIN, cols + 2 * MARGIN), np.int32)
            source = _NOTHING if levels is None else levels[level][kind]
            known = parents[kind], siblings, contexts.WEIGHTS[kind]
            scratch = np.zeros(cols + GROUP, np.int32)
            _code_band(
                coder, data, models[kind], band, shape, known, scratch, source, 1 / unit, tables
            )
            coded[level].append(band[MARGIN:, MARGIN:][: shape[0], : shape[1]])
            if level or kind < 2:
                parents[kind] = np.empty_like(siblings)
                contexts.spread(band, parents[kind], scratch[: band.shape[1]])
                siblings += parents[kind]
    return coded


@kernel
def _code_band(
    coder: Array,
    data: Array,
    models: tuple[Array, Array],
    band: Array,
    shape: Shape,
    known: tuple[Array, Array, Array],
    activities: Array,
    source: Array,
    scale: float,
    tables: tuple[Array, Array],
) -> None:
    parent, siblings, weights = known
    unpriced = _REPRICE_AFTER
    for y in range(shape[0]):
        second, above, line = band[y], band[y + 1], band[y + 2]
        contexts.expect_row(above, second, parent[y >> 1], siblings[y], weights, activities)
        if not range_coder.is_decoding(coder):
            if unpriced >= _REPRICE_AFTER:
                price_sizes(models[0], tables[0])
                unpriced = 0
            unpriced += shape[1]
            quantize_row(source[y], scale, activities, weights, tables, line[MARGIN:])
        _code_row(coder, data, models, (second, above, line[: MARGIN + shape[1]]), activities, weights)


@inline
def _code_index(
    coder: Array, data: Array, models: Array, model: int, first: int, shift: int, index: int
) -> int:
    """The high bits in unary, the first of them under `model`, and then `shift` raw bits."""
    wanted, high = index >> shift, np.int64(0)
    while range_coder.code_bit(coder, data, models, model, np.int64(wanted > high)):
        high += 1
        model = first + high
        if high == UNARY:
            high += range_coder.code_number(coder, data, models, np.int64(ESCAPES), wanted - UNARY)
            break
    return min(high << shift | range_coder.code_raw(coder, data, index, shift), LARGEST_INDEX)


@kernel
def _code_row(
    coder: Array,
    data: Array,
    learned: tuple[Array, Array],
    rows: tuple[Array, Array, Array],
    activities: Array,
    weights: Array,
) -> None:
    (models, sign_weights), line = learned, rows[2]
    from_west, from_far_west = np.int64(weights[0]), np.int64(weights[1])
    state, west, far_west = np.int64(0), np.int64(0), np.int64(0)
    for start in range(0, len(line) - MARGIN, GROUP):
        group = line[MARGIN + start : MARGIN + start + GROUP]
        total = contexts.group_activity(activities, start)
        waking = total < QUIET and west + far_west == 0
        if waking:
            awake = np.int64(0)
            if not range_coder.is_decoding(coder):
                for multiple in group:
                    awake |= multiple
            model = FLAGS + 2 * bit_length(total >> 1) + (state >> 1)
            if not range_coder.code_bit(coder, data, models, model, awake):
                continue
        for offset in range(len(group)):
            x, multiple = start + offset, np.int64(group[offset])
            activity = activities[np.uint64(x)] + from_west * west + from_far_west * far_west
            first, shift = contexts.size_models(activity, state)
            model = WAKING + offset if waking else first
            index = _code_index(coder, data, models, model, first, shift, (abs(multiple) + 1) >> 1)
            west, far_west = np.int64(0), west
            if index:
                size, sign = multiple_of(index, state), np.int64(multiple < 0)
                negative = code_sign(coder, data, sign_weights, rows, x, size, activity, sign)
                group[offset] = -size if negative else size
                west, waking = np.int64(size_of(size)), False
            state = next_state(state, index)
