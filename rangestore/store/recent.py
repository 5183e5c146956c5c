"""A small cache of objects that can only be read whole."""

from __future__ import annotations

import threading
from collections import OrderedDict

_ROOM = 1 << 26


class Recent:
    """The latest objects, within 64 MiB unless one alone is larger. A pickled copy starts empty."""

    def __init__(self) -> None:
        self._objects: OrderedDict[str, bytes] = OrderedDict()
        self._bytes = 0
        self._lock = threading.RLock()

    def __reduce__(self) -> tuple[type[Recent], tuple[()]]:
        return Recent, ()

    def get(self, key: str) -> bytes | None:
        with self._lock:
            if key in self._objects:
                self._objects.move_to_end(key)
            return self._objects.get(key)

    def keep(self, key: str, data: bytes) -> None:
        with self._lock:
            self.forget(key)
            while self._objects and self._bytes + len(data) > _ROOM:
                self.forget(next(iter(self._objects)))
            self._objects[key] = data
            self._bytes += len(data)

    def forget(self, key: str) -> None:
        with self._lock:
            self._bytes -= len(self._objects.pop(key, b""))
