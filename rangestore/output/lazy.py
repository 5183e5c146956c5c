"""Dask arrays whose tasks read the store themselves, so a chunk that is ruled out is never read."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rangestore.arrays import Array, DType, Shape
from rangestore.raster.window import Window
from rangestore.store.layout import Layout
from rangestore.store.table import ChunkTable, Entry


@dataclass(frozen=True)
class BlockArray:
    """An array over a window of pixels or cells, with one block for each chunk."""

    layout: Layout
    table: ChunkTable
    """Only the chunks to read. The others hold `fill`."""
    read_block: Callable[[Entry, Window], Array]
    dtype: DType
    fill: Any
    window: Window
    block: Shape
    band: int | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        leading = self.layout.raster.shape[:-2] if self.band is None else ()
        return (*leading, *self.window.shape)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def read(self, plane: int, window: Window) -> Array:
        """A window, counted from the raster's corner."""
        out = None
        for row, col in window.blocks(self.block):
            entry = self.table.find(self.layout.number(plane, row, col))
            if entry is not None:
                whole = Window.of_block(row, col, self.block, (window.bottom, window.right))
                part = whole.overlap(window)
                values = self.read_block(entry, part.within(whole))
                if part == window:
                    return values
                out = np.full(window.shape, self.fill, self.dtype) if out is None else out
                out[part.within(window).slices] = values
        return np.full(window.shape, self.fill, self.dtype) if out is None else out

    def __getitem__(self, key: Any) -> Array:
        """Slices and integers."""
        key = key if isinstance(key, tuple) else (key,)
        key = (*key, *[slice(None)] * (self.ndim - len(key)))
        axes = [range(length)[chosen] for length, chosen in zip(self.shape, key, strict=True)]
        shape = [len(axis) for axis in axes if isinstance(axis, range)]
        *leading, rows, cols = (a if isinstance(a, range) else range(a, a + 1) for a in axes)
        if 0 in shape:
            return np.empty(shape, self.dtype)
        (top, bottom), (left, right) = sorted([rows[0], rows[-1]]), sorted([cols[0], cols[-1]])
        top, bottom = top + self.window.top, bottom + self.window.top + 1
        window = Window(top, left + self.window.left, bottom, right + self.window.left + 1)
        numbers = [self.band or 0]
        if leading:
            numbers = [
                int(np.ravel_multi_index(at, self.shape[:-2])) for at in itertools.product(*leading)
            ]
        planes = [self.read(plane, window)[:: rows.step, :: cols.step] for plane in numbers]
        return (planes[0] if len(planes) == 1 else np.stack(planes)).reshape(shape)

    def to_dask(self, name: str) -> Any:
        """`name` must change whenever the contents would."""
        import dask.array

        chunks = [(1,) * length for length in self.shape[:-2]]
        for start, end, step in zip(self.window[:2], self.window[2:], self.block, strict=True):
            edges = [start, *range(start - start % step + step, end, step), end]
            chunks.append(tuple(np.diff(edges).tolist()))
        meta = np.empty((0,) * self.ndim, self.dtype)
        return dask.array.from_array(
            self, tuple(chunks), name, asarray=False, fancy=False, meta=meta
        )
