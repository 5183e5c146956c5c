"""Threads that mostly wait for a network, so there are more of them than cores."""

from __future__ import annotations

import functools
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Literal, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")
Level = Literal["chunks", "ranges"]
"""Work on chunks waits for ranges, so each has a pool of its own."""

THREADS: dict[Level, int] = {"chunks": max(os.cpu_count() or 1, 16), "ranges": 32}
_current = threading.local()


def overlap(
    function: Callable[[Item], Result], items: Sequence[Item], level: Level = "chunks"
) -> list[Result]:
    """Results in order. Nothing runs on after an error."""
    if len(items) < 2 or getattr(_current, "level", None) in (level, "ranges"):
        return [function(item) for item in items]
    futures = [_pool(level).submit(function, item) for item in items]
    try:
        return [future.result() for future in futures]
    finally:
        wait([future for future in futures if not future.cancel()])


@functools.cache
def _pool(level: Level) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(
        THREADS[level], f"rangestore-{level}", functools.partial(setattr, _current, "level", level)
    )


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)
