"""All of rangestore's concurrency.

There are three ways to run work, and each gives its results or its first error to the caller:

- `run_batches` answers a question about many chunks, on dask.
- `run_graph` passes over a source, whose tasks may depend on a dask array's own.
- `map_threads` stays in this process, for work that fills an array, feeds a file or is a request.

Callers name the stores that the work touches. If one is remote, there are more threads than cores,
so that requests overlap. If one exists only in this process, no task leaves it. Work that is begun
inside a task stays where it is, since a task that waited for the cluster could wait for itself.
"""

from __future__ import annotations

import functools
import os
import sys
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence, Sized
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from contextlib import suppress
from pathlib import Path
from typing import Any, Protocol, TypeVar

from rangestore.errors import StoreError

Item = TypeVar("Item")
Result = TypeVar("Result")

REQUEST_THREADS = 32
"""For single requests, which only wait."""
_REMOTE_THREADS = 16
"""For chunks of a remote store, which are also decoded, and so take memory."""
_UPLOAD_THREADS = 2
"""While these wait for their uploads, the others keep the cores busy."""
_LARGEST_BATCH = 64
_BATCHES_FOR_CORE = 6
"""Chunks differ in cost. With fewer batches, one core stands idle while another ends its last."""
_STOPPING_SECONDS = 60.0

_this_thread = threading.local()
_started: list[str] = []
_lost_in_fork: set[str] = set()


class Location(Protocol):
    """What scheduling needs to know of an object store."""

    @property
    def is_remote(self) -> bool: ...

    @property
    def is_shared(self) -> bool: ...


class cached_property(functools.cached_property[Result]):
    """For an object that one task owns.

    Python 3.11's holds one lock for all instances, so threads would take turns at their chunks.
    """

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        if instance is None:
            return self
        value = instance.__dict__[self.attrname] = self.func(instance)
        return value


