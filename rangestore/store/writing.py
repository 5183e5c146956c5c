"""Streaming a source into chunks, region by region."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np

from rangestore.arrays import Array
from rangestore.chunk.settings import Settings, valid_pixels
from rangestore.chunk.writer import finite_range, is_all_fill, write_chunk
from rangestore.raster.window import Window
from rangestore.sources.base import Pixels, Region, Source
from rangestore.store.layout import Layout
from rangestore.store.objects import Objects
from rangestore.store.table import ChunkTable, Entry, entry_of
from rangestore.store.tasks import run_watched

Progress = Callable[[int, int], None]
"""Called with the pixels done and the pixels in all."""


@dataclass(frozen=True)
class ChunkWriter:
    objects: Objects
    layout: Layout
    settings: Settings

    def encode(self, number: int, values: Array, valid: Array | None) -> tuple[Entry, bytes] | None:
        """None if the chunk needs no object."""
        raster = self.layout.raster
        band = raster.band(self.layout.place(number)[0])
        settings = self.settings
        if band.is_scaled:
            settings = dataclasses.replace(settings, scale=band.scale, offset=band.offset)
        values = np.ascontiguousarray(values, raster.dtype)
        valid = valid_pixels(values, raster.nodata, valid)
        if is_all_fill(values, valid, raster.fill_value):
            return None
        written = write_chunk(values, settings, valid, self.layout.form)
        return entry_of(number, *written), written.data

    def write_region(self, region: Region, pixels: Pixels) -> list[Entry]:
        entries = []
        for number, values, valid in _chunks(self.layout, region, pixels):
            if (encoded := self.encode(number, values, valid)) is not None:
                self.objects.put(self.layout.key(number), encoded[1])
                entries.append(encoded[0])
        return entries


def write_chunks(writer: ChunkWriter, source: Source, progress: Progress | None) -> ChunkTable:
    regions = list(source.regions(writer.layout.chunk))
    entries: list[Entry] = []
    _for_regions(source, regions, writer.write_region, entries.extend, progress)
    return ChunkTable.of(entries, writer.layout.raster.dtype)


def measure_peak(layout: Layout, source: Source) -> float:
    """The signal of a PSNR in physical units: 255 for uint8, and otherwise the raster's range."""
    if layout.raster.dtype == np.uint8:
        return 255.0 * abs(layout.raster.band(0).scale)
    ends: list[float] = []
    regions = list(source.regions(layout.chunk))
    _for_regions(source, regions, functools.partial(_physical_ends, layout), ends.extend, None)
    return max(ends, default=0.0) - min(ends, default=0.0)


def _physical_ends(layout: Layout, region: Region, pixels: Pixels) -> list[float]:
    ends = []
    for number, values, valid in _chunks(layout, region, pixels):
        band = layout.raster.band(layout.place(number)[0])
        low, high = finite_range(values, valid_pixels(values, layout.raster.nodata, valid))
        ends += [end * band.scale + band.offset for end in (low, high) if low <= high]
    return ends


def _chunks(layout: Layout, region: Region, pixels: Pixels) -> Iterator[tuple[int, Array, Any]]:
    for at, plane in enumerate(region.planes):
        for row, col in region.window.blocks(layout.chunk):
            window = Window.of_block(row, col, layout.chunk, layout.raster.plane_shape)
            part = window.within(region.window).slices
            valid = None if pixels.valid is None else pixels.valid[at][part]
            yield layout.number(plane, row, col), pixels.values[at][part], valid


def _for_regions(
    source: Source,
    regions: list[Region],
    work: Callable[[Region, Pixels], Any],
    finished: Callable[[Any], None],
    progress: Progress | None,
) -> None:
    total, done = sum(map(_size, regions)), 0

    def collect(outcome: tuple[int, Any]) -> None:
        nonlocal done
        done += outcome[0]
        finished(outcome[1])
        if progress is not None:
            progress(done, total)

    # One shared task holds the source, so that the graph carries it once.
    shared = dask.delayed(functools.partial(tuple, [source, work]), pure=False)()
    tasks = []
    for region in regions:
        pixels = source.lazy(region)
        if pixels is None:
            tasks.append(
                dask.delayed(functools.partial(_read_and_work, region), pure=False)(shared)
            )
        else:
            tasks.append(dask.delayed(functools.partial(_work, work, region), pure=False)(pixels))
    run_watched(tasks, collect)


def _read_and_work(region: Region, shared: Any) -> tuple[int, Any]:
    source, work = shared
    return _work(work, region, source.read(region))


def _work(work: Callable[[Region, Pixels], Any], region: Region, pixels: Pixels) -> tuple[int, Any]:
    return _size(region), work(region, pixels)


def _size(region: Region) -> int:
    return len(region.planes) * region.window.size
