"""From bounds in physical units to stored values, by one rule: NumPy's for a Python number."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rangestore.arrays import Array, DType
from rangestore.values.keys import key_limits, values_of

Number = int | float
_PROBES = 256


class Interval(NamedTuple):
    """The stored values from `low` to `high`, both included and both values of the dtype."""

    low: Number
    high: Number

    def holds(self, values: Array) -> Array:
        return (values >= self.low) & (values <= self.high)


class Bounds(NamedTuple):
    """A range in physical units. None leaves an end open, and a strict end is left out."""

    low: Number | None = None
    high: Number | None = None
    strict_low: bool = False
    strict_high: bool = False

    def holds(self, physical: Any) -> Any:
        """Compare physical values. NaN is in no range."""
        low = -math.inf if self.low is None else self.low
        high = math.inf if self.high is None else self.high
        with np.errstate(over="ignore"):
            above = physical > low if self.strict_low and self.low is not None else physical >= low
            strict = self.strict_high and self.high is not None
            return above & (physical < high if strict else physical <= high)


def physical(stored: Array, scale: float, offset: float) -> Array:
    """Scaled values are float64. Others keep their dtype."""
    if scale == 1 and offset == 0:
        return stored
    with np.errstate(all="ignore"):
        return stored.astype(np.float64) * scale + offset


def stored_interval(bounds: Bounds, dtype: DType, scale: float, offset: float) -> Interval | None:
    """The stored values within bounds, or None if the dtype has none."""
    first, last = key_limits(dtype)
    ends = [
        (bounds.low, operator.gt if bounds.strict_low else operator.ge, scale >= 0),
        (bounds.high, operator.lt if bounds.strict_high else operator.le, scale < 0),
    ]
    for bound, compare, rising in ends:
        if bound is not None:
            turn = _turning_key(bound, compare, rising, dtype, scale, offset)
            first, last = (max(first, turn), last) if rising else (first, min(last, turn - 1))
    if first > last:
        return None
    return Interval(*values_of(np.array([first, last]), dtype).tolist())


def level_cuts(level: Number, dtype: DType, scale: float, offset: float) -> list[Number]:
    """The stored values at which "below", "at" and "above" a level change over."""
    comparisons = (operator.ge, operator.gt) if scale >= 0 else (operator.le, operator.lt)
    keys = [_turning_key(level, compare, True, dtype, scale, offset) for compare in comparisons]
    inside = [key for key in keys if key <= key_limits(dtype)[1]]
    return values_of(np.array(inside, np.int64), dtype).tolist()


@functools.lru_cache(maxsize=4096, typed=True)
def _turning_key(
    bound: Number, compare: Any, wanted: bool, dtype: DType, scale: float, offset: float
) -> int:
    def reached(keys: Array) -> Array:
        with np.errstate(over="ignore"):
            return compare(physical(values_of(keys, dtype), scale, offset), bound) == wanted

    return first_reached(reached, *key_limits(dtype))


def first_reached(reached: Callable[[Array], Array], first: int, last: int) -> int:
    """The least integer at which a test turns true and stays so, or `last + 1`."""
    while first <= last:
        stride = (last - first) // _PROBES + 1
        count = (last - first) // stride + 1
        missed = count - int(np.count_nonzero(reached(np.arange(count) * stride + first)))
        if not missed:
            break
        last = min(last, first + missed * stride - 1)
        first += (missed - 1) * stride + 1
    return first
