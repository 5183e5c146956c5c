"""Reading `LANES` tANS streams at once, one in each SIMD lane.

A reader is four lanes: the state, the position after the held bits, those bits, and their count.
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
def next_bit(reader: Reader) -> Lanes:
    """The position of the first bit that has not been taken."""
    return reader[1] - reader[3]


@inline
def reload_lanes(data: Array, reader: Reader) -> Reader:
    """Top up the held bits. It is optional: on a schedule, it saves mispredicted branches."""
    position = next_bit(reader)
    return reader[0], (position | 7) + 25, _peek(data, position), 32 - (position & 7)


@inline
def read_lanes(
    data: Array, entries: Array, table: Lanes, active: Lanes, reader: Reader
) -> tuple[Lanes, Reader]:
    """The next number of each active lane, and 0 in the others.

    `table` is `context << state_bits`, of a context that the tables have, in every lane.
    """
    state, end, word, held = reader
    entry = lanes.select(active, lanes.gather(entries, table + state), state << 16)
    refill, raw = entry & 15, entry >> 4 & 63
    taken = refill + raw
    rest = lanes.unsigned_shift(word, refill)
    if lanes.lane_bits(taken > held):
        _, end, word, held = reload_lanes(data, reader)
        rest = lanes.unsigned_shift(word, refill)
        if lanes.lane_bits(taken > held):
            position = end - held + refill
            rest = _peek(data, position) & 0xFFFF | _peek(data, position + 16) << 16
            end, held = position + raw, taken
    number = (entry >> 10 & 15) << raw | _low_bits(rest, raw)
    state = (entry >> 16) + _low_bits(word, refill)
    return number, (state, end, lanes.unsigned_shift(word, taken), held - taken)


@inline
def read_short_lanes(data: Array, entry: Lanes, reader: Reader) -> tuple[Lanes, Reader]:
    """As `read_lanes`, given each lane's entry of tables that `are_short`."""
    refill, raw = entry & 15, entry >> 4 & 15
    taken = refill + raw
    if lanes.lane_bits(taken > reader[3]):
        reader = reload_lanes(data, reader)
    _, end, word, held = reader
    rest = lanes.unsigned_shift(word, refill)
    number = (entry >> 10 & 15) << raw | _low_bits(rest, raw)
    state = (entry >> 16) + _low_bits(word, refill)
    return number, (state, end, lanes.unsigned_shift(rest, raw), held - taken)
