"""Passing over a source on dask, in jobs: the regions that together make whole objects."""

from __future__ import annotations

import functools
import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import dask

from rangestore.raster.window import Window
from rangestore.sources.base import Pixels, Region, Source
from rangestore.store.layout import Layout
from rangestore.store.tasks import run_watched

Job = list[Region]
Work = Callable[[Region, Pixels], list[Any]]
Progress = Callable[[int, int], None]
"""Called with the pixels done and the pixels in all."""


def jobs_of(layout: Layout, regions: Iterable[Region]) -> list[Job]:
    """No two jobs write one object: each is a region, or the parts of regions in one shard."""
    if layout.shard is None:
        return [[region] for region in regions]
    by_key: dict[str, Job] = defaultdict(list)
    for region in regions:
        for key, part in _cut_at_shards(layout, layout.shard, region):
            by_key[key].append(part)
    return list(by_key.values())


def _cut_at_shards(
    layout: Layout, shard: tuple[int, ...], region: Region
) -> Iterator[tuple[str, Region]]:
    block = shard[-2] * layout.chunk[0], shard[-1] * layout.chunk[1]
    for row, col in region.window.blocks(block):
        window = Window.of_block(row, col, block, layout.raster.plane_shape).overlap(region.window)
        keys = (
            layout.key(layout.number(plane, row * shard[-2], col * shard[-1]))
            for plane in region.planes
        )
        first = region.planes.start
        for key, run in itertools.groupby(keys):
            planes = range(first, first + len(list(run)))
            yield key, Region(planes, window)
            first = planes.stop


def run_jobs(
    source: Source,
    jobs: list[Job],
    work: Work,
    gather: Callable[[list[Any]], Any],
    finished: Callable[[Any], None],
    progress: Progress | None,
) -> None:
    """Workers `work` on each region and `gather` a job's results, which are `finished` here."""
    total, done = sum(map(_size, jobs)), 0

    def collect(outcome: tuple[int, Any]) -> None:
        nonlocal done
        done += outcome[0]
        finished(outcome[1])
        if progress is not None:
            progress(done, total)

    def task(function: Any, *bound: Any) -> Any:
        return dask.delayed(functools.partial(function, *bound), pure=False)

    # One shared task holds the source, so that the graph carries it once.
    shared = task(tuple, [source, work])()

    def region_task(region: Region) -> Any:
        pixels = source.lazy(region)
        return (
            task(_read_and_work, region)(shared) if pixels is None else task(work, region)(pixels)
        )

    tasks = [task(_gather, gather, _size(job))(*map(region_task, job)) for job in jobs]
    run_watched(tasks, collect)


def _read_and_work(region: Region, shared: Any) -> list[Any]:
    source, work = shared
    return work(region, source.read(region))


def _gather(gather: Callable[[list[Any]], Any], size: int, *parts: list[Any]) -> tuple[int, Any]:
    return size, gather([item for part in parts for item in part])


def _size(job: Job) -> int:
    return sum(len(region.planes) * region.window.size for region in job)
