"""What encoder and decoder both work out at a pixel, for `LANES` tiles at once.

Work planes are flat, laid out [row][column][lane], with a margin above and at the sides.
"""

from __future__ import annotations

from typing import Any

from rangestore.arrays import Array
from rangestore.codecs.predictive.layout import ALL_TAPS, NEAR_TAPS, REACH, TAPS, WEIGHT_BITS
from rangestore.kernels import lanes
from rangestore.kernels.bitmap import TILE
from rangestore.kernels.compile import inline
from rangestore.kernels.lanes import WIDE_LANES as LANES
from rangestore.kernels.lanes import load_wide

Lanes = Any

ROW = (TILE + 2 * REACH) * LANES
ORIGIN = REACH * ROW + REACH * LANES
PLANE = (TILE + REACH) * ROW
_BACK = TAPS[:, 0] * ROW + TAPS[:, 1] * LANES
_MAGNITUDE = 0x7FFF_FFFF
_HALF = 1 << WEIGHT_BITS - 1
_SPLIT_CONTEXTS = 8
# Floats are predicted between 2**-60 and 2**60, so that no sum is subnormal or infinite.
_LEAST_EXPONENT, _GREATEST_EXPONENT = 67, 187


@inline
def _zeros(like: Lanes) -> Lanes:
    return lanes.float_of_bits(lanes.bits_of_float(like) & 0)


@inline
def predict_integer(
    pixels: Array, at: int, weights: Array, slot: int, rich: bool
) -> tuple[Lanes, Lanes]:
    """The rounded prediction, and the fraction that was cut off after adding a half."""
    west = load_wide(pixels, at - LANES)
    total = (1 << WEIGHT_BITS - 1) - (west << WEIGHT_BITS)
    for tap in range(NEAR_TAPS - 1, -1, -1):
        total += load_wide(weights, slot + tap * LANES) * load_wide(pixels, at - _BACK[tap])
    if rich:
        for tap in range(NEAR_TAPS, ALL_TAPS):
            total += load_wide(weights, slot + tap * LANES) * load_wide(pixels, at - _BACK[tap])
    return west + (total >> WEIGHT_BITS), total & (1 << WEIGHT_BITS) - 1


@inline
def predict_float(pixels: Array, at: int, weights: Array, slot: int, rich: bool) -> Lanes:
    """The prediction from float pixels, as mirrored bits."""
    west = lanes.float_of_bits(load_wide(pixels, at - LANES))
    total = _zeros(west)
    for tap in range((ALL_TAPS if rich else NEAR_TAPS) - 1, 0, -1):
        pixel = lanes.float_of_bits(load_wide(pixels, at - _BACK[tap]))
        total += lanes.to_float(load_wide(weights, slot + tap * LANES)) * (pixel - west)
    return _mirror(lanes.bits_of_float(west + total * (1 / (1 << WEIGHT_BITS))))


@inline
def _mirror(bits: Lanes) -> Lanes:
    return bits ^ (bits >> 31 & _MAGNITUDE)


@inline
def tame_float(integer: Lanes) -> Lanes:
    """The bits of the float that stands in for a pixel when its neighbours are predicted."""
    bits = _mirror(integer)
    size = lanes.minimum(bits & _MAGNITUDE, _GREATEST_EXPONENT << 23)
    return lanes.select(size < _LEAST_EXPONENT << 23, 0, bits & ~_MAGNITUDE | size)


@inline
def nearby_size(sizes: Array, at: int) -> Lanes:
    """A weighted sum of the sizes of the residuals around a pixel."""
    if at < ORIGIN + TILE * LANES:
        return load_wide(sizes, at - LANES) * 6.0 + load_wide(sizes, at - 2 * LANES) * 4.0
    far = load_wide(sizes, at - _BACK[9]) + load_wide(sizes, at - _BACK[8])
    far += load_wide(sizes, at - _BACK[7]) + load_wide(sizes, at - _BACK[6])
    middle = load_wide(sizes, at - _BACK[5]) + load_wide(sizes, at - _BACK[4])
    middle += load_wide(sizes, at - _BACK[3]) + load_wide(sizes, at - _BACK[2])
    near = load_wide(sizes, at - ROW) + load_wide(sizes, at - LANES)
    return (far * 0.5 + middle) + near * 2.0


@inline
def _distance(first: Lanes, second: Lanes) -> Lanes:
    return lanes.to_float(lanes.maximum(first - second, second - first) & _MAGNITUDE)


