"""How a raster is cut into chunks, and how those were coded."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from rangestore.arrays import Array, Shape, grid_shape
from rangestore.chunk.array_spec import ArraySpec
from rangestore.kernels.bitmap import TILE
from rangestore.raster.description import HINT, Raster
from rangestore.raster.window import Window

MAX_SHARD_CHUNKS = 1 << 16
MAX_STORED_CHUNKS = 1 << 26
_MANY_PLANES, _SMALL_PLANE_TILES, _STACK_TILES = 32, 16, 256
_block_window = lru_cache(maxsize=256, typed=True)(Window.of_block)
"""A query asks for each chunk's window several times."""

Blocks = tuple[Sequence[int], Sequence[int], Sequence[int]]
"""Some planes, rows and columns of the grid of chunks. They mean each chunk where they meet."""


@dataclass(frozen=True)
class Layout:
    """Chunks are numbered plane by plane, and in each plane row by row."""

    raster: Raster
    chunk: Shape
    cell_size: int = 16
    zarr_format: int = 3
    encoding: dict[str, Any] = field(default_factory=dict)
    """What `compress` was asked: codec, options, effort, max_error, bpp, psnr, preserve, peak."""
    array: str = "data"
    separator: str = "/"
    shard: tuple[int, ...] | None = None
    """Chunks to a shard along each axis of the raster. With None, a chunk is an object."""
    overviews: int = 0
    """How many reduced levels there are, each half the size of the one before."""
    skipped_overviews: int = 0
    """How many of them, from the finest, are not stored."""
    unit_axes: int = 0
    """Axes of length 1 that another writer gave the Zarr array, before those of the raster."""
    geozarr: bool = field(default=False, metadata=HINT)
    """Whether its nodes declare the GeoZarr conventions."""

    @cached_property
    def prefix(self) -> str:
        """What the keys of the array begin with. It may be the root itself."""
        return f"{self.array}/" if self.array else ""

    @property
    def overview_factors(self) -> list[int]:
        """How many times smaller each stored overview is."""
        return [2 << level for level in range(self.skipped_overviews, self.overviews)]

    @cached_property
    def grid(self) -> Shape:
        return grid_shape(self.raster.plane_shape, self.chunk)

    @cached_property
    def chunk_count(self) -> int:
        return self.raster.plane_count * self.grid[0] * self.grid[1]

    @cached_property
    def stack_depth(self) -> int:
        """How many planes to read in one call: 1, unless there are many and they are small."""
        tiles = math.prod(grid_shape(self.raster.plane_shape, (TILE, TILE)))
        is_small = self.grid == (1, 1) and tiles <= _SMALL_PLANE_TILES
        return _STACK_TILES // tiles if is_small and self.raster.plane_count >= _MANY_PLANES else 1

    @cached_property
    def spec(self) -> ArraySpec:
        leading = self.unit_axes + len(self.raster.shape) - 2
        return ArraySpec((*(1,) * leading, *self.chunk), self.raster.dtype)

    def number(self, plane: int, row: int, col: int) -> int:
        return (plane * self.grid[0] + row) * self.grid[1] + col

    def place(self, number: Any) -> tuple[Any, Any, Any]:
        """Plane, row and column of a chunk, or of an array of chunks."""
        rest, col = divmod(number, self.grid[1])
        plane, row = divmod(rest, self.grid[0])
        return plane, row, col

    def numbers_in(self, blocks: Blocks) -> Array:
        plane, row, col = np.ix_(*(np.array(axis, np.int64) for axis in blocks))
        return np.unique(self.number(plane, row, col))  # type: ignore[arg-type]

    def places_in(self, numbers: Array, blocks: Blocks) -> Array:
        """The places, among rising chunk numbers, of those in the blocks.

        It goes through whichever are fewer, so a sparse planet costs only its stored chunks.
        """
        if math.prod(map(len, blocks)) < len(numbers):
            wanted = self.numbers_in(blocks)
            places = numbers.searchsorted(wanted)
            return places[numbers.take(places, mode="clip") == wanted]
        within = [np.isin(*axis) for axis in zip(self.place(numbers), blocks, strict=True)]
        return np.flatnonzero(np.logical_and.reduce(within))

    def window(self, number: int) -> Window:
        return _block_window(*self.place(number)[1:], self.chunk, self.raster.plane_shape)

    @cached_property
    def chunk_counts(self) -> tuple[int, ...]:
        """Along each axis of the raster."""
        return (*self.raster.shape[:-2], *self.grid)

    @cached_property
    def chunks_per_object(self) -> int:
        return math.prod(self.shard or ())

    def indices(self, number: Any) -> list[Any]:
        """The place of a chunk, or of an array of chunks, along each axis of the raster."""
        plane, *indices = self.place(number)
        for length in reversed(self.raster.shape[:-2]):
            plane, index = divmod(plane, length)
            indices.insert(0, index)
        return indices

    def key(self, number: int) -> str:
        """Of the object that holds a chunk: its own, or its shard."""
        indices = self.indices(number)
        if self.shard is not None:
            indices = [index // count for index, count in zip(indices, self.shard, strict=True)]
        parts = [*"c" * (self.zarr_format == 3), *[0] * self.unit_axes, *indices]
        return self.prefix + self.separator.join(map(str, parts))

    def keys(self, numbers: Sequence[int]) -> list[str]:
        """As `key` for each, but a shard's is made only once."""
        if self.shard is None or len(numbers) < 2:
            return list(map(self.key, numbers))
        shards = np.array(self.indices(np.array(numbers))).T // self.shard
        _, firsts, which = np.unique(shards, axis=0, return_index=True, return_inverse=True)
        keys = [self.key(numbers[at]) for at in firsts]
        return [keys[at] for at in which.ravel().tolist()]

    def name(self, number: int) -> str:
        """What a message calls a chunk: its key, and in a shard its indices too."""
        key = self.key(number)
        return key if self.shard is None else f"{self.indices(number)} in shard {key}"

    def numbers(self, key: str) -> list[int]:
        """The chunks that belong under a key, rising. Empty if it is not the key of any."""
        counts, numbers = self.chunk_counts, []
        parts = key.removeprefix(self.prefix).split(self.separator)[-len(counts) :]
        if len(parts) != len(counts) or not all(part.isdecimal() for part in parts):
            return []
        steps = self.shard or (1,) * len(counts)
        spans = (
            range(int(part) * step, min((int(part) + 1) * step, count))
            for part, step, count in zip(parts, steps, counts, strict=True)
        )
        for indices in itertools.product(*spans):
            number = 0
            for index, count in zip(indices, counts, strict=True):
                number = number * count + index
            numbers.append(number)
        return numbers if numbers and self.key(numbers[0]) == key else []

    @cached_property
    def chunk_cells(self) -> Shape:
        return grid_shape(self.chunk, (self.cell_size, 2 * self.cell_size))

    def cell_window(self, window: Window) -> Window:
        """The cells that a window touches. Each chunk starts its own cells at its corner."""

        def cell(pixel: int, axis: int) -> int:
            whole, rest = divmod(pixel, self.chunk[axis])
            return whole * self.chunk_cells[axis] + rest // (self.cell_size << axis)

        top, left, bottom, right = window
        return Window(cell(top, 0), cell(left, 1), cell(bottom - 1, 0) + 1, cell(right - 1, 1) + 1)
