"""Running functions on dask: on a distributed client if there is one, and otherwise on threads."""

from __future__ import annotations

import functools
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import dask
import dask.threaded
from dask.base import get_scheduler
from dask.system import CPU_COUNT

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_IN_BATCH = 64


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


def run_watched(tasks: Sequence[Any], finished: Callable[[Any], None]) -> None:
    """Compute Delayed objects, and hand over each result as it comes. None runs on after an error."""
    scheduler = get_scheduler()
    client = getattr(scheduler, "__self__", None)
    if hasattr(client, "scheduler_info"):
        from distributed import as_completed

        futures = client.compute(list(tasks))  # type: ignore[union-attr]
        try:
            for future in as_completed(futures):
                finished(future.result())
        finally:
            client.cancel(futures)  # type: ignore[union-attr]
        return
    keys = {task.key for task in tasks}

    def after(key: Any, result: Any, *_: Any) -> None:
        if key in keys:
            finished(result)

    from dask.callbacks import Callback

    watchers = [*Callback.active, (None, None, None, after, None)]
    if scheduler is not None:
        dask.compute(*tasks, callbacks=watchers, optimize_graph=False)
        return
    with ThreadPoolExecutor(dask.config.get("num_workers", None) or CPU_COUNT) as pool:
        dask.compute(
            *tasks, callbacks=watchers, optimize_graph=False, scheduler="threads", pool=pool
        )
