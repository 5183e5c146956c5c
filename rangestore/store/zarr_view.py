"""Objects as a store that Zarr can read, whatever they are kept in."""

from __future__ import annotations

import asyncio
from typing import Any

from zarr.storage import LocalStore, MemoryStore

from rangestore.store.objects import FolderObjects, Objects


def zarr_view(objects: Objects) -> Any:
    """A folder stays one, since an array's coordinates may lie in the folder above."""
    if isinstance(objects, FolderObjects):
        return LocalStore(objects.root, read_only=True)
    return _View(objects)


class _View(MemoryStore):
    """Fetches each object when it is first asked for. It is for metadata and coordinates."""

    def __init__(self, objects: Objects) -> None:
        self._objects, self._fetched = objects, {}  # type: ignore[var-annotated]
        super().__init__(self._fetched, read_only=True)

    async def get(self, key: str, prototype: Any = None, byte_range: Any = None) -> Any:
        from zarr.core.buffer import default_buffer_prototype

        if (data := await asyncio.to_thread(self._objects.get, key)) is not None:
            self._fetched[key] = default_buffer_prototype().buffer.from_bytes(data)
        return await super().get(key, prototype or default_buffer_prototype(), byte_range)
