"""From streams to pixels.

Each pixel waits for a table look-up that depends on the pixel before it. So the two halves of the
lanes take turns, and one is looked up while the other is worked on.
"""

from __future__ import annotations

from rangestore.arrays import Array
from rangestore.codecs.predictive.narrow.work import (
    CODED,
    COLUMN_SHIFT,
    FIRST_CONTEXT,
    LEFT,
    ROW_LENGTH,
    SPAN_LIMIT,
    Predictors,
    Scratch,
    Work,
    carry_size,
    context_at,
    is_among,
    keep_pixel,
    low_halves,
    predict,
    start_row,
    start_span,
    weigh_sizes,
    work_of,
)
from rangestore.codecs.predictive.passes import (
    SPAN,
    SPANS,
    Geometry,
    deepest,
    fill_lanes,
    load_spans,
    reload_mask,
    stream_starts,
    tile_minimum,
)
from rangestore.codecs.predictive.pixel import Lanes, unfold_residual
from rangestore.codecs.predictive.sinks import (
    PLACE,
    Match,
    Sink,
    add_hits,
    bits_in_range,
    drain,
    foresee,
)
from rangestore.entropy.tans import reload_lanes, short_bits, split_short, start_lanes
from rangestore.kernels import lanes
from rangestore.kernels.bits import trailing_zeros
from rangestore.kernels.compile import inline, kernel
from rangestore.kernels.lanes import LANES, interleave, pack, store
from rangestore.kernels.lanes import WIDE_LANES as WIDE
from rangestore.kernels.lanes import load_wide as load

# The entries, the states in a table, the first context and the last table.
Coding = tuple[Array, int, int, int]
# The parts of `Work.streams`.
_END, _WORD, _HELD = range(0, 3 * WIDE, WIDE)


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
    work, paired, state_bits = work_of(scratch), False, trailing_zeros(states)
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
            start_row(work, y, model)
            step = LANES if len(wanted) > LANES else WIDE
            for half in range(0, WIDE if last_table else 0, step):
                weigh_sizes(work.sizes[half:], work.older[half:], y)
                kept = lanes.load(work.places, half) & states - 1
                _aim(work, y, half, lanes.load(work.sizes, half), kept, coding)
            for span in range(SPANS):
                if sink is not None:
                    foresee(y, wanted[span * WIDE // SPANS :][: WIDE // SPANS], sink)
                _decode_span(work, y, span, model, body, coding, step, reloads)
            if sink is not None:
                _widen_row(work, base, paired)
                drain(work.line, work.rows, first, y, wanted, sink)
            if match is not None:
                _match_row(work, base, match)
                add_hits(work.rows, y, wanted, match)


@inline
def _aim(work: Work, y: int, at: int, size: Lanes, state: Lanes, coding: Coding) -> None:
    """Store the places of the entries for a pixel, given the size to its west."""
    _, states, first_context, last_table = coding
    table = lanes.maximum(context_at(work, y, at, size) - (first_context + FIRST_CONTEXT), 0)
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
    """Into `work.pixels`. A step of `WIDE` leaves out the second half of the lanes."""
    entries, states, _, last_table = coding
    # Most spans have no void or flat cell in any lane, and skip the masking.
    patchy = lanes.lane_bits(start_span(work, span) != -1) != 0
    at, end = span * SPAN * WIDE, (span + 1) * SPAN * WIDE
    entry = lanes.look_up(entries, work.places, 0)
    while at < end:
        half = at & LANES
        if patchy:
            # An idle lane gets an entry that takes no bits and keeps its state.
            idle = is_among(work, CODED, at) == 0
            kept = interleave(idle & 0, lanes.load(work.places, half) & states - 1)
            entry = lanes.select(interleave(idle, idle), kept, entry)
        word, held = lanes.load(work.streams, _WORD + half), lanes.load(work.streams, _HELD + half)
        if lanes.any_negative(held - short_bits(entry)):
            word, held = _reload(body, work.streams, half, held)
        read, state, word = split_short(entry, word)
        held, number = held - short_bits(entry), pack(read)
        # The next look-up waits for these places, so the rest of the pixel comes in between.
        if last_table:
            size = carry_size(work, at, number) if patchy else number
            store(work.sizes, LEFT + at, size)
            _aim(work, y, at + WIDE, size, pack(state), coding)
        else:  # One table needs no contexts.
            store(work.places, half, pack(state))
        prediction, negate = predict(work, y, at, model)
        keep_pixel(work, y, at, unfold_residual(number, prediction, negate))
        entry = lanes.look_up(entries, work.places, at + step & LANES)
        if at >> COLUMN_SHIFT & reloads == reloads:
            word, held = _reload(body, work.streams, half, held)
        store(work.streams, _WORD + half, word)
        store(work.streams, _HELD + half, held)
        at += step


@inline
def _widen_row(work: Work, base: Lanes, paired: bool) -> None:
    """From `work.pixels` into `work.line`, with two columns to a word if `paired`."""
    pixels, short = work.pixels[LEFT:], low_halves(base)
    for at in range(0, ROW_LENGTH if paired else 0, 2 * WIDE):
        even, odd = load(pixels, at) + short, load(pixels, at + WIDE) + short
        store(work.line, at >> 1, interleave(even, odd))
    for at in range(0, 0 if paired else ROW_LENGTH, WIDE):
        store(work.line, at, interleave(load(pixels, at), 0) + base)


@inline
def _match_row(work: Work, base: Lanes, match: Match) -> None:
    """As `sinks.match_row`. The range is cut to a tile's reach, so that it fits in 16 bits too."""
    top = base + SPAN_LIMIT
    first = pack(lanes.minimum(lanes.maximum(base, match.first), top) - base)
    last = pack(lanes.maximum(lanes.minimum(top, match.last), base - 1) - base)
    for half in range(2):
        row = work.pixels[LEFT + half * ROW_LENGTH // 2 :]
        low = bits_in_range(row, SPAN, first, last)
        high = bits_in_range(row[SPAN * WIDE :], SPAN, first, last)
        store(work.rows, half * WIDE, interleave(low, high))
