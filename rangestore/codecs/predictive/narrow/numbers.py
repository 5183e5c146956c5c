"""The contexts of a row of folded residuals, and reading such a row.

Sizes of residuals take 16 bits, so a word holds those of two lanes. `work.older` has the row
above. `work.sizes` has what the rows above add to each context, and then the row's own sizes.
"""

from __future__ import annotations

from typing import Any

from rangestore.arrays import Array
from rangestore.codecs.predictive.narrow.work import MARGIN, Work
from rangestore.codecs.predictive.pixel import Lanes
from rangestore.codecs.predictive.spans import HIGH, LOW, PRESENT, SPAN, SPANS
from rangestore.entropy.tans import SKIP
from rangestore.entropy.tans_lanes import read_short_lanes, reload_lanes
from rangestore.kernels import lanes
from rangestore.kernels.bitmap import TILE
from rangestore.kernels.compile import inline, kernel
from rangestore.kernels.lanes import LANES, add_halves, load_wide
from rangestore.kernels.lanes import WIDE_LANES as WIDE

_FIRST_CONTEXT = 256


@kernel
def _weigh_sizes(sizes: Array, older: Array, y: int) -> None:
    """Twice what the rows above add to `pixel.nearby_size`, plus 2."""
    for x in range(0, len(sizes) if y < 2 else 0, LANES):
        lanes.store(sizes, x, lanes.load(sizes, x) & -y)
    first, last = lanes.load(sizes, MARGIN * LANES), lanes.load(sizes, (TILE + 1) * LANES)
    for x in range(0, MARGIN * LANES, LANES):
        lanes.store(sizes, x, first)
        lanes.store(sizes, (TILE + MARGIN) * LANES + x, last)
    second = older if y > 1 else sizes
    left = middle = add_halves(add_halves(first, first), lanes.load(second, MARGIN * LANES))
    lanes.store(older, 0, first)
    lanes.store(older, LANES, first)
    for x in range(MARGIN * LANES, (TILE + MARGIN) * LANES, LANES):
        right = lanes.load(sizes, x + LANES)
        right = add_halves(add_halves(right, right), lanes.load(second, x + LANES))
        far = add_halves(lanes.load(older, x - 2 * LANES), lanes.load(sizes, x + 2 * LANES))
        near = add_halves(add_halves(left, right), add_halves(middle, middle))
        lanes.store(older, x, lanes.load(sizes, x))
        lanes.store(sizes, x, add_halves(add_halves(far, 0x2_0002), near))
        left, middle = middle, right
    lanes.store(older, (TILE + MARGIN) * LANES, last)


@inline
def _context(above: Lanes, size: Lanes, earlier: Lanes, y: int) -> Lanes:
    """Counted from `_FIRST_CONTEXT`. The sum is twice that of `pixel.nearby_size`, plus 2."""
    own = add_halves(add_halves(size, size), earlier)
    if y == 0:
        own = add_halves(add_halves(own, own), add_halves(own, earlier))
    total = lanes.unpair(add_halves(add_halves(own, above), own))
    return lanes.bits_of_float(lanes.to_float(total)) >> 22


def _row_coder(decoding: bool) -> Any:
    @inline
    def code_numbers(work: Work, y: int, stream: Any, reader: Any) -> Any:
        """Read row `y` of each lane's tile into `work.line`, or find its contexts from there."""
        sizes, older, line, spans = work.sizes, work.older, work.line, work.spans
        _weigh_sizes(sizes, older, y)
        size = earlier = lanes.load(older, 0)
        for span in range(SPANS):
            varied = load_wide(spans, LOW + span * WIDE) != load_wide(spans, HIGH + span * WIDE)
            coded = load_wide(spans, PRESENT + span * WIDE) & varied
            patchy = lanes.lane_bits(coded & 0xFFFF ^ 0xFFFF) != 0
            for x in range(span * SPAN, (span + 1) * SPAN):
                bit, at = 1 << (x & SPAN - 1), (x + MARGIN) * LANES
                context = _context(lanes.load(sizes, at), size, earlier, y)
                if decoding:
                    body, (entries, state_bits, first_context, last_table, reload_mask) = stream
                    first = first_context + _FIRST_CONTEXT
                    table = lanes.minimum(lanes.maximum(context - first, 0), last_table)
                    entry = lanes.gather(entries, (table << (state_bits & 15)) + reader[0])
                    if patchy:
                        entry = lanes.select(coded & bit, entry, reader[0] << 16)
                    number, reader = read_short_lanes(body, entry, reader)
                    lanes.store(line, x * WIDE, number)
                    if x & reload_mask == reload_mask:
                        reader = reload_lanes(body, reader)
                else:
                    number, context = load_wide(line, x * WIDE), context - _FIRST_CONTEXT
                    lanes.store(work.contexts, x * WIDE, lanes.select(coded & bit, context, SKIP))
                if patchy:
                    north = lanes.unpair(lanes.load(older, at))
                    carried = lanes.maximum(lanes.unpair(size), north)
                    number = lanes.select((coded ^ varied) & bit, carried, number)
                size, earlier = lanes.pair_up(number), size
                lanes.store(sizes, at, size)
        return reader

    return code_numbers


find_contexts, read_numbers = _row_coder(False), _row_coder(True)
