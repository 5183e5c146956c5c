"""Binary decisions whose log-odds are the sum of three learnt terms.

Terms that add need far less data than one table for every combination of their contexts. A term
is a float32 row: its log-odds of a one in bits, and the evidence that it has seen.
"""

from __future__ import annotations

import numpy as np

from rangestore.plugin import Array, inline, range_coder

_PER_BIT, _MOST_BITS = 64, 13
_MIDDLE = _PER_BIT * _MOST_BITS
_ONE = 1 << 16
_LN_2 = 0.6931
_FIRST_EVIDENCE, _MOST_EVIDENCE = 6, 64
# Products, not powers, so that every CPU makes the same table. The factor is 2**(1 / 64).
_ODDS = np.cumprod([2.0**-_MOST_BITS] + [1.0108892860517005] * (2 * _MIDDLE))
_ZERO_CHANCE = np.rint(_ONE / (1 + _ODDS)).astype(np.int32)

Terms = tuple[int, int, int]


def new_terms(log_odds: Array) -> Array:
    """A model whose terms start from these log-odds."""
    model = np.full((log_odds.size, 2), _FIRST_EVIDENCE, np.float32)
    model[:, 0] = log_odds.ravel()
    return model


@inline
def log_odds(model: Array, terms: Terms) -> float:
    a, b, c = terms
    return model[np.uint64(a), 0] + model[np.uint64(b), 0] + model[np.uint64(c), 0]


@inline
def _learn(model: Array, term: int, error: float, evidence: float) -> None:
    at = np.uint64(term)
    seen = model[at, 1]
    model[at, 0] += error / seen
    model[at, 1] = min(seen + evidence, np.float32(_MOST_EVIDENCE))


@inline
def code_decision(coder: Array, data: Array, model: Array, terms: Terms, bit: int) -> int:
    """Write or read one bit, and move each term by a Newton step."""
    place = log_odds(model, terms) * np.float32(_PER_BIT) + np.float32(_MIDDLE + 0.5)
    chance = _ZERO_CHANCE[np.uint32(min(max(place, np.float32(0)), np.float32(2 * _MIDDLE)))]
    coded = range_coder.code_with_chance(coder, data, np.int64(chance), bit)
    zero = np.float32(chance) * np.float32(1 / _ONE)
    error = zero - np.float32(1 - coded)
    evidence = zero * (np.float32(1) - zero) * np.float32(_LN_2)
    _learn(model, terms[0], error, evidence)
    _learn(model, terms[1], error, evidence)
    _learn(model, terms[2], error, evidence)
    return coded
