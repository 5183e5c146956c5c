"""Bytes by key, in a folder or in any Zarr store.

Going through a Zarr array costs a millisecond a chunk, which is more than a query spends on one.
"""

from __future__ import annotations

import asyncio
import os
import uuid
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from rangestore.errors import OptionError

Ranges = Sequence[tuple[int, int]]


class Objects(ABC):
    """It pickles small, and several threads may use it at once."""

    gap: ClassVar[int]
    """Two reads closer than this many bytes are cheaper as one."""

    @abstractmethod
    def get(self, key: str) -> bytes | None:
        """None if there is no such object."""

    @abstractmethod
    def get_ranges(self, key: str, ranges: Ranges) -> list[bytes] | None: ...

    @abstractmethod
    def put(self, key: str, data: bytes) -> None:
        """Write an object whole, or not at all."""

    @abstractmethod
    def delete(self, key: str) -> None: ...

    @abstractmethod
    def keys(self, prefix: str = "") -> list[str]: ...


@dataclass(frozen=True)
class FolderObjects(Objects):
    gap: ClassVar[int] = 1 << 14
    root: Path
    """Absolute, since workers may run elsewhere."""

    def __str__(self) -> str:
        return str(self.root)

    def get(self, key: str) -> bytes | None:
        try:
            return (self.root / key).read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            return None

    def get_ranges(self, key: str, ranges: Ranges) -> list[bytes] | None:
        pieces = []
        try:
            with open(f"{self.root}/{key}", "rb", buffering=0) as file:  # noqa: PTH123
                for start, end in ranges:
                    if start:
                        file.seek(start)
                    pieces.append(file.read(end - start))
        except (FileNotFoundError, NotADirectoryError):
            return None
        return pieces

    def put(self, key: str, data: bytes) -> None:
        path = self.root / key
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_name(f"{path.name}.{uuid.uuid4().hex}.partial")
        try:
            draft.write_bytes(data)
            draft.replace(path)
        except BaseException:
            draft.unlink(missing_ok=True)
            raise

    def delete(self, key: str) -> None:
        (self.root / key).unlink(missing_ok=True)

    def keys(self, prefix: str = "") -> list[str]:
        files = (path for path in (self.root / prefix).rglob("*") if path.is_file())
        return [path.relative_to(self.root).as_posix() for path in files]


@dataclass(frozen=True)
class ZarrObjects(Objects):
    gap: ClassVar[int] = 1 << 11
    store: Any

    def __str__(self) -> str:
        return str(self.store)

    def get(self, key: str) -> bytes | None:
        return _wait(self._get(key, None))

    def get_ranges(self, key: str, ranges: Ranges) -> list[bytes] | None:
        async def every() -> list[bytes | None]:
            return await asyncio.gather(*(self._get(key, each) for each in ranges))

        pieces = _wait(every())
        return None if None in pieces else pieces

    async def _get(self, key: str, span: tuple[int, int] | None) -> bytes | None:
        from zarr.abc.store import RangeByteRequest
        from zarr.core.buffer import default_buffer_prototype

        request = None if span is None else RangeByteRequest(*span)
        found = await self.store.get(key, default_buffer_prototype(), request)
        return None if found is None else found.to_bytes()

    def put(self, key: str, data: bytes) -> None:
        from zarr.core.buffer import default_buffer_prototype

        _wait(self.store.set(key, default_buffer_prototype().buffer.from_bytes(data)))

    def delete(self, key: str) -> None:
        _wait(self.store.delete(key))

    def keys(self, prefix: str = "") -> list[str]:
        async def listed() -> list[str]:
            return [key async for key in self.store.list_prefix(prefix)]

        return _wait(listed())


def _wait(coroutine: Any) -> Any:
    from zarr.core.sync import sync

    return sync(coroutine)


def open_objects(location: Any, storage_options: dict[str, Any] | None = None) -> Objects:
    """From a path or a Zarr store."""
    if isinstance(location, str | os.PathLike):
        return FolderObjects(Path(location).expanduser().absolute())
    from zarr.abc.store import Store
    from zarr.storage import LocalStore

    if type(location) is LocalStore:
        return FolderObjects(location.root.absolute())
    if not isinstance(location, Store):
        raise OptionError(f"A store is a path, a URL or a Zarr store, not {location!r}.")
    return ZarrObjects(location)
