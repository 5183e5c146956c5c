"""An open store, as the layers above see it."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

from rangestore.chunk.arrays import named_damage
from rangestore.chunk.header import HEADER_BYTES, read_header
from rangestore.chunk.index import ChunkIndex
from rangestore.chunk.reader import Chunk
from rangestore.errors import DamageError, StoreError
from rangestore.store.backends.object_store import FolderStore, ObjectStore, Ranges
from rangestore.store.backends.remote import cut_ranges, join_ranges
from rangestore.store.freshness import (
    REINDEX,
    ChunkGuard,
    FolderWatch,
    RepositoryWatch,
    Stamp,
    confirm_damage,
    explain_damage,
    settled,
    stamp_of,
)
from rangestore.store.layout import Layout
from rangestore.store.metadata.record import INDEX, Manifest, read_manifest, read_table
from rangestore.store.packing import entries_by_key
from rangestore.store.table import ChunkEntry, ChunkTable

Watch = FolderWatch | RepositoryWatch
_MANIFESTS = {
    3: ("zarr.json", f"{INDEX}/zarr.json"),
    2: ("zarr.json", ".zmetadata", f"{INDEX}/.zattrs"),
}


@dataclass(frozen=True)
class ChunkFiles:
    """All that a task needs to read chunks. It pickles small, since it holds no table."""

    objects: ObjectStore
    layout: Layout
    is_live: bool = True
    """Whether a writer may replace a chunk meanwhile. Not so in a store that is being made."""

    def open(self, entry: ChunkEntry, first_read: int | None = None) -> Reading:
        """A chunk, whose errors name it. The first read ends after the directory by default."""
        fetch = functools.partial(self._fetch_ranges, entry, self.layout.key(entry.number))
        try:
            [head], _ = fetch([(0, first_read or entry.directory_end)])
            if not check_header(head, entry):
                raise DamageError(f"{self._name(entry)} is not the one that was indexed. {REINDEX}")
            chunk = Chunk(head, fetch, self.objects.gap, remember=True)
            check_place(chunk.index, self.layout, entry.number)
        except DamageError as error:
            raise self.explained(error, entry) from None
        return Reading(self, entry, chunk)

    def _fetch_ranges(self, entry: ChunkEntry, key: str, ranges: Ranges) -> tuple[list[bytes], int]:
        spans = join_ranges(ranges) if self.objects.is_remote else ranges
        moved = [(entry.offset + start, entry.offset + end) for start, end in spans]
        pieces = self.objects.get_ranges(key, moved)
        if pieces is None:
            raise DamageError(f"{self._name(entry)} is missing. {REINDEX}")
        fetched = sum(map(len, pieces))
        return cut_ranges(ranges, spans, pieces) if len(spans) < len(ranges) else pieces, fetched

    def _name(self, entry: ChunkEntry) -> str:
        return f"Chunk {self.layout.name(entry.number)} of {self.objects}"

    def explained(self, error: DamageError, entry: ChunkEntry) -> Exception:
        """The error to raise for damage that was found while a chunk was read."""
        error = named_damage(error, name := self._name(entry))
        self.objects.forget()  # It may be restored before the next question.
        if not self.is_live or not str(error).startswith(name):
            return error
        check = functools.partial(replace(self, is_live=False).check, entry)
        return explain_damage(error, self.objects, self.layout, {entry.number: entry}, check)

    def fetch(self, entries: Sequence[ChunkEntry]) -> list[bytes]:
        """Whole chunks, with one read for each run of them in a shard. Errors name no chunk."""
        by_key = entries_by_key(self.layout, ((entry.number, entry) for entry in entries))
        chunks: dict[int, bytes] = {}

        def fetch_object(key: str) -> None:
            runs: list[list[ChunkEntry]] = []
            for entry in by_key[key].values():
                if not runs or entry.offset != runs[-1][-1].offset + runs[-1][-1].length:
                    runs.append([])
                runs[-1].append(entry)
            ranges = [(run[0].offset, run[-1].offset + run[-1].length) for run in runs]
            for run, data in zip(runs, self.objects.get_ranges(key, ranges) or (), strict=False):
                for entry in run:
                    start = entry.offset - run[0].offset
                    if check_header(chunk := data[start : start + entry.length], entry):
                        chunks[entry.number] = chunk

        self.objects.each(fetch_object, list(by_key))
        if len(chunks) < sum(map(len, by_key.values())):
            raise DamageError("a chunk is missing, or is not the one that was indexed")
        return [chunks[entry.number] for entry in entries]

    def check(self, entry: ChunkEntry) -> None:
        """Raise unless every checksum of a chunk holds, and all of it decodes."""
        with self.open(entry, entry.length) as chunk:
            chunk.check()
            chunk.read()


class Reading:
    """An open chunk. Damage that is found within any `with` block of it is laid to that chunk."""

    def __init__(self, files: ChunkFiles, entry: ChunkEntry, chunk: Chunk) -> None:
        self._files, self._entry, self.chunk = files, entry, chunk

    def __enter__(self) -> Chunk:
        return self.chunk

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if isinstance(error, DamageError):
            raise self._files.explained(error, self._entry) from None


def check_header(head: bytes, entry: ChunkEntry) -> bool:
    """Whether it is that of the indexed chunk. No length in it is trusted before this."""
    fingerprint = head[HEADER_BYTES - 4 : HEADER_BYTES]
    if len(fingerprint) == 4 and int.from_bytes(fingerprint, "little") != entry.fingerprint:
        return False
    try:
        header = read_header(head)
    except DamageError:
        raise
    except StoreError as error:  # It is the indexed chunk, so it is not of a newer version.
        raise DamageError("its header has changed") from error
    if (header.index_end, header.directory_end) != (entry.index_end, entry.directory_end):
        raise DamageError("its header has changed")
    return True


def check_place(index: ChunkIndex, layout: Layout, number: int) -> None:
    """Kernels take the sizes of a chunk's arrays from the layout."""
    wanted = layout.window(number).shape, layout.raster.dtype, layout.cell_size
    if (index.shape, index.spec.dtype, index.cells.size) != wanted:
        raise DamageError("its shape, dtype or cells do not suit its place")


