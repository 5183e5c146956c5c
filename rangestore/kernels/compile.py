"""How kernels are compiled and cached.

Kernels are serial and release the GIL: dask and Zarr supply the threads. They use no fastmath,
so IEEE adds and multiplies keep their order and give the same bits on every CPU.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
from collections.abc import Callable, Iterator
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.dispatcher import Dispatcher

from rangestore.kernels.intrinsics import CHECKS_BOUNDS
from rangestore.notices import notice

Compiled = Callable[..., Any]


def kernel(function: Compiled) -> Compiled:
    """Compile a function that Python calls. It cannot allocate, so it counts no references."""
    return _cached(function, nogil=True, _nrt=False)


def brief_kernel(function: Compiled) -> Compiled:
    """A `kernel` that keeps the GIL, because handing it over would take longer than the work."""
    return _cached(function, _nrt=False)


def allocating_kernel(function: Compiled) -> Compiled:
    """A `kernel` that may create arrays."""
    return _cached(function, nogil=True, _nrt=True)


def inline(function: Compiled) -> Compiled:
    """Compile a function that only kernels call, into each caller. It cannot allocate."""
    return _jit(function, forceinline=True, no_cpython_wrapper=True, _nrt=False)


def _jit(function: Compiled, **options: Any) -> Any:
    options |= {"error_model": "numpy", "no_cfunc_wrapper": True}
    return numba.njit(**options)(function)


def _cached(function: Compiled, **options: Any) -> Compiled:
    dispatcher = _jit(function, **options)
    with contextlib.suppress(RuntimeError):  # No folder is writable: compile in each process.
        dispatcher._cache = _KernelCache(function, options["_nrt"])
    return dispatcher


class _KernelCache(FunctionCache):
    """Numba's disk cache, which also notices a change to code inlined from another file."""

    def __init__(self, function: Compiled, allocates: bool) -> None:
        super().__init__(function)
        self._allocates = allocates

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        files = sorted(set(_source_files(self._py_func, set())))
        arguments = str(tuple(getattr(signature, "args", signature)))
        target = repr((arguments, codegen.magic_tuple(), CHECKS_BOUNDS))
        return hashlib.sha256(target.encode()).hexdigest()[:12], *map(_digest, files)

    def _choose_file(self, signature: Any, codegen: Any) -> None:
        """A file for each signature, or two processes could file different ones under one name."""
        key = self._index_key(signature, codegen)
        name = f"{self._impl.filename_base}.{key[0]}"
        self._cache_file = IndexDataCacheFile(self._cache_path, name, key)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            self._choose_file(signature, context.codegen())
            # Numba would first load its whole compiler, which takes longer than most queries.
            load = super().load_overload if self._allocates else self._load_overload
            compiled = load(signature, context)
        except Exception:  # A cache file that was cut short is only a miss.
            compiled = None
        if compiled is None:
            notice("Compiling kernels for this CPU. They are cached for later runs.")
        return compiled

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):  # Nor may a full disk stop the work.
            self._choose_file(signature, compiled.codegen)
            super().save_overload(signature, compiled)


def _source_files(function: Any, seen: set[Any]) -> Iterator[Path]:
    """The files of a kernel, of all that it calls, and of the intrinsics."""
    if not seen:
        yield from Path(__file__).parent.glob("*.py")
    seen.add(function)
    yield Path(function.__code__.co_filename)
    names = function.__code__.co_names
    used = [function.__globals__.get(name) for name in names]
    modules = [value for value in used if isinstance(value, ModuleType)]
    used += [vars(module).get(name) for module in modules for name in names]
    for value in used:
        callee = value.py_func if isinstance(value, Dispatcher) else None
        if isinstance(callee, FunctionType) and callee not in seen:
            yield from _source_files(callee, seen)


@functools.cache
def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()[:16]
