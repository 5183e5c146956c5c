"""Bytes by key, and their simplest home: a folder.

Going through a Zarr array costs a millisecond a chunk, which is more than a query spends on one.
"""

from __future__ import annotations

import os
import re
import time
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from rangestore.concurrency import REQUEST_THREADS, Item, Result, map_threads
from rangestore.errors import StoreError

_BLOCKED_PAUSES = [0.005 * 2**turn for turn in range(10)]
"""In seconds, about five in all."""
Ranges = Sequence[tuple[int, int]]
PARTIAL = r"(\.[0-9a-f]{32}\.partial)"
"""The ending of a file that is still being written."""


def replace_file(source: Path, target: Path) -> None:
    _despite_readers(source.replace, target)


def _despite_readers(change: Callable[..., object], *arguments: object) -> None:
    """Windows, and a share that it serves, will not replace or delete a file that is open."""
    for pause in _BLOCKED_PAUSES:
        with suppress(PermissionError):
            change(*arguments)
            return
        time.sleep(pause)
    change(*arguments)


class ObjectStore(ABC):
    """It pickles small, and several threads may use it at once."""

    gap: int = 1 << 14
    """Two reads closer than this many bytes are cheaper as one."""
    is_remote: bool = False
    """Whether requests take long enough that they should overlap."""
    is_shared: bool = True
    """Whether a copy in another process reaches the same objects."""
    is_writable: bool = True
    is_listable: bool = True
    can_delete: bool = True
    is_repository: bool = False
    """Whether it keeps Zarr arrays rather than objects, and their versions, as Icechunk does."""

    @property
    def address(self) -> str:
        """That of a store within this one begins with it."""
        return str(self)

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
    def keys(self, prefix: str = "") -> list[str]:
        """Under a folder, whose name ends in a slash."""

    def size(self, key: str) -> int | None:
        data = self.get(key)
        return None if data is None else len(data)

    def each(self, function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """Map a function that makes requests, with overlap where that pays."""
        return list(map_threads(function, items, REQUEST_THREADS if self.is_remote else 1))

    def version_of(self, array: str) -> str | None:
        """Text that changes whenever a chunk of an array does. None if the store cannot tell."""
        return None

    def forget(self) -> None:  # noqa: B027
        """Drop any copies of objects that are kept here, since the store has changed."""

    def require_writable(self) -> None:
        if not self.is_writable:
            raise StoreError(
                f"{self} can only be read. Use a folder, an s3:// URL or a writable Zarr store."
            )


def _seek_and_read(file: int, length: int, start: int) -> bytes:
    os.lseek(file, start, os.SEEK_SET)
    return os.read(file, length)


# Windows has no pread, and must be told that a file is binary.
_read_at, _BINARY = getattr(os, "pread", _seek_and_read), getattr(os, "O_BINARY", 0)


@dataclass(frozen=True)
class FolderStore(ObjectStore):
    root: Path
    """Absolute, since workers may run elsewhere."""
    is_writable: bool = True

    def __str__(self) -> str:
        return str(self.root)

    def get(self, key: str) -> bytes | None:
        try:
            return (self.root / key).read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            return None

    def get_ranges(self, key: str, ranges: Ranges) -> list[bytes] | None:
        # Each system call hands the GIL to another thread, and a file object makes twice as many.
        try:
            file = os.open(f"{self.root}/{key}", os.O_RDONLY | _BINARY)
            try:
                return [_read_at(file, end - start, start) for start, end in ranges]
            finally:
                os.close(file)
        except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
            return None

    def put(self, key: str, data: bytes) -> None:
        self.require_writable()
        if not self.root.is_dir():  # A worker on another machine would make it on its own disk.
            raise StoreError(
                f"{self} has disappeared, or a worker cannot see it. Write to a file system that "
                "all workers share, or to object storage."
            )
        path = self.root / key
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_name(f"{path.name}.{uuid.uuid4().hex}.partial")
        try:
            partial.write_bytes(data)
            replace_file(partial, path)
        except BaseException:
            partial.unlink(missing_ok=True)
            raise

    def delete(self, key: str) -> None:
        self.require_writable()
        _despite_readers((self.root / key).unlink, True)

    def keys(self, prefix: str = "") -> list[str]:
        keys = []
        for folder, _, names in os.walk(self.root / prefix):
            parts = Path(folder).relative_to(self.root).parts
            keys += ["/".join([*parts, name]) for name in names]
        return keys

    def remove_partial_files(self) -> None:
        """Of writes that never ended. No other may be under way."""
        for key in filter(re.compile(PARTIAL + "$").search, self.keys()):
            self.delete(key)

    def size(self, key: str) -> int | None:
        try:
            return os.stat(f"{self.root}/{key}").st_size  # noqa: PTH116
        except (FileNotFoundError, NotADirectoryError):
            return None
