"""A small cache of objects that can only be read whole."""

from __future__ import annotations

import threading
from collections import OrderedDict
from collections.abc import Callable

_MOST_BYTES = 1 << 28
_MOST_OBJECTS = 64


class Recent:
    """The latest objects, and always the very last. A pickled copy starts empty."""

    def __init__(self) -> None:
        self._objects: OrderedDict[str, bytes] = OrderedDict()
        self._bytes = 0
        self._lock = threading.RLock()
        self._turns = [threading.Lock() for _ in range(_MOST_OBJECTS)]

    def __reduce__(self) -> tuple[type[Recent], tuple[()]]:
        return Recent, ()

    def get(self, key: str, fetch: Callable[[str], bytes | None]) -> bytes | None:
        """Threads that want one object wait for one fetch."""
        with self._turns[hash(key) % len(self._turns)]:
            with self._lock:
                data = self._objects.get(key)
            if data is None and (data := fetch(key)) is None:
                return None
            self.keep(key, data)
            return data

    def keep(self, key: str, data: bytes) -> None:
        with self._lock:
            self.forget(key)
            while self._objects and (
                self._bytes + len(data) > _MOST_BYTES or len(self._objects) == _MOST_OBJECTS
            ):
                self.forget(next(iter(self._objects)))
            self._objects[key] = data
            self._bytes += len(data)

    def forget(self, key: str) -> None:
        with self._lock:
            self._bytes -= len(self._objects.pop(key, b""))