class OpenStore:
    def __init__(self, objects: ObjectStore) -> None:
        self.objects = objects
        self.reopen()

    def reopen(self) -> None:
        """Take the store as it is now, whatever has become of it."""
        self.manifest: Manifest = read_manifest(self.objects)
        self.layout, self.raster = self.manifest.layout, self.manifest.layout.raster
        self.files = ChunkFiles(self.objects, self.layout)
        self._loaded: tuple[Manifest, ChunkTable, Watch | None] | None = None
        self._stamps: list[Stamp | None] = []

    def table(self) -> ChunkTable:
        """The chunk table, checked against the store as it is now. Ask once for each question."""
        self._follow_manifest()
        try:
            return self._checked_table(self.manifest)
        except DamageError:
            tables: list[ChunkTable] = []
            confirm_damage(self.objects, lambda now: tables.append(self._checked_table(now)))
            return tables[0]

    def guard(self, table: ChunkTable) -> ChunkGuard | None:
        """For a lazy array over these rows of the table. Only local chunks are cheap to check."""
        if isinstance(self.objects, FolderStore):
            return ChunkGuard(self.objects, self.layout, table, self.manifest.content_id)
        return None

    def _follow_manifest(self) -> None:
        if isinstance(self.objects, FolderStore):
            root = self.objects.root
            stamps = [stamp_of(f"{root}/{key}") for key in _MANIFESTS[self.layout.zarr_format]]
            if stamps != self._stamps:
                trusted = list(map(settled, stamps))
                self._adopt(read_manifest(self.objects))
                self._stamps = trusted
        elif self._loaded is not None:  # Until then, the table's digest shows any change.
            self._adopt(read_manifest(self.objects))

    def _adopt(self, manifest: Manifest) -> None:
        """Only the pixels and the overviews may have changed, since callers hold the layout."""
        if manifest is self.manifest:
            return
        now = manifest.layout
        allowed = replace(
            self.layout, overviews=now.overviews, skipped_overviews=now.skipped_overviews
        )
        if repr(now) != repr(allowed):
            raise StoreError(
                f"{self.objects} has been given another shape or other settings since it was "
                "opened, by `rangestore compress`, `update` or `reindex`. Open it again."
            )
        if (
            manifest[1:] != self.manifest[1:]
            or now.overview_factors != self.layout.overview_factors
        ):
            self.manifest, self.layout = manifest, allowed
            self.objects.forget()

    def _checked_table(self, manifest: Manifest) -> ChunkTable:
        self._adopt(manifest)
        loaded = self._loaded  # Another thread may replace it.
        if loaded is None or loaded[0][1:] != manifest[1:]:
            table = read_table(self.objects, manifest)
            watch: Watch | None = None
            if isinstance(self.objects, FolderStore):
                watch = FolderWatch(self.objects, self.layout, table, manifest.content_id)
            elif self.objects.is_repository:
                watch = RepositoryWatch(self.objects, self.layout, table)
            loaded = self._loaded = manifest, table, watch
        _, table, watch = loaded
        if watch is not None:
            watch.check()
        return table
