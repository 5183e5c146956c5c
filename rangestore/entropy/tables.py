"""tANS tables: fitted to counts, stored, and built again by the decoder.

The coder is the tabled form of Duda, "Asymmetric numeral systems" (arXiv:1311.2540). Each token
owns as many of a table's states as its frequency. The encoder's rules follow Collet, "FSE encoding:
Mapping sub-ranges in a memory efficient way" (2014).

Each context chooses its own tokens. A token stands for an aligned interval of 2**raw numbers, and
raw bits then pick the number. Wide tokens save table space where numbers are rare or evenly
spread, and narrow ones save raw bits.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rangestore.arrays import Array
from rangestore.entropy.golomb import read_golomb, write_golomb
from rangestore.errors import DamageError
from rangestore.kernels.bits import SLACK, bit_length, fold, int64, unfold
from rangestore.kernels.compile import brief_kernel, inline, kernel

BINS = 128
"""The finest tokens: 0 to 15 singly, then four to an octave, up to 2**32."""

_BIN_START = np.array(
    [*range(16), *(top << raw for raw in range(2, 30) for top in range(4, 8)), 1 << 32], np.int64
)
# About how many bits a token takes to describe. One that never occurs takes about 3.
_TOKEN_COST = 9.0


def _tree() -> Array:
    """Each interval that may be a token, halves first: its bins, its raw bits and its halves."""
    bins = {start: index for index, start in enumerate(_BIN_START.tolist())}
    nodes: list[tuple[int, int, int, int, int]] = []

    def add(start: int, raw: int) -> int:
        first, end = bins[start], bins[start + (1 << raw)]
        halves = (-1, -1)
        if end - first > 1:
            halves = add(start, raw - 1), add(start + (1 << raw - 1), raw - 1)
        nodes.append((first, end, raw, *halves))
        return len(nodes) - 1

    add(0, 32)
    return np.array(nodes, np.int64)


_TREE = _tree()


@inline
def bin_of(number: int) -> int:
    """From 16 up, a bin is given by the number's length and its three leading bits."""
    raw = bit_length(number) - 3
    return number if number < 16 else 4 * raw + 4 + (number >> raw)


@inline
def _choose_tokens(counts: Array, states: int, work: Array, tokens: Array) -> int:
    """Fill `tokens` with first bin, end bin, raw bits and count, by rising start.

    It prunes the tree of intervals for the fewest bits, description included. Tokens that never
    occur are listed too, up to the last that does. Returns how many there are.
    """
    total, last = 0.0, 0
    for at, count in enumerate(counts):
        total, last = total + count, at if count else last
    # Halves come before their parent, so one pass finds the best pruning. A row of `work` is a
    # node's count, its least cost in bits, and whether it stays one token.
    for node in range(len(_TREE)):
        first, _, raw, left, right = _TREE[node]
        count = counts[first] if left < 0 else work[left, 0] + work[right, 0]
        cost = 3.0 if first < last else 0.0  # None is listed after the last that occurs.
        if count:
            # A rare token still takes a whole state, which all the others pay for.
            chance = max(count / total, 1 / states)
            crowding = 1.44 * (chance * total - count)  # 1.44 is 1 / ln 2.
            cost = _TOKEN_COST + count * (raw - np.log2(chance)) + crowding
        halves = np.inf if left < 0 else work[left, 1] + work[right, 1]
        work[node, 0], work[node, 1], work[node, 2] = count, min(cost, halves), cost <= halves
    # Walk down from the root to the token that covers each next bin.
    found = used = start = 0
    while start < BINS:
        node = len(_TREE) - 1
        while not work[node, 2]:
            left = _TREE[node, 3]
            node = left if start < _TREE[left, 1] else _TREE[node, 4]
        tokens[found, 0], tokens[found, 1] = start, _TREE[node, 1]
        tokens[found, 2], tokens[found, 3] = _TREE[node, 2], work[node, 0]
        found, start = found + 1, _TREE[node, 1]
        if work[node, 0]:
            used = found
    return used


