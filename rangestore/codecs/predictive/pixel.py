"""What encoder and decoder both work out at a pixel, for `WIDE` tiles at once.

A pixel is predicted from its causal neighbours, and its residual is coded under a context of the
residuals around it, the scheme of LOCO-I (Weinberger, Seroussi and Sapiro, 1996). Here the weights
are fitted, and `extended` means that there are 24 of them.

Work planes are flat, laid out [row][column][lane], with a margin above and at the sides.
"""

from __future__ import annotations

from typing import Any

from rangestore.arrays import Array
from rangestore.codecs.predictive.model import ALL_TAPS, NEAR_TAPS, REACH, TAPS, WEIGHT_BITS
from rangestore.kernels import lanes
from rangestore.kernels.bitmap import TILE
from rangestore.kernels.compile import inline
from rangestore.kernels.lanes import WIDE_LANES as WIDE
from rangestore.kernels.lanes import load_wide

Lanes = Any

ROW = (TILE + 2 * REACH) * WIDE
ORIGIN = REACH * ROW + REACH * WIDE
PLANE = (TILE + REACH) * ROW
# How many elements before a pixel each of its taps lies.
_BACK = TAPS[:, 0] * ROW + TAPS[:, 1] * WIDE
_MAGNITUDE = 0x7FFF_FFFF
HALF = 1 << WEIGHT_BITS - 1
# With 24 taps, so many of the lowest contexts are split in two.
_SPLIT_CONTEXTS = 8
# Floats are predicted between 2**-60 and 2**60, so that no sum is subnormal or infinite.
_LEAST_EXPONENT, _GREATEST_EXPONENT = 67, 187


@inline
def _zeros(like: Lanes) -> Lanes:
    return lanes.float_of_bits(lanes.bits_of_float(like) & 0)


@inline
def predict_integer(
    pixels: Array, at: int, weights: Array, slot: int, extended: bool
) -> tuple[Lanes, Lanes]:
    """The rounded prediction, and the fraction that was cut off after adding a half."""
    west = load_wide(pixels, at - WIDE)
    # The weights sum to one, so taking out the west pixel leaves a sum of differences. That fits in
    # 32 bits even where the products wrap.
    total = HALF - (west << WEIGHT_BITS)
    # The west pixel was decoded last, so it is added last.
    for tap in range(NEAR_TAPS - 1, -1, -1):
        total += load_wide(weights, slot + tap * WIDE) * load_wide(pixels, at - _BACK[tap])
    if extended:
        for tap in range(NEAR_TAPS, ALL_TAPS):
            total += load_wide(weights, slot + tap * WIDE) * load_wide(pixels, at - _BACK[tap])
    return west + (total >> WEIGHT_BITS), total & (1 << WEIGHT_BITS) - 1


@inline
def predict_float(pixels: Array, at: int, weights: Array, slot: int, extended: bool) -> Lanes:
    """The prediction from float pixels, as mirrored bits."""
    west = lanes.float_of_bits(load_wide(pixels, at - WIDE))
    total = _zeros(west)
    for tap in range((ALL_TAPS if extended else NEAR_TAPS) - 1, 0, -1):
        pixel = lanes.float_of_bits(load_wide(pixels, at - _BACK[tap]))
        total += lanes.to_float(load_wide(weights, slot + tap * WIDE)) * (pixel - west)
    return _mirror(lanes.bits_of_float(west + total * (1 / (1 << WEIGHT_BITS))))


@inline
def _mirror(bits: Lanes) -> Lanes:
    """Between float bits and integers that sort as the floats do. It is its own inverse."""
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
    # The first row has only its west neighbours. Either way the weights add up to 10.
    if at < ORIGIN + TILE * WIDE:
        return load_wide(sizes, at - WIDE) * 6.0 + load_wide(sizes, at - 2 * WIDE) * 4.0
    far = load_wide(sizes, at - _BACK[9]) + load_wide(sizes, at - _BACK[8])
    far += load_wide(sizes, at - _BACK[7]) + load_wide(sizes, at - _BACK[6])
    middle = load_wide(sizes, at - _BACK[5]) + load_wide(sizes, at - _BACK[4])
    middle += load_wide(sizes, at - _BACK[3]) + load_wide(sizes, at - _BACK[2])
    near = load_wide(sizes, at - ROW) + load_wide(sizes, at - WIDE)
    return (far * 0.5 + middle) + near * 2.0


@inline
def _distance(first: Lanes, second: Lanes) -> Lanes:
    return lanes.to_float(lanes.maximum(first - second, second - first) & _MAGNITUDE)


@inline
def _slope(pixels: Array, at: int) -> Lanes:
    """How much the pixels to the west and north differ from the one between them."""
    corner = load_wide(pixels, at - ROW - WIDE)
    west, north = load_wide(pixels, at - WIDE), load_wide(pixels, at - ROW)
    return _distance(west, corner) + _distance(north, corner)


