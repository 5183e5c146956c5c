"""What is done with decoded tiles: compare them with a range, or place them in an array."""

from __future__ import annotations

import numpy as np

from rangestore.arrays import Array
from rangestore.kernels import lanes
from rangestore.kernels.bitmap import TILE
from rangestore.kernels.compile import brief_kernel, kernel
from rangestore.kernels.lanes import LANES


@brief_kernel
def sort_cells(
    cells: tuple[int, Array, Array],
    first: int,
    last: int,
    wanted: Array,
    hits: Array,
    pending: Array,
    found: Array,
) -> tuple[int, int, int]:
    """Wanted pixels of inside cells go to `hits`, and those of boundary cells to `pending`.

    Gives the number of inside cells, of boundary cells, and of the tiles that hold the latter.
    `found` gets those tiles, and how many rows of each are needed.
    """
    size, minimum, maximum = cells
    width, across = 2 * size, TILE // (2 * size)
    inside_count = boundary_count = tile_count = 0
    for top in range(0, len(wanted), TILE):
        for col in range(wanted.shape[1]):
            needed = 0
            for row in range(top // size, min((top + TILE) // size, len(minimum))):
                inside = boundary = 0
                for part in range(min(across, minimum.shape[1] - col * across)):
                    low, high = minimum[row, col * across + part], maximum[row, col * across + part]
                    if low <= high and low <= last and high >= first:
                        bits = ((1 << width) - 1) << part * width
                        whole = first <= low and high <= last
                        inside, boundary = inside | bits * whole, boundary | bits * (not whole)
                        inside_count += whole
                        boundary_count += not whole
                for y in range(row * size, (row + 1) * size if inside | boundary else 0):
                    hits[y, col] = wanted[y, col] & inside
                    pending[y, col] = wanted[y, col] & boundary
                    needed = y + 1 - top if pending[y, col] else needed
            if needed:
                found[0, tile_count] = top // TILE * wanted.shape[1] + col
                found[1, tile_count] = needed
                tile_count += 1
    return inside_count, boundary_count, tile_count


@brief_kernel
def count_pixels(tiles: Array, height: int, width: int) -> int:
    across, count = (width + TILE - 1) // TILE, 0
    for tile in tiles:
        count += min(height - tile // across * TILE, TILE) * min(width - tile % across * TILE, TILE)
    return count


@brief_kernel
def match_tiles(
    integers: Array, tiles: Array, first: int, last: int, pending: Array, hits: Array
) -> None:
    for slot in range(len(tiles)):
        top, col = tiles[slot] // hits.shape[1] * TILE, tiles[slot] % hits.shape[1]
        for y in range(TILE):
            word = 0
            for x in range(0, TILE if pending[top + y, col] else 0, LANES):
                value = lanes.load(integers, (slot * TILE + y) * TILE + x)
                word |= lanes.lane_bits((value >= first) & (value <= last)) << x
            hits[top + y, col] |= word & pending[top + y, col]


@kernel
def place_tiles(
    values: Array,
    tiles: Array,
    present: Array,
    fill: Array,
    window: tuple[int, int, int, int],
    out: Array,
    origin: tuple[int, int],
) -> None:
    """Copy tiles, cut to a window, into `out`, where the window's corner is at `origin`."""
    window_top, window_left, bottom, right = window
    for slot in range(len(tiles)):
        top, col = tiles[slot] // present.shape[1] * TILE, tiles[slot] % present.shape[1]
        first, end = max(window_left - col * TILE, 0), min(right - col * TILE, TILE)
        left = origin[1] + col * TILE - window_left
        for y in range(max(window_top, top), min(bottom, top + TILE)):
            source, word = values[slot, y - top], present[y, col]
            target = out[origin[0] + y - window_top]
            if word == -1 and end - first == TILE:
                for x in range(TILE):
                    target[np.uint64(left + x)] = source[x]
            else:
                for x in range(first, end):
                    target[np.uint64(left + x)] = source[np.uint64(x)]
                for x in range(first, end if word != -1 else first):
                    if not word >> x & 1:
                        target[np.uint64(left + x)] = fill[0]
