"""Sets of pixels, one bit each. A tile is 64 wide, so each of its rows is one word.

A bitmap is int64, indexed [row, tile column], with rows up to whole tiles. Bit x of a word is the
pixel x columns from the tile's left edge. Bits beyond the plane are clear.
"""

from __future__ import annotations

import numpy as np

from rangestore.arrays import Array, Shape, grid_shape
from rangestore.kernels.bits import popcount
from rangestore.kernels.compile import brief_kernel
from rangestore.raster.window import Window

TILE = 64


def tile_grid(shape: Shape) -> Shape:
    return grid_shape(shape, (TILE, TILE))


def empty_bitmap(shape: Shape) -> Array:
    rows, cols = tile_grid(shape)
    return np.zeros((rows * TILE, cols), np.int64)


def window_bitmap(shape: Shape, window: Window) -> Array:
    """The pixels of a window, which must lie in the plane."""
    bitmap = empty_bitmap(shape)
    # One Python integer holds the bits of a whole row, however many words that takes.
    row = ((1 << window.shape[1]) - 1) << window.left
    bitmap[window.top : window.bottom] = np.frombuffer(
        row.to_bytes(8 * bitmap.shape[1], "little"), np.int64
    )
    return bitmap


def pack_bitmap(mask: Array) -> Array:
    bitmap = empty_bitmap((mask.shape[0], mask.shape[1]))
    packed = np.packbits(mask, axis=1, bitorder="little")
    bitmap.view(np.uint8)[: packed.shape[0], : packed.shape[1]] = packed
    return bitmap


def unpack_bitmap(bitmap: Array, shape: Shape) -> Array:
    rows = bitmap[: shape[0]].view(np.uint8)
    return np.unpackbits(rows, axis=1, count=shape[1], bitorder="little").view(bool)


def count_bits(bitmap: Array) -> int:
    return _count_bits(bitmap.ravel())


@brief_kernel
def _count_bits(words: Array) -> int:
    count = 0
    for at in range(len(words)):
        count += popcount(words[at])
    return count


def merge_rows(bitmap: Array, size: int) -> Array:
    """A row for each `size` rows, with the bits that any of them has."""
    merged = np.zeros((len(bitmap) // size, bitmap.shape[1]), np.int64)
    _merge_rows(np.ascontiguousarray(bitmap), size, merged)
    return merged


@brief_kernel
def _merge_rows(bitmap: Array, size: int, merged: Array) -> None:
    for band in range(len(merged)):
        for col in range(merged.shape[1]):
            word = 0
            for y in range(np.uint64(band * size), np.uint64((band + 1) * size)):
                word |= bitmap[y, col]
            merged[band, col] = word


def occupied_tiles(bitmap: Array) -> Array:
    """The numbers of the tiles that hold a set bit. Tiles are numbered row by row."""
    return merge_rows(bitmap, TILE).ravel().nonzero()[0]


def pad_to_tiles(values: Array) -> Array:
    """The plane with its last row and column repeated up to whole tiles."""
    extra = [(0, -length % TILE) for length in values.shape]
    return np.pad(values, extra, mode="edge") if extra[0][1] or extra[1][1] else values


def as_tiles(padded: Array) -> Array:
    """A view of a plane of whole tiles, indexed [tile row, tile column, row, column]."""
    return padded.reshape(padded.shape[0] // TILE, TILE, -1, TILE).swapaxes(1, 2)


def join_tiles(tiles: Array, shape: Shape) -> Array:
    """The plane whose tiles these are, all of them and in order."""
    rows, cols = tile_grid(shape)
    plane = tiles.reshape(rows, cols, TILE, TILE).swapaxes(1, 2).reshape(rows * TILE, -1)
    return np.ascontiguousarray(plane[: shape[0], : shape[1]])