@inline
def prediction_and_context(
    pixels: Array,
    sizes: Array,
    at: int,
    weights: Array,
    slot: int,
    low: Lanes,
    high: Lanes,
    extended: bool,
    floats: bool,
) -> tuple[Lanes, Lanes, Lanes]:
    """The prediction within the cell's range, whether to negate its residual, and the context."""
    nearby = nearby_size(sizes, at)
    if floats:
        prediction = predict_float(pixels, at, weights, slot, extended)
        negate = near_half = low & 0
        prediction = lanes.minimum(lanes.maximum(prediction, low), high)
        exponent = lanes.maximum(tame_float(prediction) >> 23 & 255, _LEAST_EXPONENT)
        # Times 2**(151 - exponent): from a float's error to the size of a folded residual, which is
        # twice the error in units of the last place.
        nearby *= lanes.float_of_bits(278 - exponent << 23)
    else:
        prediction, fraction = predict_integer(pixels, at, weights, slot, extended)
        # A prediction that was rounded up is more likely too high than too low.
        prediction, negate = lanes.minimum(lanes.maximum(prediction, low), high), fraction < HALF
        if extended and at >= ORIGIN + ROW:
            nearby += lanes.minimum(_slope(pixels, at), nearby + 4.0) * 0.5
        # 1 where the unrounded prediction lay within a quarter of halfway between two integers.
        near_half = (fraction + HALF // 2 & HALF == 0) & 1
    # A float's leading bits are a logarithm: here, two contexts to an octave.
    bits = lanes.bits_of_float(lanes.minimum(nearby + 1.0, 2.0**36)) - (127 << 23)
    context, split = bits >> 22, _SPLIT_CONTEXTS
    if extended:
        # Where residuals are small, it matters whether a prediction fell between two integers.
        context = lanes.select(context < split, context + context + near_half, context + split)
    return prediction, negate, context


@inline
def fold_residual(value: Lanes, prediction: Lanes, negate: Lanes) -> Lanes:
    """0, -1, 1, -2, ... become 0, 1, 2, 3, ...; or with signs reversed, the likelier first."""
    # A mask is -1 or 0, so (x ^ mask) - mask negates just the lanes where it is set.
    residual = (prediction - value ^ negate) - negate
    return residual << 1 ^ residual >> 31


@inline
def unfold_residual(number: Lanes, prediction: Lanes, negate: Lanes) -> Lanes:
    residual = lanes.unsigned_shift(number, 1) ^ 0 - (number & 1)
    return prediction - ((residual ^ negate) - negate)


@inline
def remember(
    pixels: Array,
    sizes: Array,
    at: int,
    value: Lanes,
    prediction: Lanes,
    number: Lanes,
    skipped: Lanes,
    floats: bool,
) -> None:
    """Leave a pixel and the size of its residual for the pixels that follow."""
    if floats:
        value = tame_float(value)
        error = lanes.float_of_bits(value) - lanes.float_of_bits(tame_float(prediction))
        size = lanes.float_of_bits(lanes.bits_of_float(error) & _MAGNITUDE)
    else:
        size = lanes.to_float(lanes.unsigned_minimum(number, _MAGNITUDE))
    # A void has no residual. It passes on its neighbours' size, lest it look like smooth ground.
    carried = lanes.maximum(load_wide(sizes, at - WIDE), load_wide(sizes, at - ROW))
    lanes.store(pixels, at, value)
    lanes.store(sizes, at, lanes.select(skipped, carried, size))


@inline
def start_row(pixels: Array, sizes: Array, y: int, middle: Lanes, floats: bool) -> None:
    """Fill the margins that a row reads."""
    at = ORIGIN + y * ROW
    west, first = load_wide(pixels, at - ROW), load_wide(sizes, at - ROW)
    if y == 0:
        west, first = tame_float(middle) if floats else middle, _zeros(first)
    lanes.store(pixels, at - WIDE, west)
    lanes.store(pixels, at - ROW - WIDE, west)
    last = load_wide(sizes, at - ROW + (TILE - 1) * WIDE)
    for margin in range(2):
        lanes.store(sizes, at - (margin + 1) * WIDE, first)
        lanes.store(sizes, at - ROW - (margin + 1) * WIDE, first)
        lanes.store(sizes, at - ROW + (TILE + margin) * WIDE, last)
    # The row above the tile is zeros for row 0, and a copy of row 0 for row 1.
    for x in range(-2 * WIDE, (TILE + 2) * WIDE if y < 2 else 0, WIDE):
        above = load_wide(sizes, ORIGIN + x) if y else first
        lanes.store(sizes, ORIGIN - ROW + x, above)
