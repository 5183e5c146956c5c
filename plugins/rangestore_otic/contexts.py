"""Which tANS table codes a block's end, and each of its levels."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rangestore.plugin import Array, inline, lanes
from rangestore_otic.blocks import FREQUENCIES, LANES, SIDE

_MOST_SIZE = 1 << 20
_END_CLASS = np.searchsorted([1, 3, 6, 12, 24, 48, 90], np.arange(2 * FREQUENCIES + 1), "right")
_SIZE_CLASSES = 20
# Contexts serve the blocks' ends, then each block's last level, which is not 0, then the rest.
_FIRST_LAST = 8
_FIRST_LEVEL = _FIRST_LAST + _SIZE_CLASSES // 4
CONTEXTS = _FIRST_LEVEL + _SIZE_CLASSES


class Blocks(NamedTuple):
    levels: Array
    selection: Array
    columns: int
    ends: Array
    """How many ranks reach up to each block's last level that is not 0."""
    activity: Array
    """A fading sum of each block's magnitudes so far."""


@inline
def end_context(ends: Array, block: int, columns: int) -> int:
    west = ends[block - 1] if block else 0
    return _END_CLASS[west + (ends[block - columns] if block >= columns else west)]


@inline
def _nearest_rank(selection: Array, rank: int, taken: int) -> int:
    """The earlier rank that is nearest in frequency, other than `taken` if there is another."""
    best, least = taken, 2 * FREQUENCIES
    for other in range(rank):
        down = selection[other] // SIDE - selection[rank] // SIDE
        across = selection[other] % SIDE - selection[rank] % SIDE
        if other != taken and down * down + across * across < least:
            best, least = other, down * down + across * across
    return best


@inline
def guides_of(blocks: Blocks, rank: int) -> tuple[int, int, int]:
    """Two earlier ranks, and how far back the nearest block above lies that is in other lanes."""
    parent = _nearest_rank(blocks.selection, rank, np.int64(-1))
    above = (LANES + blocks.columns - 1) // blocks.columns * blocks.columns
    return parent, _nearest_rank(blocks.selection, rank, parent), above


@inline
def _sizes(blocks: Blocks, rank: int, first: int) -> Array:
    level = lanes.load(blocks.levels, rank * len(blocks.ends) + first)
    return lanes.unsigned_minimum(lanes.maximum(level, 0 - level), _MOST_SIZE)


@inline
def level_contexts(blocks: Blocks, guides: tuple[int, int, int], rank: int, first: int) -> Array:
    """For the 16 blocks from `first`: the half octave of the size that is expected."""
    parent, second_parent, above = guides
    later = lanes.maximum(lanes.load(blocks.ends, first) - (rank + 1), 0)
    expected = lanes.load(blocks.activity, first) + 4 * later + 16
    if rank:
        expected += 12 * (_sizes(blocks, parent, first) + _sizes(blocks, second_parent, first))
    if first >= above:
        expected += 48 * _sizes(blocks, rank, first - above)
    half_octaves = (lanes.bits_of_float(lanes.to_float(expected)) >> 22) - 2 * (127 + 4)
    size = lanes.minimum(half_octaves, _SIZE_CLASSES - 1)
    return lanes.select(later, size + _FIRST_LEVEL, (size >> 2) + _FIRST_LAST)


@inline
def note_activity(blocks: Blocks, rank: int, first: int) -> None:
    recent = lanes.load(blocks.activity, first)
    lanes.store(blocks.activity, first, recent - (recent >> 2) + 6 * _sizes(blocks, rank, first))
