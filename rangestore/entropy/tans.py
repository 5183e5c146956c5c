"""tANS streams of unsigned 32-bit numbers, each under a context that its codec works out.

A stream is its first state, then for each number the bits that refill the state and its raw bits.
"""

from __future__ import annotations

import numpy as np

from rangestore.arrays import Array
from rangestore.entropy.alphabet import BINS, bin_of
from rangestore.entropy.tables import MAX_CONTEXTS, EncodeTables, fit_tables
from rangestore.kernels.bits import SLACK, bit_length, peek_bits, read_bits, store_word
from rangestore.kernels.compile import inline, kernel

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
    data = np.empty(6 * len(numbers) + 2 * len(lengths) + SLACK, np.uint8)
    codes = np.empty(lengths.max(initial=0), np.int64)
    rules, states, state_bits, _ = tables
    table_of = np.clip(np.arange(SKIP) - first_context, 0, len(rules) - 1)
    coding = table_of, rules, states, state_bits
    end = _write(numbers, contexts, starts, coding, codes, data, lengths)
    return data[:end].tobytes(), lengths


@kernel
def count_numbers(numbers: Array, contexts: Array, counts: Array) -> None:
    for at in range(len(numbers)):
        counts[contexts[at], np.uint64(bin_of(np.int64(numbers[at])))] += 1


@kernel
def _write(
    numbers: Array,
    contexts: Array,
    starts: Array,
    coding: tuple[Array, Array, Array, int],
    codes: Array,
    data: Array,
    lengths: Array,
) -> int:
    (table_of, rules, states, state_bits), end = coding, 0
    for stream in range(len(lengths)):
        state, count = 1 << state_bits, 0
        for at in range(starts[stream + 1] - 1, starts[stream] - 1, -1):
            context, number = np.int64(contexts[np.uint64(at)]), np.int64(numbers[np.uint64(at)])
            if context == SKIP:
                continue
            table = table_of[np.uint64(context)]
            rule = np.int64(rules[np.uint64(table), np.uint64(bin_of(number))])
            raw, share, place = rule & 63, rule >> 6 & 0x1FFF, rule >> 19
            refill = state_bits + 1 - bit_length(share)
            refill -= state < share << refill
            bits = state & ((1 << refill) - 1) | (number & ((1 << raw) - 1)) << refill
            codes[np.uint64(count)] = bits << 6 | (refill + raw)
            state = states[np.uint64((table << state_bits) + place + (state >> refill) - share)]
            count += 1
        first = end
        pending, held = state - (1 << state_bits), state_bits if count else 0
        for at in range(count - 1, -1, -1):
            code = codes[np.uint64(at)]
            pending, held = pending | code >> 6 << held, held + (code & 63)
            store_word(data, end, pending)
            end, pending, held = end + (held >> 3), pending >> (held & 56), held & 7
        store_word(data, end, pending)
        end += held > 0
        lengths[stream] = end - first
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
    entry = np.int64(entries[np.uint64((context << state_bits) + state)])
    word, refill, raw = peek_bits(data, position), entry & 15, entry >> 4 & 63
    number = (entry >> 10 & 15) << raw | word >> refill & ((1 << raw) - 1)
    return number, (entry >> 16) + (word & ((1 << refill) - 1)), position + refill + raw
