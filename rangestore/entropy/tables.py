"""tANS tables: fitted to counts, stored, and built again by the decoder."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rangestore.arrays import Array
from rangestore.entropy.alphabet import BIN_START, BINS, TREE, choose_tokens, share_states
from rangestore.entropy.golomb import read_golomb, write_golomb
from rangestore.errors import DamageError
from rangestore.kernels.bits import SLACK, bit_length, fold, int64, unfold
from rangestore.kernels.compile import brief_kernel, inline, kernel

MIN_STATE_BITS, MAX_STATE_BITS = 7, 12
MAX_CONTEXTS = 255


class DecodeTables(NamedTuple):
    entries: Array
    """At `context << state_bits | state`: refill | raw << 4 | top << 10 | next state << 16."""
    state_bits: int
    contexts: int


class EncodeTables(NamedTuple):
    rules: Array
    """At [context, bin]: raw | pivot << 8 | offset << 32. A state sheds `(state + pivot) >> 16`
    bits, and what is left of it, plus the offset, is its successor's place in `states`."""
    states: Array
    state_bits: int
    description: bytes
    """What `read_tables` needs."""


def fit_tables(counts: Array, state_bits: int = 10) -> EncodeTables:
    """Tables for `counts[context, bin]`, with 2**state_bits states in each context."""
    contexts = len(counts)
    if not (MIN_STATE_BITS <= state_bits <= MAX_STATE_BITS and 0 < contexts <= MAX_CONTEXTS):
        raise ValueError(f"Cannot make {contexts} tables of {state_bits} bits.")
    rules = np.zeros((contexts, BINS), np.int64)
    data = np.zeros(contexts * BINS * 8 + SLACK, np.uint8)
    work, tokens = np.empty((len(TREE), 3)), np.empty((BINS, 4), np.int64)
    counts = np.ascontiguousarray(counts, np.int64)
    end = _describe(counts, state_bits, work, tokens, np.empty(BINS, np.int64), rules, data)
    description = bytes([state_bits, contexts]) + data[: (end + 7) >> 3].tobytes()
    states = np.zeros(contexts << state_bits, np.int32)
    _build(data, 0, state_bits, np.empty_like(states), states, _scratch(state_bits))
    return EncodeTables(rules, states, state_bits, description)


def read_tables(data: Array, start: int, contexts: int | None = None) -> tuple[DecodeTables, int]:
    """The tables described at byte `start` of a padded buffer, and the byte after them.

    `contexts` is how many the caller's kernel will use, if that is fixed.
    """
    state_bits, found = data[start : start + 2].tolist() if start + 2 <= len(data) else (0, 0)
    if not MIN_STATE_BITS <= state_bits <= MAX_STATE_BITS or not found:
        raise DamageError("its entropy tables have an impossible size")
    if contexts not in (None, found):
        raise DamageError(f"it has {found} entropy tables where its codec needs {contexts}")
    entries = np.zeros(found << state_bits, np.int32)
    end = _build(data, 8 * (start + 2), state_bits, entries, entries[:0], _scratch(state_bits))
    if not 0 <= end <= 8 * (len(data) - SLACK):
        raise DamageError("its entropy tables are malformed")
    return DecodeTables(entries, state_bits, found), (end + 7) >> 3


def are_short(tables: DecodeTables) -> bool:
    """Whether no token has over 13 raw bits, so that with its refill it takes at most 25."""
    return int((tables.entries & 63 << 4).max()) <= 13 << 4


def _scratch(state_bits: int) -> Array:
    return np.empty((3, (1 << state_bits) + 1), np.int32)


@inline
def _share_order(previous: int) -> int:
    return max(bit_length(previous) - 1, 0)


@kernel
def _describe(
    counts: Array,
    state_bits: int,
    work: Array,
    tokens: Array,
    shares: Array,
    rules: Array,
    data: Array,
) -> int:
    position = zero = int64(0)
    for context in range(len(counts)):
        used = choose_tokens(counts[context], 1 << state_bits, work, tokens)
        position = write_golomb(data, position, int64(used > 0), zero)
        if used:
            share_states(tokens, used, 1 << state_bits, shares)
        raw_before, share_before, place = 0, 1 << (state_bits - 2), 0
        for token in range(used):
            first, end, raw, _ = tokens[token]
            position = write_golomb(data, position, fold(raw_before - raw), zero)
            position = write_golomb(data, position, shares[token], _share_order(share_before))
            most = state_bits + 1 - bit_length(shares[token])
            pivot = (most << 16) - (shares[token] << most) & 0xFFFFFF
            offset = (context << state_bits) + place - shares[token]
            for at in range(first, end):
                rules[context, at] = raw | pivot << 8 | offset << 32
            raw_before, share_before, place = raw, shares[token], place + shares[token]
    return position


@brief_kernel
def _build(
    data: Array, position: int, state_bits: int, entries: Array, states: Array, scratch: Array
) -> int:
    """Fill `entries`, and `states` unless it is empty. Gives the end position, or -1."""
    size, zero = 1 << state_bits, int64(0)
    listed, keys, starts = scratch[0], scratch[1], scratch[2]
    for context in range(len(entries) >> state_bits):
        used, position = read_golomb(data, position, zero)
        if not used:
            continue
        for slot in range(size + 1):
            starts[slot] = 0
        raw, share, place, number = zero, size >> 2, 0, 0
        while place < size:
            change, position = read_golomb(data, position, zero)
            share, position = read_golomb(data, position, _share_order(share))
            raw -= unfold(change)
            if not (0 <= raw <= 32 and 0 <= share <= size - place and number < BIN_START[-1]):
                return -1
            if number >> raw > 15 or number >> raw << raw != number:
                return -1
            # A token's states are spread evenly, which codes closer to the entropy than a stride.
            stride = (size << 16) // max(share, 1)
            for turn in range(share):
                refill = state_bits + 1 - bit_length(share + turn)
                at, key = np.uint64(place + turn), (2 * turn + 1) * stride >> 17
                following = ((share + turn) << refill) - size
                listed[at] = refill | raw << 4 | number >> raw << 10 | following << 16
                keys[at] = key
                starts[np.uint64(key + 1)] += 1
            place, number = place + share, number + (1 << raw)
        first = taken = context << state_bits
        for slot in range(size):
            taken += starts[slot]
            starts[slot] = taken
        for place in range(size):
            bucket = np.uint64(keys[place])
            slot = starts[bucket]
            starts[bucket] = slot + 1
            entries[np.uint64(slot)] = listed[place]
            if len(states):
                states[first + place] = slot - first + size
    return position
