"""An open store, as the layers above see it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

from rangestore.chunk.arrays import naming_damage
from rangestore.chunk.header import read_header
from rangestore.chunk.reader import Chunk
from rangestore.errors import DamageError
from rangestore.store.layout import Layout
from rangestore.store.metadata import Manifest, read_manifest, read_table
from rangestore.store.objects import Objects, Ranges
from rangestore.store.table import ChunkTable, Entry


@dataclass(frozen=True)
class ChunkFiles:
    """All that a task needs to read chunks. It pickles small, since it holds no table."""

    objects: Objects
    layout: Layout

    @contextmanager
    def open(self, entry: Entry, first_read: int | None = None) -> Iterator[Chunk]:
        """A chunk, whose errors name it. The first read ends after the directory by default."""
        key = self.layout.key(entry.number)

        def fetch(ranges: Ranges) -> list[bytes]:
            moved = [(entry.offset + start, entry.offset + end) for start, end in ranges]
            pieces = self.objects.get_ranges(key, moved)
            if pieces is None:
                raise DamageError(
                    f"Chunk {key} of {self.objects} is missing. Restore it from a copy, or if it "
                    "was deleted on purpose, run `rangestore reindex`."
                )
            return pieces

        with naming_damage(f"Chunk {key} of {self.objects}"):
            [head] = fetch([(0, first_read or entry.directory_end)])
            if read_header(head).fingerprint != entry.fingerprint:
                raise DamageError(
                    f"Chunk {key} of {self.objects} is not the one that was indexed. Restore it "
                    "from a copy, or if it was changed on purpose, run `rangestore reindex`."
                )
            yield Chunk(head, fetch, self.objects.gap)


class Stored:
    def __init__(self, objects: Objects) -> None:
        self.manifest: Manifest = read_manifest(objects)
        self.objects, self.layout = objects, self.manifest.layout
        self.raster, self.files = self.layout.raster, ChunkFiles(objects, self.layout)

    @cached_property
    def _table(self) -> ChunkTable:
        return read_table(self.objects, self.manifest)

    def table(self) -> ChunkTable:
        """The chunk table. Ask for it once for each question."""
        return self._table
