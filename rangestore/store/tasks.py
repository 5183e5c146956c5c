"""Running functions on dask: on a distributed client if there is one, and otherwise on threads."""

from __future__ import annotations

import functools
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import dask
import dask.local
import dask.threaded
from dask.base import get_scheduler
from dask.system import CPU_COUNT

from rangestore.store.objects import Objects
from rangestore.store.threads import THREADS, Item, Result

_MOST_IN_BATCH = 64


def run_batches(
    function: Callable[[Sequence[Item]], Result], chunks: Sequence[Item], objects: Objects
) -> list[Result]:
    """Work on chunks of a store, a batch at a time. Results are in no particular order."""
    if not objects.is_remote:
        return run_tasks(function, batches(chunks))
    overlapped = functools.partial(_overlapped, function, objects)
    if not objects.is_shared or cluster_client() is None:
        return overlapped(chunks)
    return [result for task in run_tasks(overlapped, batches(chunks)) for result in task]


def _overlapped(
    function: Callable[[Sequence[Item]], Result], objects: Objects, chunks: Sequence[Item]
) -> list[Result]:
    count = min(len(chunks), 2 * THREADS["chunks"])
    return objects.each(function, [chunks[first::count] for first in range(count)])


def cluster_client() -> Any | None:
    """The dask.distributed client that would run tasks now."""
    client = getattr(get_scheduler(), "__self__", None)
    return client if hasattr(client, "scheduler_info") else None


def run_tasks(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """One task for each item. Results are in order."""
    scheduler = get_scheduler()
    if not items or (scheduler is None and len(items) == 1):
        return [function(item) for item in items]
    name = f"rangestore-{uuid.uuid4().hex}"
    # Inside a partial, dask does not search the arguments for keys.
    graph = {(name, at): (functools.partial(function, item),) for at, item in enumerate(items)}
    return list((scheduler or dask.threaded.get)(graph, list(graph)))


def batches(items: Sequence[Item]) -> list[Sequence[Item]]:
    """Chunks dealt out like cards, so that batches cost alike. A task costs as much as a chunk."""
    count = max(min(len(items) // 2, 2 * CPU_COUNT), -(-len(items) // _MOST_IN_BATCH), 1)
    return [items[first::count] for first in range(count)] if items else []


def run_on_threads(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """As `run_tasks`, always in this process, for functions that fill a shared array."""
    if len(items) < 2:
        return [function(item) for item in items]
    graph = {("read", at): (functools.partial(function, item),) for at, item in enumerate(items)}
    return list(dask.threaded.get(graph, list(graph)))


def run_watched(tasks: Sequence[Any], finished: Callable[[Any], None], spare: int = 0) -> None:
    """Compute Delayed objects here, with `spare` threads more than cores.

    Each result is handed over as it comes. Nothing runs on after an error.
    """
    from dask.callbacks import Callback

    keys = {task.key for task in tasks}

    def after(key: Any, result: Any, *_: Any) -> None:
        if key in keys:
            finished(result)

    options = {"callbacks": [*Callback.active, (None, None, None, after, None)]}
    if get_scheduler() is dask.local.get_sync:
        dask.compute(*tasks, optimize_graph=False, **options)
        return
    with ThreadPoolExecutor(dask.config.get("num_workers", None) or CPU_COUNT + spare) as pool:
        dask.compute(*tasks, optimize_graph=False, scheduler="threads", pool=pool, **options)
