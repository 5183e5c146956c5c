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
    cells: tuple[int, Array, Array], first: int, last: int, wanted: Array, hits: Array, found: Array
) -> tuple[int, int, int]:
    """Fill `hits` with the wanted pixels of the inside cells.

    Gives the number of inside cells, of boundary cells, and of the tiles that hold wanted pixels of
    the latter. `found` gets those tiles, and how many rows of each are needed.
    """
    size, minimum, maximum = cells
    width, across, count = 2 * size, wanted.shape[1], found.shape[1]
    inside_count = boundary_count = tile_count = 0
    tiles, depths, inside = found[0], found[1], found[2]
    for tile in range(count):
        depths[tile] = 0
    for row in range(len(wanted) // size):
        top = row * size
        for col in range(across):
            inside[col] = 0
        for cell in range(minimum.shape[1] if row < len(minimum) else 0):
            low, high = minimum[row, cell], maximum[row, cell]
            if low <= high and low <= last and high >= first:  # An empty cell has low > high.
                # The cell's columns, as bits of its tile's word.
                bits, col = ((1 << width) - 1) << cell * width % TILE, cell * width // TILE
                if first <= low and high <= last:
                    inside[col], inside_count = inside[col] | bits, inside_count + 1
                    continue
                boundary_count, end = boundary_count + 1, top + size
                while end > top and not wanted[end - 1, col] & bits:
                    end -= 1
                if end > top:
                    tile = top // TILE * across + col
                    depths[tile] = max(depths[tile], end - top // TILE * TILE)
        for y in range(np.uint64(top), np.uint64(top + size)):
            for col in range(across):
                hits[y, col] = wanted[y, col] & inside[col]
    for tile in range(count):
        if depths[tile]:
            tiles[tile_count], depths[tile_count] = tile, depths[tile]
            tile_count += 1
    return inside_count, boundary_count, tile_count


@brief_kernel
def count_pixels(tiles: Array, height: int, width: int) -> int:
    """In some tiles of a chunk, without the padding at its edges."""
    across, count = (width + TILE - 1) // TILE, 0
    for tile in tiles:
        count += min(height - tile // across * TILE, TILE) * min(width - tile % across * TILE, TILE)
    return count


@brief_kernel
def match_tiles(
    integers: Array, tiles: Array, first: int, last: int, wanted: Array, hits: Array
) -> None:
    """Add to `hits` the wanted pixels whose int32 lies from `first` to `last`."""
    for slot in range(len(tiles)):
        top, col = tiles[slot] // hits.shape[1] * TILE, tiles[slot] % hits.shape[1]
        for y in range(TILE):
            word = 0
            for x in range(0, TILE if wanted[top + y, col] else 0, LANES):
                value = lanes.load(integers, (slot * TILE + y) * TILE + x)
                word |= lanes.lane_bits((value >= first) & (value <= last)) << x
            hits[top + y, col] |= word & wanted[top + y, col]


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
    """Copy tiles, cut to a window, into `out`, where the window's corner is at `origin`.

    Indices are cast to uint64 so that Numba drops its test for negative ones, and loops vectorize.
    """
    window_top, window_left, bottom, right = window
    for slot in range(len(tiles)):
        top, col = tiles[slot] // present.shape[1] * TILE, tiles[slot] % present.shape[1]
        first, end = max(window_left - col * TILE, 0), min(right - col * TILE, TILE)
        left = origin[1] + col * TILE - window_left
        for y in range(max(window_top, top), min(bottom, top + TILE)):
            source, word = values[slot, y - top], present[y, col]
            target = out[origin[0] + y - window_top]
            if word == -1 and end - first == TILE:  # A whole row, with no pixel missing.
                for x in range(TILE):
                    target[np.uint64(left + x)] = source[x]
            else:
                for x in range(first, end):
                    target[np.uint64(left + x)] = source[np.uint64(x)]
                for x in range(first, end if word != -1 else first):
                    if not word >> x & 1:
                        target[np.uint64(left + x)] = fill[0]