@inline
def _slope(pixels: Array, at: int) -> Lanes:
    corner = load_wide(pixels, at - ROW - LANES)
    west, north = load_wide(pixels, at - LANES), load_wide(pixels, at - ROW)
    return _distance(west, corner) + _distance(north, corner)


@inline
def guess_and_context(
    pixels: Array,
    sizes: Array,
    at: int,
    weights: Array,
    slot: int,
    low: Lanes,
    high: Lanes,
    rich: bool,
    floats: bool,
) -> tuple[Lanes, Lanes, Lanes]:
    """The prediction within the cell's range, whether to negate its residual, and the context."""
    nearby = nearby_size(sizes, at)
    if floats:
        guess = predict_float(pixels, at, weights, slot, rich)
        negate = doubtful = low & 0
        guess = lanes.minimum(lanes.maximum(guess, low), high)
        exponent = lanes.maximum(tame_float(guess) >> 23 & 255, _LEAST_EXPONENT)
        nearby *= lanes.float_of_bits(278 - exponent << 23)
    else:
        guess, fraction = predict_integer(pixels, at, weights, slot, rich)
        guess, negate = lanes.minimum(lanes.maximum(guess, low), high), fraction < _HALF
        if rich and at >= ORIGIN + ROW:
            nearby += lanes.minimum(_slope(pixels, at), nearby + 4.0) * 0.5
        doubtful = (fraction + _HALF // 2 & _HALF == 0) & 1
    # A float's leading bits are a logarithm: here, two contexts to an octave.
    bits = lanes.bits_of_float(lanes.minimum(nearby + 1.0, 2.0**36)) - (127 << 23)
    context, split = bits >> 22, _SPLIT_CONTEXTS
    if rich:
        # Where residuals are small, it matters whether a prediction fell between two integers.
        context = lanes.select(context < split, context + context + doubtful, context + split)
    return guess, negate, context


@inline
def fold_residual(value: Lanes, guess: Lanes, negate: Lanes) -> Lanes:
    """0, -1, 1, -2, ... become 0, 1, 2, 3, ...; or with signs reversed, the likelier first."""
    residual = (guess - value ^ negate) - negate
    return residual << 1 ^ residual >> 31


@inline
def unfold_residual(number: Lanes, guess: Lanes, negate: Lanes) -> Lanes:
    residual = lanes.unsigned_shift(number, 1) ^ number << 31 >> 31
    return guess - ((residual ^ negate) - negate)


@inline
def remember(
    pixels: Array,
    sizes: Array,
    at: int,
    value: Lanes,
    guess: Lanes,
    number: Lanes,
    skipped: Lanes,
    floats: bool,
) -> None:
    """Leave a pixel and the size of its residual for the pixels that follow."""
    if floats:
        value = tame_float(value)
        error = lanes.float_of_bits(value) - lanes.float_of_bits(tame_float(guess))
        size = lanes.float_of_bits(lanes.bits_of_float(error) & _MAGNITUDE)
    else:
        size = lanes.to_float(lanes.unsigned_minimum(number, _MAGNITUDE))
    carried = lanes.maximum(load_wide(sizes, at - LANES), load_wide(sizes, at - ROW))
    lanes.store(pixels, at, value)
    lanes.store(sizes, at, lanes.select(skipped, carried, size))


@inline
def start_row(pixels: Array, sizes: Array, y: int, middle: Lanes, floats: bool) -> None:
    """Fill the margins that a row reads."""
    at = ORIGIN + y * ROW
    west, first = load_wide(pixels, at - ROW), load_wide(sizes, at - ROW)
    if y == 0:
        west, first = tame_float(middle) if floats else middle, _zeros(first)
    lanes.store(pixels, at - LANES, west)
    lanes.store(pixels, at - ROW - LANES, west)
    last = load_wide(sizes, at - ROW + (TILE - 1) * LANES)
    for margin in range(2):
        lanes.store(sizes, at - (margin + 1) * LANES, first)
        lanes.store(sizes, at - ROW - (margin + 1) * LANES, first)
        lanes.store(sizes, at - ROW + (TILE + margin) * LANES, last)
    for x in range(-2 * LANES, (TILE + 2) * LANES if y < 2 else 0, LANES):
        above = load_wide(sizes, ORIGIN + x) if y else first
        lanes.store(sizes, ORIGIN - ROW + x, above)
