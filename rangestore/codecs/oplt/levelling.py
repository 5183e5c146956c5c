"""The nonlinear half of the transform: giving a block that has only a shape its level."""

from __future__ import annotations

import numpy as np

from rangestore.arrays import Array
from rangestore.codecs.oplt.dc_terms import NO_PIXEL
from rangestore.kernels import lanes
from rangestore.kernels.bitmap import TILE
from rangestore.kernels.compile import inline, kernel
from rangestore.kernels.lanes import LANES

_LOWEST, _HIGHEST = -(1 << 31), (1 << 31) - 1
_COLUMNS = np.arange(LANES, dtype=np.int32)


@inline
def _narrow(value: int) -> int:
    return min(max(value, _LOWEST), _HIGHEST)


@kernel
def anchor_blocks(
    tiles: Array,
    present: Array,
    ranges: tuple[int, Array, Array],
    terms: Array,
    is_maximum: Array,
    left_right: bool,
    turns: Array,
    turn_width: int,
    scratch: Array,
    out: Array,
) -> None:
    """Equation 8, in place: correct each block, then move it until its extreme is its DC term."""
    size, minimum, maximum = ranges
    width, columns = 2 * size, lanes.load(_COLUMNS, 0)
    odd = columns & 1
    for index in range(len(out)):
        top, word = tiles[index] // present.shape[1] * TILE, tiles[index] % present.shape[1]
        for row in range(top // size, min((top + TILE) // size, len(minimum))):
            for col in range(word * TILE // width, min((word + 1) * TILE // width, terms.shape[2])):
                left = col * width - word * TILE
                corner = (index * TILE + row * size - top) * TILE + left
                # The minimum is the complement of the maximum of the complements.
                flips = np.int64(is_maximum[0, row, col]) - 1, np.int64(is_maximum[1, row, col]) - 1
                flip, best = lanes.select(odd, flips[1], flips[0]), lanes.splat(_LOWEST)
                for y in range(size):
                    for x in range(0, width, LANES):
                        at = corner + y * TILE + x
                        pixels = lanes.load(out, at)
                        if turn_width:
                            pixels += lanes.load(turns, at) * turn_width
                            lanes.store(out, at, pixels)
                        valid = (
                            lanes.splat(present[row * size + y, word] >> left + x) & 1 << columns
                        )
                        best = lanes.maximum(best, lanes.select(valid, pixels ^ flip, _LOWEST))
                lanes.store(scratch, 0, best)
                even_best = odd_best = _LOWEST
                for x in range(0, LANES, 2):
                    even_best, odd_best = max(even_best, scratch[x]), max(odd_best, scratch[x + 1])
                if not left_right:
                    even_best = odd_best = max(even_best, odd_best)
                even_shift = terms[0, row, col] - (even_best ^ flips[0])
                odd_shift = terms[1, row, col] - (odd_best ^ flips[1])
                low, high = minimum[row, col], maximum[row, col]
                shift = lanes.select(odd, odd_shift, even_shift)
                least = lanes.select(odd, _narrow(low - odd_shift), _narrow(low - even_shift))
                most = lanes.select(odd, _narrow(high - odd_shift), _narrow(high - even_shift))
                if low == high:
                    shift, least, most = lanes.splat(low), lanes.splat(0), lanes.splat(0)
                for y in range(size):
                    for at in range(corner + y * TILE, corner + y * TILE + width, LANES):
                        pixels = lanes.minimum(lanes.maximum(lanes.load(out, at), least), most)
                        lanes.store(out, at, pixels + shift)


@kernel
def level_blocks(
    values: Array,
    present: Array,
    ranges: tuple[int, Array, Array],
    coded: Array,
    left_right: bool,
    tolerance: int,
    shapes: Array,
    turns: Array,
    lows: Array,
    highs: Array,
) -> None:
    """For the encoder: lay each block on its pixels, correct it, and measure what that recovers.

    `values`, `shapes` and `turns` are [tile, row, column]. A tolerance of -1 means no correction.
    """
    size, minimum, maximum = ranges
    width, turn_width = 2 * size, 2 * tolerance + 1
    for row in range(len(minimum)):
        for col in range(minimum.shape[1]):
            word, left, top = col * width // TILE, col * width % TILE, row * size % TILE
            tile = row * size // TILE * present.shape[1] + word
            pixels, shape, turn = values[tile], shapes[tile], turns[tile]
            low, high = minimum[row, col], maximum[row, col]
            even_sum = odd_sum = even_count = odd_count = 0
            for y in range(top, top + size):
                bits = present[row * size + y - top, word]
                for x in range(left, left + width, 2):
                    even, odd = bits >> x & 1, bits >> x + 1 & 1
                    first, second = (np.uint64(y), np.uint64(x)), (np.uint64(y), np.uint64(x + 1))
                    even_sum += even * (np.int64(pixels[first]) - shape[first])
                    odd_sum += odd * (np.int64(pixels[second]) - shape[second])
                    even_count, odd_count = even_count + even, odd_count + odd
            for block in range(2):
                total, count = (odd_sum, odd_count) if block else (even_sum, even_count)
                if not (left_right and coded[row, col]):
                    total, count = even_sum + odd_sum, even_count + odd_count
                level = (2 * total + count) // max(2 * count, 1)
                if tolerance >= 0 and not coded[row, col]:
                    level = min(max(level, high - tolerance), low + tolerance)
                elif tolerance >= 0:  # The block less its level must fit in 32 bits.
                    level = min(max(level, high + tolerance - _HIGHEST), low - tolerance - _LOWEST)
                least, most = NO_PIXEL, -NO_PIXEL
                for y in range(top, top + size):
                    bits = present[row * size + y - top, word]
                    for x in range(left + block, left + width, 2):
                        if bits >> x & 1:
                            at = np.uint64(y), np.uint64(x)
                            recovered = level + shape[at]
                            if tolerance >= 0:
                                needed = pixels[at] - recovered
                                if tolerance:
                                    needed = np.int64(np.floor(needed / turn_width + 0.5))
                                turn[at], recovered = needed, recovered + needed * turn_width
                            least, most = min(least, recovered), max(most, recovered)
                lows[block, row, col], highs[block, row, col] = least, most
