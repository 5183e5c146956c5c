"""tANS streams of unsigned 32-bit numbers, each under a context that its codec works out.

A stream is its first state, then for each number the bits that refill the state and its raw bits.
"""

from __future__ import annotations

import numpy as np

from rangestore.arrays import Array
from rangestore.entropy.alphabet import BINS, bin_of
from rangestore.entropy.tables import MAX_CONTEXTS, EncodeTables, fit_tables
from rangestore.kernels.bits import SLACK, int64, peek_bits, read_bits, store_word
from rangestore.kernels.compile import inline, kernel
from rangestore.kernels.scratch import thread_scratch

SKIP = MAX_CONTEXTS
"""The context of a number that is left out of the stream."""


def encode_streams(
    numbers: Array, contexts: Array, starts: Array, context_count: int, state_bits: int = 10
) -> tuple[bytes, bytes, Array]:
    """Code `numbers[starts[i]:starts[i + 1]]` as stream i, all with one set of tables.

    `numbers` is uint32 and `contexts` is uint8, both flat. Gives the tables' description, the
    streams end to end, and each stream's length in bytes. A stream with no numbers has no bytes.
    """
    counts = np.zeros((SKIP + 1, BINS), np.int64)
    count_numbers(numbers, contexts, counts)
    if counts[context_count:SKIP].any():
        raise ValueError(f"A context is not below {context_count}.")
    tables = fit_tables(counts[:context_count], state_bits)
    return tables.description, *write_streams(tables, numbers, contexts, starts)


def write_streams(
    tables: EncodeTables, numbers: Array, contexts: Array, starts: Array, first_context: int = 0
) -> tuple[bytes, Array]:
    """Table 0 serves contexts up to `first_context`, and the last table those from its own up."""
    starts = np.ascontiguousarray(starts, np.int64)
    lengths = np.diff(starts)
    room = 6 * len(numbers) + 2 * len(lengths) + 2 * SLACK
    data = thread_scratch("streams", room // 4 + 1).view(np.uint8)
    draft = np.zeros(6 * lengths.max(initial=0) + 4 * SLACK, np.uint8)
    rules, states, state_bits, _ = tables
    table_of = (np.arange(SKIP + 1) - first_context).clip(0, len(rules) - 1) * BINS
    coding = table_of, rules.ravel(), states, state_bits
    end = _write(numbers, contexts, starts, coding, draft, data, lengths)
    return data[:end].tobytes(), lengths


@kernel
def count_numbers(numbers: Array, contexts: Array, counts: Array) -> None:
    for at in range(len(numbers)):
        counts[contexts[at], np.uint64(bin_of(int64(numbers[at])))] += 1


@kernel
def _write(
    numbers: Array,
    contexts: Array,
    starts: Array,
    coding: tuple[Array, Array, Array, int],
    draft: Array,
    data: Array,
    lengths: Array,
) -> int:
    """Each stream is drafted from its end, as tANS demands, and then moved onto a byte's edge."""
    (table_of, rules, states, state_bits), end, last = coding, 0, len(draft) - 2 * SLACK
    for stream in range(len(lengths)):
        state, front, pending, held, used = 1 << state_bits, last, 0, 0, False
        for at in range(starts[stream + 1] - 1, starts[stream] - 1, -1):
            context, number = contexts[np.uint64(at)], int64(numbers[np.uint64(at)])
            if context == SKIP:
                continue
            rule = rules[np.uint64(table_of[context] + bin_of(number))]
            raw, refill = rule & 63, (state + (rule >> 8 & 0xFFFFFF)) >> 16 & 63
            pending = (pending << raw | number & ((1 << raw) - 1)) << refill
            pending, held = pending | state & ((1 << refill) - 1), held + raw + refill
            state, used = states[np.uint64((rule >> 32) + (state >> refill))], True
            store_word(draft, front - 8, pending << (-held & 63))
            front, held = front - (held >> 3), held & 7
        pending, held = pending << state_bits | state - (1 << state_bits), held + state_bits
        store_word(draft, front - 8, pending << (64 - held))
        length = (8 * (last - front) + held + 7) >> 3 if used else 0
        for at in range(0, length, 7):
            store_word(data, end + at, peek_bits(draft, 8 * (front + at) - held))
        lengths[stream], end = length, end + length
    return end


@inline
def start_stream(data: Array, byte: int, state_bits: int) -> tuple[int, int]:
    """The state and bit position with which to read the stream at a byte of a padded buffer."""
    return read_bits(data, 8 * byte, state_bits)


@inline
def read_number(
    data: Array, entries: Array, state_bits: int, context: int, state: int, position: int
) -> tuple[int, int, int]:
    """The next number, state and position. The context must be one that the tables have."""
    entry = int64(entries[np.uint64((context << state_bits) + state)])
    word, refill, raw = peek_bits(data, position), entry & 15, entry >> 4 & 63
    number = (entry >> 10 & 15) << raw | word >> refill & ((1 << raw) - 1)
    return number, (entry >> 16) + (word & ((1 << refill) - 1)), position + refill + raw
