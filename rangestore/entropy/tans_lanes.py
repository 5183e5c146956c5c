"""Reading `LANES` tANS streams at once, one in each SIMD lane.

A reader is four lanes: the state, the bit position, the next bits, and how many of those are held.
"""

from __future__ import annotations

from typing import Any

from rangestore.arrays import Array
from rangestore.kernels import lanes
from rangestore.kernels.compile import inline

Lanes = Any
Reader = tuple[Lanes, Lanes, Lanes, Lanes]


@inline
def _low_bits(value: Lanes, count: Lanes) -> Lanes:
    return value & ((1 << count) - 1)


@inline
def _peek(data: Array, position: Lanes) -> Lanes:
    """At least 25 bits. The clamp keeps a damaged stream inside the buffer."""
    at = lanes.unsigned_minimum(position >> 3, len(data) - 4)
    return lanes.unsigned_shift(lanes.gather(data, at), position & 7)


@inline
def start_lanes(data: Array, byte: Lanes, state_bits: int) -> Reader:
    """A reader of the streams that start at these bytes of a padded buffer."""
    word, position = _peek(data, byte << 3), (byte << 3) + state_bits
    return word & ((1 << state_bits) - 1), position, word, byte & 0


@inline
def reload_lanes(data: Array, reader: Reader) -> Reader:
    """Top up the held bits. It is optional: on a schedule, it saves mispredicted branches."""
    state, position, _, _ = reader
    return state, position, _peek(data, position), 32 - (position & 7)


@inline
def read_lanes(
    data: Array, entries: Array, table: Lanes, active: Lanes, reader: Reader
) -> tuple[Lanes, Reader]:
    """The next number of each active lane, and 0 in the others.

    `table` is `context << state_bits`, of a context that the tables have, in every lane.
    """
    state, position, word, held = reader
    entry = lanes.select(active, lanes.gather(entries, table + state), state << 16)
    refill, raw = entry & 15, entry >> 4 & 63
    taken = refill + raw
    rest = lanes.unsigned_shift(word, refill)
    if lanes.lane_bits(taken > held):
        word, held = _peek(data, position), 32 - (position & 7)
        rest = lanes.unsigned_shift(word, refill)
        if lanes.lane_bits(taken > held):
            upper = _peek(data, position + refill + 16)
            rest = _peek(data, position + refill) & 0xFFFF | upper << 16
            held = taken
    number = (entry >> 10 & 15) << raw | _low_bits(rest, raw)
    state = (entry >> 16) + _low_bits(word, refill)
    return number, (state, position + taken, lanes.unsigned_shift(word, taken), held - taken)