@inline
def _normalize_counts(tokens: Array, used: int, states: int, frequencies: Array) -> None:
    """Scale the counts to frequencies that add up to `states`, at least 1 for any that occurs."""
    total = given = 0
    for token in range(used):
        total += tokens[token, 3]
    for token in range(used):
        count = tokens[token, 3]
        frequencies[token] = max(1, (2 * count * states + total) // (2 * total)) if count else 0
        given += frequencies[token]
    # Rounding leaves the sum a little off. Each unit goes to, or comes from, the token where that
    # is cheapest: the slope of count * log(frequency) is count / frequency.
    while given != states:
        change = 1 if given < states else -1
        best, best_gain = 0, -np.inf
        for token in range(used):
            if frequencies[token] and frequencies[token] + change:
                gain = change * tokens[token, 3] / (frequencies[token] + 0.5 * change)
                if gain > best_gain:
                    best, best_gain = token, gain
        frequencies[best] += change
        given += change


# At most 12, so that a refill fits in 4 bits of an entry and a state in its upper half.
MIN_STATE_BITS, MAX_STATE_BITS = 7, 12
# A context is a uint8, and 255 is kept for `tans.SKIP`.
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


def estimate_bits(counts: Array) -> float:
    """About what the numbers of `counts[context, bin]` take, their tables aside."""
    chances = np.maximum(counts, 1) / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    return float((counts * np.log2(np.diff(_BIN_START) / chances)).sum())


def fit_tables(counts: Array, state_bits: int = 10) -> EncodeTables:
    """Tables for `counts[context, bin]`, with 2**state_bits states in each context."""
    contexts = len(counts)
    if not (MIN_STATE_BITS <= state_bits <= MAX_STATE_BITS and 0 < contexts <= MAX_CONTEXTS):
        raise ValueError(f"Cannot make {contexts} tables of {state_bits} bits.")
    rules = np.zeros((contexts, BINS), np.int64)
    data = np.zeros(contexts * BINS * 8 + SLACK, np.uint8)
    work, tokens = np.empty((len(_TREE), 3)), np.empty((BINS, 4), np.int64)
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


def read_table_stack(data: Array, starts: Array, ends: Array) -> tuple[Array, Array, Array, Array]:
    """As `read_tables` for many sections of a padded buffer.

    Gives all the entries end to end, and each section's first entry, state bits and contexts.
    """
    state_bits, contexts = data[[starts, starts + 1]].astype(np.int64)
    if not ((state_bits >= MIN_STATE_BITS) & (state_bits <= MAX_STATE_BITS) & (contexts > 0)).all():
        raise DamageError("its entropy tables have an impossible size")
    firsts = np.append(0, contexts << state_bits).cumsum()
    entries, places = np.zeros(firsts[-1], np.int32), 8 * (starts + 2)
    _build_stack(data, places, state_bits, firsts, entries, _scratch(MAX_STATE_BITS))
    if ((places < 0) | (places > 8 * ends)).any():
        raise DamageError("its entropy tables are malformed")
    return entries, firsts[:-1], state_bits, contexts


def _scratch(state_bits: int) -> Array:
    return np.empty((3, (1 << state_bits) + 1), np.int32)


@inline
def _frequency_order(previous: int) -> int:
    """The Golomb order for a frequency, which is likely to be about as large as the one before."""
    return max(bit_length(previous) - 1, 0)


@kernel
def _describe(
    counts: Array,
    state_bits: int,
    work: Array,
    tokens: Array,
    frequencies: Array,
    rules: Array,
    data: Array,
) -> int:
    """Choose each context's tokens, write them to `data`, and fill in the encoder's `rules`."""
    position = zero = int64(0)
    for context in range(len(counts)):
        used = _choose_tokens(counts[context], 1 << state_bits, work, tokens)
        position = write_golomb(data, position, int64(used > 0), zero)
        if used:
            _normalize_counts(tokens, used, 1 << state_bits, frequencies)
        raw_before, previous, place = 0, 1 << (state_bits - 2), 0
        for token in range(used):
            first, end, raw, _ = tokens[token]
            position = write_golomb(data, position, fold(raw_before - raw), zero)
            position = write_golomb(data, position, frequencies[token], _frequency_order(previous))
            # An encoder's state lies in [size, 2 * size), and must shed bits until it lies in
            # [frequency, 2 * frequency). That takes `most` bits, or one fewer below the threshold
            # frequency << most. Adding the pivot and shifting by 16 tells which without a branch
            # (Collet's deltaNbBits; `offset` is his deltaFindState).
            most = state_bits + 1 - bit_length(frequencies[token])
            pivot = (most << 16) - (frequencies[token] << most) & 0xFFFFFF
            offset = (context << state_bits) + place - frequencies[token]
            for at in range(first, end):
                rules[context, at] = raw | pivot << 8 | offset << 32
            raw_before, previous = raw, frequencies[token]
            place += previous
    return position


@brief_kernel
def _build(
    data: Array, position: int, state_bits: int, entries: Array, states: Array, scratch: Array
) -> int:
    """Fill `entries`, and `states` unless it is empty. Gives the end position, or -1."""
    size, zero = 1 << state_bits, int64(0)
    listed, keys, buckets = scratch[0], scratch[1], scratch[2]
    for context in range(len(entries) >> state_bits):
        used, position = read_golomb(data, position, zero)
        if not used:
            continue
        for slot in range(size + 1):
            buckets[slot] = 0
        raw, frequency, place, start = zero, size >> 2, 0, 0
        while place < size:
            change, position = read_golomb(data, position, zero)
            frequency, position = read_golomb(data, position, _frequency_order(frequency))
            raw -= unfold(change)
            if not (0 <= raw <= 32 and 0 <= frequency <= size - place and start < _BIN_START[-1]):
                return -1
            # An entry has 4 bits for the top of a token's first number, and the rest must be zero.
            if start >> raw > 15 or start >> raw << raw != start:
                return -1
            # Spreading a token's states evenly codes closer to the entropy than a fixed stride.
            # Occurrence i aims at state (i + 1/2) * size / frequency, in 16-bit fixed point.
            stride = (size << 16) // max(frequency, 1)
            for occurrence in range(frequency):
                # Decoding leaves frequency + i, which `refill` bits bring back to [size, 2 * size).
                # A decoder counts its states from 0, so `size` is taken off.
                refill = state_bits + 1 - bit_length(frequency + occurrence)
                at, key = np.uint64(place + occurrence), (2 * occurrence + 1) * stride >> 17
                base = ((frequency + occurrence) << refill) - size
                listed[at] = refill | raw << 4 | start >> raw << 10 | base << 16
                keys[at] = key
                buckets[np.uint64(key + 1)] += 1
            place, start = place + frequency, start + (1 << raw)
        # A stable counting sort by key gives each occurrence its state.
        first = taken = context << state_bits
        for slot in range(size):
            taken += buckets[slot]
            buckets[slot] = taken
        for place in range(size):
            bucket = np.uint64(keys[place])
            slot = buckets[bucket]
            buckets[bucket] = slot + 1
            entries[np.uint64(slot)] = listed[place]
            if len(states):
                states[first + place] = slot - first + size
    return position


@kernel
def _build_stack(
    data: Array, places: Array, state_bits: Array, firsts: Array, entries: Array, scratch: Array
) -> None:
    for at in range(len(places)):
        own = entries[firsts[at] : firsts[at + 1]]
        places[at] = _build(data, places[at], state_bits[at], own, own[:0], scratch)
