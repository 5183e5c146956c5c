"""The tokens of one tANS context, chosen to suit its numbers.

A token stands for an aligned interval of 2**raw numbers; raw bits then pick the number. Wide
tokens save table space where numbers are rare or evenly spread, and narrow ones save raw bits.
"""

from __future__ import annotations

import numpy as np

from rangestore.arrays import Array
from rangestore.kernels.bits import bit_length
from rangestore.kernels.compile import inline

BINS = 128
"""The finest tokens: 0 to 15 singly, then four to an octave, up to 2**32."""

BIN_START = np.array(
    [*range(16), *(top << raw for raw in range(2, 30) for top in range(4, 8)), 1 << 32], np.int64
)
_TOKEN_COST = 9.0


def _tree() -> Array:
    """Each interval that may be a token, halves first: its bins, its raw bits and its halves."""
    bins = {start: index for index, start in enumerate(BIN_START.tolist())}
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


TREE = _tree()


@inline
def bin_of(number: int) -> int:
    raw = bit_length(number) - 3
    return number if number < 16 else 4 * raw + 4 + (number >> raw)


@inline
def choose_tokens(counts: Array, states: int, work: Array, tokens: Array) -> int:
    """Fill `tokens` with first bin, end bin, raw bits and count, by rising start.

    It prunes the tree of intervals for the fewest bits, description included. Tokens that never
    occur are listed too, up to the last that does. Returns how many there are.
    """
    total = 0.0
    for count in counts:
        total += count
    for node in range(len(TREE)):
        first, _, raw, left, right = TREE[node]
        count = counts[first] if left < 0 else work[left, 0] + work[right, 0]
        cost = 3.0
        if count:
            # A rare token still takes a whole state, which all the others pay for.
            share = max(count / total, 1 / states)
            cost = _TOKEN_COST + count * (raw - np.log2(share)) + 1.44 * (share * total - count)
        halves = np.inf if left < 0 else work[left, 1] + work[right, 1]
        work[node, 0], work[node, 1], work[node, 2] = count, min(cost, halves), cost <= halves
    found = used = start = 0
    while start < BINS:
        node = len(TREE) - 1
        while not work[node, 2]:
            left = TREE[node, 3]
            node = left if start < TREE[left, 1] else TREE[node, 4]
        tokens[found, 0], tokens[found, 1] = start, TREE[node, 1]
        tokens[found, 2], tokens[found, 3] = TREE[node, 2], work[node, 0]
        found, start = found + 1, TREE[node, 1]
        if work[node, 0]:
            used = found
    return used


@inline
def share_states(tokens: Array, used: int, states: int, shares: Array) -> None:
    """Divide the states among the tokens in proportion to their counts."""
    total = given = 0
    for token in range(used):
        total += tokens[token, 3]
    for token in range(used):
        count = tokens[token, 3]
        shares[token] = max(1, (2 * count * states + total) // (2 * total)) if count else 0
        given += shares[token]
    while given != states:
        change = 1 if given < states else -1
        best, best_gain = 0, -np.inf
        for token in range(used):
            if shares[token] and shares[token] + change:
                gain = change * tokens[token, 3] / (shares[token] + 0.5 * change)
                if gain > best_gain:
                    best, best_gain = token, gain
        shares[best] += change
        given += change
