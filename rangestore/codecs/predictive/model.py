"""The predictors of a chunk: their taps, which weights apply where in a tile, and their bytes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rangestore.arrays import Array, Shape
from rangestore.entropy import range_coder
from rangestore.entropy.golomb import pack_numbers, read_numbers, unpack_lists
from rangestore.errors import DamageError
from rangestore.kernels.bitmap import TILE, tile_grid
from rangestore.kernels.bits import SLACK, int64, padded
from rangestore.kernels.compile import brief_kernel, kernel

# Rows up and columns left, nearest first.
TAPS = np.array(
    [
        *[(0, 1), (1, 0), (1, 1), (1, -1), (0, 2), (2, 0)],
        *[(1, 2), (2, 1), (2, -1), (1, -2), (2, 2), (2, -2)],
        *[(0, 3), (3, 0), (1, 3), (3, 1), (3, -1), (1, -3)],
        *[(2, 3), (3, 2), (3, -2), (2, -3), (3, 3), (3, -3)],
    ]
)
NEAR_TAPS, ALL_TAPS = 12, 24
# How far the farthest tap lies, in rows or in columns.
REACH = 3
WEIGHT_BITS = 10
"""The weights of a predictor sum to 2**WEIGHT_BITS, which makes it preserve order."""

ZONES = 15
"""Rows 0, 1 and the rest, by columns 0, 1, the middle, 62 and 63. Each has its own weights."""
MIDDLE_ZONE = 12
SMALLEST_BLOCK_BITS = 3


def _zone_taps() -> Array:
    """For each zone, which near taps lie in the tile. The first pixel's is its cell's middle."""
    up, left = TAPS[:NEAR_TAPS].T
    places = [(y, x) for y in (0, 1, 2) for x in (0, 1, 2, TILE - 2, TILE - 1)]
    inside = np.array([(up <= y) & (x - left >= 0) & (x - left < TILE) for y, x in places])
    inside[0, 0] = True
    return inside


ZONE_TAPS = _zone_taps()


def _weight_slots(reach: int) -> Array:
    """For each pixel, its zone; or where all taps lie in the tile, ZONES + its column / 8."""
    y, x = np.mgrid[:TILE, :TILE]
    zones = 5 * np.minimum(y, 2) + np.minimum(x, 2) + np.maximum(x - (TILE - 3), 0)
    inner = (y >= reach) & (x >= reach) & (x < TILE - reach)
    return np.where(inner, ZONES + (x >> SMALLEST_BLOCK_BITS), zones).astype(np.uint8)


WEIGHT_SLOTS = {NEAR_TAPS: _weight_slots(2), ALL_TAPS: _weight_slots(3)}
PLAIN_SLOTS = np.minimum(WEIGHT_SLOTS[NEAR_TAPS], ZONES)
"""With no predictors by block, one slot serves all inner pixels and stays in the CPU's cache."""
SLOT_COUNT = ZONES + (TILE >> SMALLEST_BLOCK_BITS)


MAX_PREDICTORS = 32
EDGE_WEIGHT_UNIT = 16
"""Zones at a tile's edge have few pixels, so their weights are stored more coarsely."""

_SETTINGS = 6
_NO_CHOICES = np.zeros((0, 0), np.uint8)


