"""The same arithmetic as `sweep`, faster, for twelve taps on tiles that span under 2**14.

Pixels are counted from their tile's minimum, so they and their residuals fit lanes of 16 bits.
A row of each tile is coded at a time, and little more than two rows are kept.
Functions work on as many lanes as their arguments have, so that a pass with few tiles costs less.
"""

from __future__ import annotations

from itertools import accumulate
from typing import NamedTuple

import numpy as np

from rangestore.arrays import Array
from rangestore.codecs.predictive.model import (
    MIDDLE_ZONE,
    NEAR_TAPS,
    SLOT_COUNT,
    SMALLEST_BLOCK_BITS,
    TAPS,
    WEIGHT_BITS,
    ZONES,
)
from rangestore.codecs.predictive.pixel import (
    HALF,
    HIGH,
    LOW,
    PRESENT,
    SPAN,
    SPAN_WORDS,
    SPANS,
    Geometry,
    Lanes,
    deepest,
    fill_lanes,
    fold_residual,
    load_spans,
    reload_mask,
    stream_starts,
    tile_minimum,
    unfold_residual,
)
from rangestore.codecs.predictive.sinks import (
    PLACE,
    Match,
    Sink,
    add_hits,
    bits_in_range,
    drain,
    foresee,
    transpose_row,
)
from rangestore.entropy.tans import (
    SKIP,
    least_long_number,
    reload_lanes,
    short_bits,
    split_short,
    start_lanes,
)
from rangestore.kernels import lanes
from rangestore.kernels.bitmap import TILE
from rangestore.kernels.bits import int64, trailing_zeros
from rangestore.kernels.compile import brief_kernel, inline, kernel
from rangestore.kernels.lanes import (
    LANES,
    interleave,
    multiply_halves,
    pack,
    saturating_add,
    store,
)
from rangestore.kernels.lanes import WIDE_LANES as WIDE
from rangestore.kernels.lanes import load_wide as load
from rangestore.kernels.scratch import aligned, per_thread