def run_batches(
    function: Callable[[Sequence[Item]], Result],
    items: Sequence[Item],
    stores: Sequence[Location],
    consecutive: bool = False,
) -> list[Result]:
    """Call a function on batches of the items, and give a result for each batch.

    A task costs as much as a chunk does, hence the batches. Items are dealt out like cards, so that
    batches cost alike, or with `consecutive` are cut into runs. The function must pickle.
    """
    threads = thread_count(stores)
    is_remote = any(store.is_remote for store in stores)
    if is_remote and cluster_client(stores) is None:
        return list(map_threads(function, _split(items, 2 * threads, consecutive), threads))
    batches = _split(items, min(len(items) // 2, _BATCHES_FOR_CORE * _cores()), consecutive)
    if is_remote:  # Each worker overlaps the requests of its own batch.
        task = functools.partial(run_batches, function, stores=stores, consecutive=consecutive)
        return [result for results in _run_on_dask(task, batches, threads) for result in results]
    return _run_on_dask(function, batches, threads)


def run_graph(
    waves: Iterable[Sequence[Any]], finished: Callable[[Any], None], stores: Sequence[Location]
) -> None:
    """Compute dask Delayed objects, a wave at a time, and hand over each result as it comes.

    Nothing runs on after an error, since it would write into a store that is being cleared away.
    """
    client = cluster_client(stores)
    for tasks in waves:
        if client is None:
            _compute_here(tasks, finished, any(store.is_remote for store in stores))
        else:
            _compute_on_cluster(client, tasks, finished)


def map_threads(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    threads: int,
    ahead: int | None = None,
) -> Generator[Result, None, None]:
    """Like `map`, on threads. With `ahead`, only that many results wait, which bounds the memory.

    Calls may nest. Nothing runs on after an error, or once the generator is closed.
    """
    if threads < 2 or (isinstance(items, Sized) and len(items) < 2):
        yield from map(function, items)
        return
    pending: deque[tuple[Future[Result], Item]] = deque()

    def take() -> Result:
        future, item = pending[0]
        # If every thread of a pool waited for work that is queued behind it, none would go on.
        result = function(item) if _is_pool_thread() and future.cancel() else future.result()
        pending.popleft()
        return result

    try:
        for item in items:
            pending.append((shared_pool(threads).submit(function, item), item))
            if ahead is not None and len(pending) > ahead:
                yield take()
        while pending:
            yield take()
    finally:
        _settle(future for future, _ in pending)


def thread_count(stores: Sequence[Location] = ()) -> int:
    """How many threads should work on the chunks of these stores."""
    import dask

    if any(store.is_remote for store in stores):
        return max(_cores(), _REMOTE_THREADS)
    if (worker := _current_worker()) is not None:
        return worker.state.nthreads
    if dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded"):
        return 1
    return dask.config.get("num_workers", None) or _cores()


def is_dask_default() -> bool:
    """Whether dask would use its own threads, unwatched. Ours may then stand in for them."""
    import dask.threaded
    from dask.callbacks import Callback

    is_threaded = _chosen_scheduler() in (None, dask.threaded.get)
    return is_threaded and not Callback.active and dask.config.get("pool", None) is None


def cluster_client(stores: Sequence[Location]) -> Any | None:
    """The dask.distributed client that would run tasks on these stores now."""
    client = getattr(_chosen_scheduler(), "__self__", None)
    is_usable = hasattr(client, "scheduler_info") and all(store.is_shared for store in stores)
    return client if is_usable else None


@functools.cache
def shared_pool(threads: int, purpose: str = "pool") -> ThreadPoolExecutor:
    """Threads last, because each keeps its scratch arrays and its PROJ transformers.

    GDAL also caches transformations across threads, and can crash on one whose thread has ended.
    """
    mark = functools.partial(setattr, _this_thread, "is_pool_thread", True)
    return ThreadPoolExecutor(threads, f"rangestore-{purpose}", mark)


def _is_pool_thread() -> bool:
    return hasattr(_this_thread, "is_pool_thread")


def _cores() -> int:
    from dask.system import CPU_COUNT

    return CPU_COUNT


def _current_worker() -> Any | None:
    """The dask.distributed worker whose task this thread is running."""
    get_worker = getattr(sys.modules.get("distributed"), "get_worker", None)
    try:
        return get_worker and get_worker()
    except ValueError:
        return None


def _chosen_scheduler() -> Any | None:
    """The `get` function that the user chose, by a client or by dask's settings."""
    import dask.base

    if _is_pool_thread() or _current_worker() is not None:
        return None
    # Asking dask imports distributed, which is slow, and without which no client can exist.
    if "distributed" in sys.modules or dask.config.get("scheduler", None):
        return dask.base.get_scheduler()
    return None


def _split(items: Sequence[Item], wanted: int, consecutive: bool) -> list[Sequence[Item]]:
    size = len(items)
    count = min(max(wanted, -(-size // _LARGEST_BATCH)), size)
    if consecutive:
        return [items[at * size // count : (at + 1) * size // count] for at in range(count)]
    return [items[first::count] for first in range(count)]


def _run_on_dask(
    function: Callable[[Item], Result], items: Sequence[Item], threads: int
) -> list[Result]:
    import dask.threaded

    scheduler = _chosen_scheduler()
    if scheduler in (None, dask.threaded.get):
        if min(len(items), threads) < 2 or _is_pool_thread() or is_dask_default():
            return list(map_threads(function, items, threads))
        pool = dask.config.get("pool", None) or shared_pool(threads)
        scheduler = functools.partial(dask.threaded.get, pool=pool)
    name = f"rangestore-{uuid.uuid4().hex}"
    # Inside a partial, dask does not search the arguments for keys.
    graph = {(name, at): (functools.partial(function, item),) for at, item in enumerate(items)}
    return list(scheduler(graph, list(graph))) if graph else []


def _compute_here(tasks: Sequence[Any], finished: Callable[[Any], None], uploads: bool) -> None:
    import dask.local
    from dask.callbacks import Callback

    keys = {task.key for task in tasks}

    def after_task(key: Any, result: Any, *_: Any) -> None:
        if key in keys:
            finished(result)

    callbacks = [*Callback.active, (None, None, None, after_task, None)]
    compute = functools.partial(dask.compute, *tasks, optimize_graph=False, callbacks=callbacks)
    if _chosen_scheduler() is dask.local.get_sync or _is_pool_thread():
        compute(scheduler="sync")
        return
    with _BorrowedPool(thread_count() + _UPLOAD_THREADS * uploads) as pool:
        compute(scheduler="threads", pool=pool)


class _BorrowedPool(Executor):
    """Shared threads for one graph. Closing it waits for the graph's tasks, and ends no thread."""

    def __init__(self, threads: int) -> None:
        self._max_workers = threads  # dask reads this.
        self._futures: list[Future[Any]] = []

    def submit(
        self, function: Callable[..., Result], /, *args: Any, **named: Any
    ) -> Future[Result]:
        future = shared_pool(self._max_workers, "graph").submit(function, *args, **named)
        self._futures = [*(each for each in self._futures if not each.done()), future]
        return future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        _settle(self._futures)


def _settle(futures: Iterable[Future[Any]]) -> None:
    """Drop the work that has not begun, and wait for the rest."""
    wait([future for future in futures if not future.cancel()])


def _compute_on_cluster(client: Any, tasks: Sequence[Any], finished: Callable[[Any], None]) -> None:
    import dask
    from distributed import KilledWorker, as_completed

    # The graph is large on purpose if it carries an array that exists only here.
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": 1 << 62}):
        pending = set(client.compute(list(tasks), optimize_graph=False))
    try:
        for future in as_completed(pending, loop=client.loop):
            finished(future.result())
            # While it is held, the death of its worker would have it written again.
            future.release()
            pending.remove(future)
    except BaseException as error:
        with suppress(OSError, RuntimeError):
            client.cancel(list(pending))
            _wait_until_stopped(client, {key for task in tasks for key in task.dask})
        if isinstance(error, KilledWorker):
            raise StoreError(
                "Workers died again and again on one task. Give them more memory, or use "
                "smaller chunks or shards."
            ) from error
        raise


def _wait_until_stopped(client: Any, keys: set[Any]) -> None:
    deadline = time.monotonic() + _STOPPING_SECONDS
    while time.monotonic() < deadline:
        workers = client.run(_unfinished_keys, on_error="ignore").values()
        if all(keys.isdisjoint(unfinished) for unfinished in workers):
            return
        time.sleep(0.05)


def _unfinished_keys(dask_worker: Any) -> list[Any]:
    state = dask_worker.state
    return [task.key for task in (*state.executing, *state.ready)]


def is_lost_in_fork(library: str) -> bool:
    return library in _lost_in_fork


def refuse_after_fork(library: str) -> None:
    """Call it before each request through one of the libraries that are built on Tokio."""
    if is_lost_in_fork(library):
        raise StoreError(
            f"This process was forked after its parent had used {library}, whose network threads "
            "do not survive a fork. Start processes with multiprocessing.get_context('spawn'), "
            "or fork before the first remote store is opened."
        )


def _before_fork() -> None:
    """Tokio cannot be started twice, and a child that used its parent's could crash both."""
    _started[:] = [library for library in ("obstore", "icechunk") if library in sys.modules]
    # Only Linux names its threads. Elsewhere, a library that was imported may have been used.
    if _started and (threads := list(Path("/proc/self/task").glob("*/comm"))):
        names = []
        for thread in threads:
            with suppress(OSError):  # It has just ended.
                names.append(thread.read_bytes())
        if not any(name.startswith(b"tokio") for name in names):
            _started.clear()


def _after_fork() -> None:
    """A child has its parent's pools and clients without their threads, and would wait for ever."""
    _lost_in_fork.update(_started)
    shared_pool.cache_clear()
    if (threaded := sys.modules.get("dask.threaded")) is not None:  # Lazy arrays run on these.
        vars(threaded).update(default_pool=None, pools_lock=threading.Lock())
        threaded.pools.clear()
    if (clients := sys.modules.get("distributed.client")) is not None:
        import dask

        clients._global_clients.clear()
        clients._current_client.set(None)
        if dask.config.get("scheduler", None) in ("dask.distributed", "distributed"):
            dask.config.set(scheduler=None)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_after_fork)