def _stored_zone_weights() -> tuple[Array, Array, Array]:
    """Each zone's first tap, which makes up the sum; the places of the others; and their units."""
    first = ZONE_TAPS.argmax(axis=1)
    zones, taps = np.nonzero(ZONE_TAPS)
    places = np.setdiff1d(zones * ALL_TAPS + taps, np.arange(ZONES) * ALL_TAPS + first)
    return first, places, np.where(places // ALL_TAPS == MIDDLE_ZONE, 1, EDGE_WEIGHT_UNIT)


_FIRST, _PLACES, _UNITS = _stored_zone_weights()
_MOST_STORED = len(_PLACES) + MAX_PREDICTORS * ALL_TAPS
_MOST_WEIGHTS = ZONES + MAX_PREDICTORS, ALL_TAPS


class Model(NamedTuple):
    weights: Array
    """int32, [predictor, tap]: first the zones', then any that blocks choose among."""
    choices: Array
    """uint8: each block's predictor, counted from the first after the zones'. Or empty."""
    taps: int = NEAR_TAPS
    block_bits: int = 6
    floats: bool = False
    first_context: int = 0


def zone_model(zone_weights: Array) -> Model:
    """One predictor for all blocks, from real weights [zone, near tap] that sum to one."""
    scaled = np.zeros((ZONES, ALL_TAPS))
    scaled[:, :NEAR_TAPS] = zone_weights * (1 << WEIGHT_BITS)
    stored = np.rint(scaled.ravel()[_PLACES] / _UNITS).astype(np.int64)
    return Model(_weights(stored, 0, NEAR_TAPS), _NO_CHOICES)


def with_blocks(model: Model, weights: Array, choices: Array, block_bits: int) -> Model:
    """Add real weights [predictor, tap] that sum to one, and each block's choice among them."""
    count, taps = weights.shape
    rounded = np.rint(weights[:, 1:] * (1 << WEIGHT_BITS)).astype(np.int64)
    stored = np.concatenate([_store(model), rounded.ravel()])
    return model._replace(
        weights=_weights(stored, count, taps), choices=choices, taps=taps, block_bits=block_bits
    )


def _store(model: Model) -> Array:
    """The weights as they are stored: in their units, and without each predictor's first."""
    zones = model.weights.ravel()[_PLACES] // _UNITS
    return np.concatenate([zones, model.weights[ZONES:, 1 : model.taps].ravel()])


def _weights(stored: Array, count: int, taps: int) -> Array:
    """The inverse of `_store`. Each first weight is whatever brings the sum to one."""
    weights = np.zeros((ZONES + count, ALL_TAPS), np.int32)
    _spread_weights(stored, taps, weights)
    return weights


@brief_kernel
def _spread_weights(stored: Array, taps: int, weights: Array) -> None:
    for at in range(len(_PLACES)):
        weights[_PLACES[at] // ALL_TAPS, _PLACES[at] % ALL_TAPS] = stored[at] * _UNITS[at]
    for predictor in range(len(weights)):
        rest, block = 1 << WEIGHT_BITS, predictor - ZONES
        for tap in range(1, taps if block >= 0 else 0):
            weights[predictor, tap] = stored[len(_PLACES) + block * (taps - 1) + tap - 1]
        for tap in range(ALL_TAPS):
            rest -= weights[predictor, tap]
        weights[predictor, _FIRST[predictor] if block < 0 else 0] = rest


def write_model(model: Model) -> bytes:
    count, choices = len(model.weights) - ZONES, b""
    if count:
        coder, data = range_coder.start_encoding(), np.empty(16 * model.choices.size + 8, np.uint8)
        _code_choices(coder, data, _choice_models(), model.choices.copy(), count)
        choices = range_coder.finish_encoding(coder, data)
    settings = [model.floats, model.taps == ALL_TAPS, model.block_bits]
    settings += [count, model.first_context, len(choices)]
    return pack_numbers(settings) + pack_numbers(_store(model)) + choices


def read_model(data: Array, shape: Shape) -> tuple[Model, int]:
    """The model at the start of a padded buffer, and the byte after it."""
    stored, weights = np.empty(_MOST_STORED, np.int64), np.zeros(_MOST_WEIGHTS, np.int32)
    settings, at = _read_weights(data, stored, weights)
    floats, taps, block_bits, count, first_context, length = settings
    if at < 0:
        raise DamageError("its predictor settings are impossible")
    if not 0 <= length <= len(data) - SLACK - at:
        raise DamageError("its choice of predictors runs past its section")
    choices = _NO_CHOICES
    if count:
        choices = np.zeros([(tiles * TILE) >> block_bits for tiles in tile_grid(shape)], np.uint8)
        stream = padded(data[at : at + length])
        _code_choices(range_coder.start_decoding(stream), stream, _choice_models(), choices, count)
    model = Model(weights[: ZONES + count], choices, taps, block_bits, bool(floats), first_context)
    return model, at + length


@brief_kernel
def _read_weights(data: Array, stored: Array, weights: Array) -> tuple[tuple[int, ...], int]:
    """Gives the settings, and the byte after the weights or -1. `stored` is scratch."""
    at = read_numbers(data, int64(0), stored[:_SETTINGS])
    floats, extended, block_bits, count, first_context, length = stored[:_SETTINGS]
    taps = ALL_TAPS if extended else NEAR_TAPS
    settings = floats, taps, block_bits, count, first_context, length
    is_known = SMALLEST_BLOCK_BITS <= block_bits <= 6 and 0 <= first_context < 256
    if at < 0 or not is_known or not 0 <= count <= MAX_PREDICTORS:
        return settings, int64(-1)
    at = read_numbers(data, at, stored[: len(_PLACES) + count * (taps - 1)])
    _spread_weights(stored, taps, weights[: ZONES + count])
    return settings, at


def read_model_stack(
    data: Array, starts: Array, ends: Array, shape: Shape
) -> tuple[list[Model], Array]:
    """As `read_model` for many sections of a padded buffer. Most have the zones' weights alone."""
    settings, places = unpack_lists(data, starts, ends, _SETTINGS)
    stored, places = unpack_lists(data, places, ends, len(_PLACES))
    models = []
    for at, (floats, *blocks, first_context, length) in enumerate(settings.tolist()):
        if blocks == [False, 6, 0] and 0 <= first_context < 256 and not length:
            weights = _weights(stored[at], 0, NEAR_TAPS)
            model = Model(weights, _NO_CHOICES, NEAR_TAPS, 6, bool(floats), first_context)
        else:
            model, used = read_model(padded(data[starts[at] : ends[at]]), shape)
            places[at] = starts[at] + used
        models.append(model)
    return models, places


def _choice_models() -> Array:
    """Two for "as the left", one for "as above", and the nodes of a tree of five levels."""
    return range_coder.new_models(3 + MAX_PREDICTORS)


@kernel
def _code_choices(coder: Array, data: Array, models: Array, choices: Array, count: int) -> None:
    """As the block to the left, or else as the one above, or else by a binary tree."""
    for row in range(choices.shape[0]):
        for col in range(choices.shape[1]):
            left = np.int64(choices[row, col - 1]) if col else np.int64(0)
            above = np.int64(choices[row - 1, col]) if row else left
            choice, agree = np.int64(choices[row, col]), np.int64(left == above)
            if range_coder.code_bit(coder, data, models, agree, np.int64(choice == left)):
                choices[row, col] = left
            elif not agree and range_coder.code_bit(
                coder, data, models, agree + 2, np.int64(choice == above)
            ):
                choices[row, col] = above
            else:
                node = np.int64(1)
                for bit in range(4, -1, -1):
                    coded = range_coder.code_bit(coder, data, models, 3 + node, choice >> bit & 1)
                    node = 2 * node + coded
                choices[row, col] = min(node - MAX_PREDICTORS, count - 1)