VALUE_LIMIT = (1 << 31) - (1 << 21)
"""Beyond this the format's prediction may wrap, and one counted from the tile's minimum won't."""
_SPAN_LIMIT = 1 << 14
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
    limit = min(_SPAN_LIMIT, least_long // 2)
    # The weights of the sizes around a pixel add up to 20.
    return limit if last_context <= _LAST_CONTEXT else min(limit, 0xFFFF // 40)


# Taps reach `MARGIN` columns to each side. Each row of pixels is written `DRIFT` columns left of
# the last, just behind the leftmost tap, over what is no longer needed. That keeps the work in the
# CPU's first cache.
MARGIN, DRIFT = 2, 3
# A slot holds one predictor for each lane, as [pair of taps][lane].
SLOT = NEAR_TAPS // 2 * WIDE
# The weights, each pixel's slot, each block's choice of predictor, and log2 of a block's side.
Predictors = tuple[Array, Array, Array, int]
# The entries, the states in a table, the first context and the last table.
Coding = tuple[Array, int, int, int]


class Work(NamedTuple):
    """Scratch arrays, [column][lane] unless they say otherwise. The last four are uint16."""

    above: Array
    """The row above in the low half of a word, and the one above that in the high."""
    weights: Array
    line: Array
    """A row on its way in or out."""
    rows: Array
    """Room to transpose a row."""
    spans: Array
    streams: Array
    """[part][lane]: the parts of a `tans.Reader` but its state."""
    tiles: Array
    """[lane]"""
    places: Array
    """[lane]: where the next entry lies in the tables. The low bits are the stream's state."""
    sizes: Array
    """What the rows above add to each context, and then the sizes of the row's residuals."""
    older: Array
    """The sizes of the row above."""
    pixels: Array
    span: Array


_END, _WORD, _HELD = range(0, 3 * WIDE, WIDE)
_LOW, _HIGH, _CODED, _VOIDS = range(0, 4 * WIDE, WIDE)
_PIXEL_BITS = (1 << np.arange(SPAN, dtype=np.uint16)).repeat(WIDE)
_SPAN_MASK = SPAN * WIDE - 1
# Where column 0 lies in an array with margins, and the size of a row without them and with them.
_LEFT, _ROW = MARGIN * WIDE, TILE * WIDE
_PADDED = _ROW + 2 * _LEFT
_ABOVE = (TILE * DRIFT + 1) * WIDE + _PADDED
# Where each array of `Work` starts in the words or in the shorts of a `Scratch`.
_WORDS = tuple(accumulate([0, _ABOVE, SLOT_COUNT * SLOT, _ROW, _ROW, SPAN_WORDS, 3 * WIDE, WIDE]))
_SHORTS = tuple(accumulate([0, WIDE, _PADDED, _PADDED, _PADDED, 4 * WIDE]))
Scratch = tuple[Array, Array]


@per_thread
def work_arrays() -> Scratch:
    return aligned(_WORDS[-1]), aligned(_SHORTS[-1] // 2).view(np.uint16)


@inline
def _work(scratch: Scratch) -> Work:
    """Cut up inside each kernel, so that all the arrays take two registers and few arguments."""
    (words, shorts), at, start = scratch, _WORDS, _SHORTS
    # This also tells LLVM that no slice is cut short, so that their places are constants.
    assert len(words) == at[7] and len(shorts) == start[5]
    return Work(
        words[: at[1]],
        words[at[1] : at[2]],
        words[at[2] : at[3]],
        words[at[3] : at[4]],
        words[at[4] : at[5]],
        words[at[5] : at[6]],
        words[at[6] :],
        shorts[: start[1]],
        shorts[start[1] : start[2]],
        shorts[start[2] : start[3]],
        shorts[start[3] : start[4]],
        shorts[start[4] :],
    )


# The top bits of the float 2.0, the least sum: its exponent 128, and one bit of fraction.
_FIRST_CONTEXT = 256


@kernel
def _weigh_sizes(sizes: Array, older: Array, y: int) -> None:
    """Twice what the rows above add to `pixel.nearby_size`, plus 2."""
    # Row 0 has nothing above it: -y is 0 there, which clears what the last tiles left.
    for at in range(0, len(sizes) if y < 2 else 0, WIDE):
        store(sizes, at, load(sizes, at) & -y)
    # The margins repeat the first and last column.
    first, last = load(sizes, _LEFT), load(sizes, _LEFT + _ROW - WIDE)
    for at in range(0, _LEFT, WIDE):
        store(sizes, at, first)
        store(older, at, first)
        store(sizes, _LEFT + _ROW + at, last)
    # Row 1 has only one row above it, which then counts as both.
    second = older if y > 1 else sizes
    left = middle = saturating_add(saturating_add(first, first), load(second, _LEFT))
    # The weights are 1 2 4 2 1 in the row above, and 1 2 1 in the one above that. The middle three
    # columns are 1 2 1 times (2 * above + second), so each such sum is made once and slides through
    # `right`, `middle` and `left`.
    for at in range(_LEFT, _LEFT + _ROW, WIDE):
        right = load(sizes, at + WIDE)
        right = saturating_add(saturating_add(right, right), load(second, at + WIDE))
        far = saturating_add(load(older, at - 2 * WIDE), load(sizes, at + 2 * WIDE))
        near = saturating_add(saturating_add(left, right), saturating_add(middle, middle))
        store(older, at, load(sizes, at))
        store(sizes, at, saturating_add(saturating_add(far, 2), near))
        left, middle = middle, right
    store(older, _LEFT + _ROW, last)


@inline
def _beside(row: Array, at: int, columns: int) -> Lanes:
    """In a row with margins, so many columns to the right of a place."""
    return lanes.load(row, _LEFT + at + columns * WIDE)


@inline
def _context(work: Work, y: int, at: int, west: Lanes) -> Lanes:
    """Counted from `_FIRST_CONTEXT`. The sum is twice that of `pixel.nearby_size`, plus 2."""
    above, earlier = _beside(work.sizes, at, 0), _beside(work.sizes, at, -2)
    # `own` is added twice, so the west sizes weigh 4 and 2; or in row 0, 12 and 8.
    own = saturating_add(saturating_add(west, west), earlier)
    if y == 0:
        own = saturating_add(saturating_add(own, own), saturating_add(own, earlier))
    total = interleave(saturating_add(saturating_add(own, above), own), 0)
    # A float's exponent and first bit of fraction count half octaves.
    return pack(lanes.bits_of_float(lanes.to_float(total)) >> 22)


@inline
def _low_halves(words: Lanes) -> Lanes:
    """Their sign is spread first, or `pack` would clamp them."""
    return pack(words << 16 >> 16)


@inline
def _start_span(work: Work, span: int) -> Lanes:
    """Fill `work.span`. Gives its coded pixels."""
    low, high = (
        pack(load(work.spans, LOW + span * WIDE)),
        pack(load(work.spans, HIGH + span * WIDE)),
    )
    coded = _low_halves(load(work.spans, PRESENT + span * WIDE)) & (low != high)
    store(work.span, _LOW, low)
    store(work.span, _HIGH, high)
    store(work.span, _CODED, coded)
    store(work.span, _VOIDS, coded ^ (low != high))
    return coded


@inline
def _is_among(work: Work, part: int, at: int) -> Lanes:
    """Not zero where the pixel is one of `_CODED`, or of `_VOIDS`."""
    return lanes.load(work.span, part + (at & LANES)) & lanes.load(_PIXEL_BITS, at & _SPAN_MASK)


@inline
def _carry_size(work: Work, at: int, number: Lanes) -> Lanes:
    """A void takes the larger of its neighbours' sizes, as in `pixel.remember`."""
    carried = lanes.maximum(_beside(work.sizes, at, -1), _beside(work.older, at, 0))
    return lanes.select(_is_among(work, _VOIDS, at), carried, number)


# The taps in the low and high half of each word: the row itself, then columns -2 to 2 above.
_PAIRS = np.array(
    [[0, 4], *([TAPS.tolist().index([up, left]) for up in (1, 2)] for left in range(2, -3, -1))]
)


@inline
def _set_weights(
    target: Array, slot: int, first: int, end: int, weights: Array, which: int
) -> None:
    """Pack a predictor for the lanes from `first` to `end`, two int16 weights to a word."""
    for pair in range(len(_PAIRS)):
        word = weights[which, _PAIRS[pair, 0]] & 0xFFFF | weights[which, _PAIRS[pair, 1]] << 16
        for lane in range(first, end):
            target[np.uint64(slot * SLOT + pair * WIDE + lane)] = word


@kernel
def _load_weights(target: Array, y: int, tiles: Array, model: Predictors) -> None:
    """The zones' predictors at row 0, and those that each lane's blocks chose for these rows."""
    weights, _, choices, block_bits = model
    for slot in range(ZONES + 1 if y == 0 else 0):
        _set_weights(target, slot, y, y + WIDE, weights, slot if slot < ZONES else MIDDLE_ZONE)
    for lane in range(WIDE if choices.size else 0):
        top, left = (tiles[lane] >> 16) * TILE + y, (tiles[lane] & 0xFFFF) * TILE
        for column in range(SLOT_COUNT - ZONES):
            x = left + (column << SMALLEST_BLOCK_BITS)
            choice = choices[top >> block_bits, x >> block_bits]
            _set_weights(target, ZONES + column, lane, lane + 1, weights, ZONES + choice)


@inline
def _start_row(work: Work, y: int, model: Predictors) -> None:
    if y & ((1 << model[3]) - 1) == 0:
        _load_weights(work.weights, y, work.tiles, model)
    middle = pack(load(work.spans, LOW) + load(work.spans, HIGH) >> 1)
    store(work.pixels, _LEFT - WIDE, load(work.pixels, _LEFT) if y else middle)


@inline
def _predict(work: Work, y: int, at: int, model: Predictors) -> tuple[Lanes, Lanes]:
    """The prediction within the cell's range, and whether to negate its residual."""
    _, slots, _, _ = model
    half, above = at & LANES, (DRIFT * (TILE - y) - 1) * WIDE + at
    slot = slots[np.uint64(y), np.uint64(at >> 5)] * SLOT + half
    own = interleave(_beside(work.pixels, at, -1), _beside(work.pixels, at, -2))
    # The sum starts at one half, so that the shift rounds. One multiply-add weighs two taps.
    total = own & 0 | HALF
    for pair in range(len(_PAIRS)):
        taps = lanes.load(work.above, above + pair * WIDE) if pair else own
        total += multiply_halves(taps, lanes.load(work.weights, slot + pair * WIDE))
    prediction = lanes.maximum(pack(total >> WEIGHT_BITS), lanes.load(work.span, _LOW + half))
    return lanes.minimum(prediction, lanes.load(work.span, _HIGH + half)), pack(total & HALF) == 0


@inline
def _keep_pixel(work: Work, y: int, at: int, pixel: Lanes) -> None:
    above = (MARGIN + DRIFT * (TILE - y - 1)) * WIDE + at
    store(work.above, above, interleave(pixel, _beside(work.pixels, at, 0)))
    store(work.pixels, _LEFT + at, pixel)


@inline
def _encode_row(work: Work, y: int, model: Predictors) -> None:
    """From the pixels in `work.line` to their folded residuals, with contexts in `work.rows`."""
    _weigh_sizes(work.sizes, work.older, y)
    for span in range(SPANS):
        _start_span(work, span)
        for at in range(span * SPAN * WIDE, (span + 1) * SPAN * WIDE, LANES):
            active = _is_among(work, _CODED, at)
            context = _context(work, y, at, _beside(work.sizes, at, -1)) - _FIRST_CONTEXT
            store(work.rows, at, interleave(lanes.select(active, context, SKIP), 0))
            prediction, negate = _predict(work, y, at, model)
            # A pixel that is not coded takes its prediction, as it will in the decoder.
            pixel = lanes.select(active, pack(lanes.load(work.line, at)), prediction)
            _keep_pixel(work, y, at, pixel)
            number = fold_residual(pixel, prediction, negate)
            store(work.sizes, _LEFT + at, _carry_size(work, at, number))
            store(work.line, at, interleave(number, 0))


@inline
def _aim(work: Work, y: int, at: int, size: Lanes, state: Lanes, coding: Coding) -> None:
    """Store the places of the entries for a pixel, given the size to its west."""
    _, states, first_context, last_table = coding
    table = lanes.maximum(_context(work, y, at, size) - (first_context + _FIRST_CONTEXT), 0)
    store(work.places, at & LANES, lanes.minimum(table, last_table) * states + state)


@inline
def _reload(body: Array, streams: Array, half: int, held: Lanes) -> tuple[Lanes, Lanes]:
    """A full word for each lane, and how many bits it holds."""
    _, end, word, held = reload_lanes(body, (held, lanes.load(streams, _END + half), held, held))
    store(streams, _END + half, end)
    return word, held


@inline
def _decode_span(
    work: Work,
    y: int,
    span: int,
    model: Predictors,
    body: Array,
    coding: Coding,
    step: int,
    reloads: int,
) -> None:
    """Into `work.pixels`. The reader stays in memory, as the registers cannot hold it."""
    entries, states, _, last_table = coding
    # Most spans have no void or flat cell in any lane, and skip the masking.
    patchy = lanes.lane_bits(_start_span(work, span) != -1) != 0
    at, end = span * SPAN * WIDE, (span + 1) * SPAN * WIDE
    entry = lanes.look_up(entries, work.places, 0)
    while at < end:
        half = at & LANES
        if patchy:
            # An idle lane gets an entry that takes no bits and keeps its state.
            idle = _is_among(work, _CODED, at) == 0
            kept = interleave(idle & 0, lanes.load(work.places, half) & states - 1)
            entry = lanes.select(interleave(idle, idle), kept, entry)
        word, held = lanes.load(work.streams, _WORD + half), lanes.load(work.streams, _HELD + half)
        if lanes.any_negative(held - short_bits(entry)):
            word, held = _reload(body, work.streams, half, held)
        read, state, word = split_short(entry, word)
        held, number = held - short_bits(entry), pack(read)
        # The next look-up waits for these places, so the rest of the pixel comes in between.
        if last_table:
            size = _carry_size(work, at, number) if patchy else number
            store(work.sizes, _LEFT + at, size)
            _aim(work, y, at + WIDE, size, pack(state), coding)
        else:  # One table needs no contexts.
            store(work.places, half, pack(state))
        prediction, negate = _predict(work, y, at, model)
        _keep_pixel(work, y, at, unfold_residual(number, prediction, negate))
        entry = lanes.look_up(entries, work.places, at + step & LANES)
        if at >> 5 & reloads == reloads:
            word, held = _reload(body, work.streams, half, held)
        store(work.streams, _WORD + half, word)
        store(work.streams, _HELD + half, held)
        at += step


_AREA = TILE * TILE


@kernel
def find_residuals(
    values: Array,
    tiles: Array,
    geometry: Geometry,
    model: Predictors,
    scratch: Scratch,
    numbers: Array,
    contexts: Array,
) -> None:
    """As `sweep.find_residuals`."""
    work = _work(scratch)
    for first in range(0, len(tiles), WIDE):
        tile = fill_lanes(work.tiles, tiles, first, geometry)
        base = tile_minimum(geometry, tile)
        for y in range(TILE):
            # Copy row y of each tile, and transpose the rows so that each tile is a lane.
            for lane in range(WIDE):
                top, left = (work.tiles[lane] >> 16) * TILE, (work.tiles[lane] & 0xFFFF) * TILE
                for x in range(0, TILE, WIDE):
                    row = load(values, (top + y) * values.shape[1] + left + x)
                    store(work.rows, lane * TILE + x, row)
            for half in range(0, WIDE, LANES):
                for x in range(0, TILE, LANES):
                    lanes.transpose(
                        work.rows, half * TILE + x, TILE, work.line, x * WIDE + half, WIDE
                    )
            for at in range(0, _ROW, WIDE):
                store(work.line, at, load(work.line, at) - base)
            load_spans(work.spans, geometry, tile, base, y)
            _start_row(work, y, model)
            _encode_row(work, y, model)
            transpose_row(work.line, numbers, first * _AREA + y * TILE, np.int64(_AREA))
            transpose_row(work.rows, work.line, np.int64(0), np.int64(TILE))
            for lane in range(WIDE):
                at = (first + lane) * _AREA + y * TILE
                for x in range(TILE):
                    contexts[np.uint64(at + x)] = work.line[np.uint64(lane * TILE + x)]


@inline
def _widen_row(work: Work, base: Lanes, paired: bool) -> None:
    """From `work.pixels` into `work.line`, with two columns to a word if `paired`."""
    pixels, short = work.pixels[_LEFT:], _low_halves(base)
    for at in range(0, _ROW if paired else 0, 2 * WIDE):
        even, odd = load(pixels, at) + short, load(pixels, at + WIDE) + short
        store(work.line, at >> 1, interleave(even, odd))
    for at in range(0, 0 if paired else _ROW, WIDE):
        store(work.line, at, interleave(load(pixels, at), 0) + base)


@inline
def _match_row(work: Work, base: Lanes, match: Match) -> None:
    """As `sinks.match_row`. The range is cut to a tile's reach, so that it fits in 16 bits too."""
    top = base + _SPAN_LIMIT
    first = pack(lanes.minimum(lanes.maximum(base, match.first), top) - base)
    last = pack(lanes.maximum(lanes.minimum(top, match.last), base - 1) - base)
    for half in range(2):
        row = work.pixels[_LEFT + half * _ROW // 2 :]
        low = bits_in_range(row, SPAN, first, last)
        high = bits_in_range(row[SPAN * WIDE :], SPAN, first, last)
        store(work.rows, half * WIDE, interleave(low, high))


@kernel
def decode_tiles(
    body: Array,
    starts: Array,
    tiles: Array,
    geometry: Geometry,
    model: Predictors,
    coding: Coding,
    scratch: Scratch,
    depths: Array,
    sink: Sink | None,
    match: Match | None,
) -> None:
    """`depths` gives the rows wanted of each tile."""
    _, states, _, last_table = coding
    work, paired, state_bits = _work(scratch), False, trailing_zeros(states)
    if sink is not None:
        paired = sink.kind == PLACE
    for first in range(0, len(tiles), WIDE):
        tile = fill_lanes(work.tiles, tiles, first, geometry)
        base, wanted = tile_minimum(geometry, tile), work.tiles[: len(tiles) - first]
        state, end, _, held = start_lanes(body, stream_starts(starts, geometry, tile), state_bits)
        store(work.places, 0, pack(state))
        store(work.streams, _END, end)
        store(work.streams, _HELD, held)
        reloads = reload_mask(starts, tiles[first : first + WIDE])
        second_depth = deepest(depths[first + LANES : first + WIDE])
        for y in range(deepest(depths[first : first + WIDE])):
            if y == second_depth:  # The second half of the lanes stops after its last row.
                wanted = wanted[:LANES]
            load_spans(work.spans, geometry, tile, base, y)
            _start_row(work, y, model)
            if last_table:
                _weigh_sizes(work.sizes, work.older, y)
                for half in range(0, WIDE, LANES):
                    kept = lanes.load(work.places, half) & states - 1
                    _aim(work, y, half, lanes.load(work.sizes, half), kept, coding)
            for span in range(SPANS):
                if sink is not None:
                    foresee(y, wanted[span * WIDE // SPANS :][: WIDE // SPANS], sink)
                step = LANES if len(wanted) > LANES else WIDE
                _decode_span(work, y, span, model, body, coding, step, reloads)
            if sink is not None:
                _widen_row(work, base, paired)
                drain(work.line, work.rows, first, y, wanted, sink)
            if match is not None:
                _match_row(work, base, match)
                add_hits(work.rows, y, wanted, match)
