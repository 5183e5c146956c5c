"""Quantizing values to integers, within an error bound or at a given step."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from rangestore.arrays import Array
from rangestore.values.lossless import Lattice, on_lattice
from rangestore.values.mapping import Keys, Segment, Steps
from rangestore.values.pixels import INTEGER_LIMIT, Integers, ValidValues, nearest_steps

FINE_TOLERANCE = 5
"""A lossy codec gets integers so much finer than the bound that it may miss by this many."""
_MOST_STRAYS = 0.1


def within_bound(
    source: ValidValues, bound: float, cuts: Sequence[float], lattice: Lattice | None, fine: bool
) -> Integers | None:
    """Integers whose values lie within a bound, or None if that would gain nothing on lossless.

    No pixel crosses a cut. With `fine`, a part of the bound is left to the codec as its tolerance.
    """
    if not len(source.sample):
        return None
    size = max(abs(extreme) for extreme in source.extremes)
    bound = min(bound, max(2.0 * _usual_size(source), 1.0) * 2**20, 1e300)
    if source.dtype.kind != "f":
        whole = min(math.floor(bound), INTEGER_LIMIT // 8)
        if not whole or size >= 2**52:
            return None
        fine = fine and source.extremes[1] - source.extremes[0] < INTEGER_LIMIT
        return quantize(source, 1 if fine else 2 * whole + 1, whole * fine, cuts)
    # A few huge values become exceptions, so that they do not coarsen the arithmetic of the rest.
    if not size < math.inf or _spacing(source, size) > bound / 16:
        size = min(size, 2.0 * _usual_size(source))
    step, tolerance = _exact_step(source, size, bound, fine)
    if lattice is not None:
        exact = lattice.divisor == 1 and math.frexp(lattice.step)[0] == 0.5
        reach = math.floor((bound - (0 if exact else _spacing(source, size))) / lattice.spacing)
        if reach < 1 and lattice.spacing >= step * (2 * tolerance + 1):
            return None
        wider = (2 * reach + 1) * lattice.spacing > step * (2 * tolerance + 1)
        if wider and reach < 1 << 20 and _all_fit(source, lattice):
            spacing = lattice.step if fine else lattice.step * (2 * reach + 1)
            return quantize(source, spacing, reach * fine, cuts, size, lattice.divisor)
    return quantize(source, step, tolerance, cuts, size) if step else None


def _all_fit(source: ValidValues, lattice: Lattice) -> bool:
    """A value off the lattice would be rounded to it first, and could then miss the bound."""
    integers = on_lattice(source, lattice)
    return integers is not None and (integers.strays is None or not integers.strays.any())


def _usual_size(source: ValidValues) -> float:
    trim = len(source.sample) // 100
    return max(abs(float(source.sample[trim])), abs(float(source.sample[-1 - trim])))


def _spacing(source: ValidValues, size: float) -> float:
    """The gap between neighbouring floats of a size."""
    limits = np.finfo(source.dtype)
    exponent = math.frexp(min(size, float(limits.max)))[1] if size else limits.minexp
    return math.ldexp(1.0, max(exponent - 1, limits.minexp) - limits.nmant)


def _exact_step(source: ValidValues, size: float, bound: float, fine: bool) -> tuple[float, int]:
    """A step and tolerance that fill the bound. The step's multiples need no rounding when cast."""
    unit = _spacing(source, size)
    # The division that finds a float64's step is itself rounded.
    units = 2 * bound / unit - (4 if source.dtype.itemsize == 8 else 0)
    if units < 1:
        below = math.ldexp(1.0, math.frexp(2 * bound)[1] - 1)
        return (below if source.dtype.itemsize < 8 else 0.0), 0
    units = min(units, 2.0**1000)
    tolerance = 0
    if fine:
        choices = range(min(FINE_TOLERANCE, int(units - 1) // 2), 2 * FINE_TOLERANCE)
        tolerance = max(choices, key=lambda t: units // (2 * t + 1) * (2 * t + 1) * 0.998**t)
    return units // (2 * tolerance + 1) * unit, tolerance


def quantize(
    source: ValidValues,
    step: float,
    tolerance: int,
    cuts: Sequence[float],
    size: float = math.inf,
    divisor: float = 1.0,
) -> Integers | None:
    """The nearest multiples of `step / divisor`. Values beyond `size` or int32 become strays."""
    spacing = step / divisor
    middle = float(source.sample[len(source.sample) // 2])
    if not abs(middle) / spacing < 2**52:
        return None
    origin = round(middle / spacing) if abs(middle) / spacing > INTEGER_LIMIT // 4 else 0
    reach = INTEGER_LIMIT - (2 * tolerance + 2) * (len(cuts) + 2)
    lowest, highest = max((origin - reach) * spacing, -size), min((origin + reach) * spacing, size)
    values, strays, (least, most) = source.values, None, source.extremes
    if not (lowest <= least and most <= highest and math.isfinite(most - least)):
        outside = ~((values >= np.float64(lowest)) & (values <= np.float64(highest)))
        outside |= np.isinf(values)
        kept = ~outside if source.valid is None else ~outside & source.valid
        values, strays = source.without(outside)
        if strays is not None and strays.sum() > _MOST_STRAYS * kept.sum() + 16:
            finite = np.count_nonzero(strays & np.isfinite(source.values))
            if finite > _MOST_STRAYS * kept.sum() + 16:
                return None
        if not kept.any():
            return None
        least, most = values.min().item(), values.max().item()
    integers = nearest_steps(values, step, divisor, origin)
    inner = sorted({cut for cut in cuts if least < cut <= most})
    whole = source.dtype.kind != "f" and source.dtype != np.uint64 and (step, origin) == (1, 0)
    if whole and not inner:
        return Integers(Keys(source.dtype), integers, strays, tolerance)
    segments = [Segment(0, origin, least, most)]
    if inner:
        segments = _separate(values, integers, inner, origin, tolerance)
    mapping = Steps(source.dtype, float(step), divisor, tuple(segments))
    return Integers(mapping, integers, strays, tolerance)


def _separate(
    values: Array, integers: Array, cuts: list[float], origin: int, tolerance: int
) -> list[Segment]:
    """Move the integers on either side of each cut apart, so that no tolerated error crosses it."""
    sides = np.array(cuts, values.dtype).searchsorted(values, side="right")
    segments: list[Segment] = []
    shifts, shift, free = np.zeros(len(cuts) + 1, np.int32), 0, -math.inf
    for side in np.flatnonzero(np.bincount(sides.ravel())):
        members = sides == side
        own, steps = values[members], integers[members]
        first = int(steps.min()) - tolerance
        shift = shifts[side] = int(max(shift, free - first))
        segments.append(Segment(first + shift, origin - shift, own.min().item(), own.max().item()))
        free = int(steps.max()) + shift + tolerance + 1
    integers += shifts[sides]
    return segments
