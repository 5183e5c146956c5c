"""Running the tasks of a compression on a dask.distributed client."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any

import dask

from rangestore.errors import StoreError

_PATIENCE = 60.0
"""Seconds to wait, after an error, for tasks that have begun."""


def run_on_cluster(
    client: Any, waves: Iterable[Sequence[Any]], finished: Callable[[Any], None]
) -> None:
    """Compute Delayed objects, a wave at a time, and hand over each result as it comes."""
    from distributed import KilledWorker

    for tasks in waves:
        keys = {key for task in tasks for key in task.dask}
        try:
            _run_wave(client, tasks, finished)
        except BaseException as error:
            # A task that ran on would write into a store that is being cleared away.
            with suppress(OSError, RuntimeError):
                _wait_until_stopped(client, keys)
            if isinstance(error, KilledWorker):
                raise StoreError(
                    "Workers died again and again on one task. Give them more memory, or use "
                    "smaller chunks or shards."
                ) from error
            raise


def _run_wave(client: Any, tasks: Sequence[Any], finished: Callable[[Any], None]) -> None:
    from distributed import as_completed

    # The graph is large on purpose if it carries an array that exists only here.
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": 1 << 62}):
        pending = set(client.compute(list(tasks), optimize_graph=False))
    try:
        for future in as_completed(pending, loop=client.loop):
            finished(future.result())
            # While it is held, the death of its worker would have it written again.
            future.release()
            pending.remove(future)
    finally:
        if pending:
            client.cancel(list(pending))


def _wait_until_stopped(client: Any, keys: set[Any]) -> None:
    deadline = time.monotonic() + _PATIENCE
    while time.monotonic() < deadline:
        workers = client.run(_unfinished_keys, on_error="ignore").values()
        if all(keys.isdisjoint(unfinished) for unfinished in workers):
            return
        time.sleep(0.05)


def _unfinished_keys(dask_worker: Any) -> list[Any]:
    state = dask_worker.state
    return [task.key for task in (*state.executing, *state.ready)]


def thread_count(client: Any) -> int:
    return max(sum(client.nthreads().values()), 1)
