"""Optimized Huffman codes of at most 16 bits, as baseline JPEG has them."""

from __future__ import annotations

import heapq

import numpy as np

from rangestore.plugin import Array, DamageError, pack_numbers, unpack_numbers

LONGEST = 16


def code_lengths(counts: Array) -> Array:
    """The length of each symbol's code, and 0 for a symbol that never occurs."""
    while True:
        lengths = np.zeros(len(counts), np.int64)
        trees = [(count, [symbol]) for symbol, count in enumerate(counts.tolist()) if count]
        if len(trees) == 1:
            lengths[trees[0][1]] = 1
        heapq.heapify(trees)
        while len(trees) > 1:
            (count, symbols), (other, others) = heapq.heappop(trees), heapq.heappop(trees)
            lengths[symbols + others] += 1
            heapq.heappush(trees, (count + other, symbols + others))
        if lengths.max() <= LONGEST:
            return lengths
        counts = (counts + 1) // 2  # Rare symbols gain on the others, so the tree gets shallower.


def canonical_codes(lengths: Array) -> Array:
    """Codes in order of length and symbol, mirrored because streams fill bytes from the bottom."""
    codes, code = np.zeros(len(lengths), np.int64), 0
    for length, symbol in sorted((n, symbol) for symbol, n in enumerate(lengths.tolist()) if n):
        codes[symbol] = int(f"{code:0{LONGEST}b}"[::-1], 2)
        code += 1 << LONGEST - length
    return codes


def decoding_table(lengths: Array) -> Array:
    """By the next 16 bits: `symbol << 5 | length`, or 0 where no code starts so."""
    table, codes = np.zeros(1 << LONGEST, np.uint16), canonical_codes(lengths)
    for length in range(1, LONGEST + 1):
        half = 1 << length - 1
        table[half : 2 * half] = table[:half]
        symbols = np.flatnonzero(lengths == length)
        table[codes[symbols]] = symbols << 5 | length
    return table


def write_lengths(lengths: Array) -> bytes:
    used = np.trim_zeros(lengths, "b")
    return pack_numbers([len(used)]) + pack_numbers(np.diff(used, prepend=0))


def read_lengths(data: Array, at: int, symbols: int) -> tuple[Array, int]:
    (count,), at = unpack_numbers(data, at, 1)
    changes, at = unpack_numbers(data, at, int(count))
    lengths = changes.cumsum()
    if (
        count > symbols
        or ((lengths < 0) | (lengths > LONGEST)).any()
        or (1 << LONGEST >> lengths[lengths > 0]).sum() > 1 << LONGEST
    ):
        raise DamageError("its Huffman codes are malformed")
    return lengths, at
