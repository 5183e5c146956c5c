"""Reading a chunk, or only the parts of it that a question needs."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from rangestore.arrays import Array
from rangestore.chunk.directory import Directory, read_directory
from rangestore.chunk.header import HEADER_BYTES, Header, check_index, checksum, read_header
from rangestore.chunk.index import ChunkIndex
from rangestore.chunk.overlay import Overlay, read_overlay
from rangestore.chunk.tile_kernels import count_pixels, match_tiles, place_tiles, sort_cells
from rangestore.codecs.interface import DirectDecoder, Payload, TileDecoder
from rangestore.codecs.registry import codec_class
from rangestore.concurrency import cached_property
from rangestore.errors import DamageError
from rangestore.kernels.bitmap import TILE, as_tiles, merge_rows, pad_to_tiles, unpack_bitmap
from rangestore.kernels.bits import SLACK, padded
from rangestore.raster.window import Window
from rangestore.values.keys import bits_of
from rangestore.values.ranges import Interval

Fetch = Callable[[Sequence[tuple[int, int]]], tuple[Sequence[bytes], int]]
"""From byte ranges, ends excluded and none empty, to their bytes and how many were fetched in all.
A short object gives fewer."""

_BATCH = 32
"""Tiles decoded at a time, so that their integers stay in the CPU's cache."""
_LONG_BATCH = 256
"""For a caller whose kernel is quick, so that waiting for the GIL costs more than the cache."""
_WHOLE = np.zeros(1, np.int64)

parsed_heads: dict[bytes, tuple[ChunkIndex, dict[str, Any]]] = {}
"""Of recent chunks, since parsing costs a query as much as decoding does. They are found by their
own bytes, which a reader has just fetched, so none is stale or damaged."""
_MOST_HEADS = 128
"""Each takes about 0.1 MB, and at most 0.6."""
_HEADS_LOCK = threading.Lock()


class Chunk:
    """Pixels and bitmaps cover `shape`, which leaves out the padding of an edge chunk."""

    def __init__(
        self, head: bytes, fetch: Fetch | None = None, gap: int = 0, remember: bool = False
    ) -> None:
        """`head` is the start, or with no `fetch` the whole. Reads join across `gap` bytes.

        With `remember`, what was parsed is kept for the next reader of the same bytes.
        """
        self._head, self._fetch, self._gap = head, fetch, gap
        self.bytes_read, self.pixels_decoded = len(head), 0
        self.inside_cells = self.boundary_cells = 0
        self._kept: dict[int, Array] | None = None
        self.header = read_header(head)
        if len(head) < self.header.index_end:
            self._head = head + self._read([(len(head), self.header.index_end)])[0]
        section = self._head[: self.header.index_end]
        found = parsed_heads.get(section) if remember else None
        self.index, self.memo = found or _parse_head(section, self.header, remember)
        self.shape = self.index.shape

    @cached_property
    def directory(self) -> Directory:
        [data] = self._read([(self.header.index_end, self.header.directory_end)])
        if checksum(data) != self.header.directory_checksum:
            raise DamageError("its directory fails its checksum")
        if "directory" not in self.memo:
            self.memo["directory"] = read_directory(data, self.index.present.size // TILE), {}
        return self.memo["directory"][0]

    @property
    def length(self) -> int:
        return self.header.directory_end + self.directory.body_length + self.directory.hidden_length

    def check(self) -> None:
        """Test every checksum, without decoding."""
        self._payload(np.arange(len(self.directory.starts) - 1))
        _ = self.hidden

    def hits(self, interval: Interval, within: Array | None = None) -> Array:
        """The bitmap of valid pixels in an interval, among those of the bitmap `within`."""
        index = self.index
        first, last = index.integers_within(interval)
        wanted = index.present if within is None else index.present & within
        hits = (np.empty if first <= last else np.zeros)(wanted.shape, np.int64)
        if first <= last:
            found = np.empty((3, wanted.size // TILE), np.int64)
            counts = sort_cells(index.cells[:3], first, last, wanted, hits, found)
            self.inside_cells, self.boundary_cells, count = counts
            if count:
                self._match(found[0, :count], found[1, :count], first, last, wanted, hits)
        if index.exceptions is not None:
            _, rows, cols, values = index.exceptions
            chosen = interval.holds(values)
            np.bitwise_or.at(hits, (rows[chosen], cols[chosen] >> 6), 1 << (cols[chosen] & 63))
            hits &= -1 if within is None else within
        return hits

    def _match(
        self, tiles: Array, depths: Array, first: int, last: int, wanted: Array, hits: Array
    ) -> None:
        decode, ends = self._tile_source(tiles), (max(first, -(1 << 31)), min(last, (1 << 31) - 1))
        if isinstance(decode, DirectDecoder):
            decode.match(tiles, depths, *ends, wanted, hits)
            return
        for batch, integers in _batches(decode, tiles):
            if integers.dtype == np.int32:
                match_tiles(integers, batch, *ends, wanted, hits)
            else:
                inside = ((integers >= first) & (integers <= last)).astype(np.int32)
                match_tiles(inside, batch, 1, 1, wanted, hits)

    def read(self, window: Window | None = None, needed: Array | None = None) -> Array:
        """The stored values of a window. Given a bitmap of valid pixels, others hold anything."""
        window = Window.of_shape(self.shape) if window is None else window
        out = np.empty(window.shape, self.index.spec.dtype)
        self.read_into(out, (0, 0), window, needed)
        return out

    def read_into(
        self, out: Array, origin: tuple[int, int], window: Window, needed: Array | None = None
    ) -> None:
        """As `read`, into a C-contiguous plane in which the window's corner is at `origin`."""
        index, (height, width) = self.index, window.shape
        target = out[origin[0] :, origin[1] :][:height, :width]
        tiles, whole = np.arange(index.present.size // TILE), (0, 0, *self.shape)
        is_inside = window == whole or window.overlap(Window(*whole)) == window
        if target.shape != (height, width) or not is_inside:
            raise DamageError(f"its shape {self.shape} is not the one that its place needs")
        if window != whole:
            span = window.block_span((TILE, TILE))
            tiles = tiles.reshape(-1, max(index.present.shape[1], 1))[span.slices].ravel()
        if needed is not None or not index.complete:
            wanted = index.present if needed is None else index.present & needed
            kept = tiles[merge_rows(wanted, TILE).ravel()[tiles] != 0]
            if needed is None and len(kept) < len(tiles):
                target[...] = index.fill[0]
            tiles = kept
        if len(tiles) and self.directory.tiled:
            self._place(tiles, window, out, origin)
        elif len(tiles):
            self._copy_plane(window, target)
        hidden = None if index.complete or needed is not None else self.hidden
        for overlay in index.exceptions, hidden:
            if overlay is not None:
                overlay.paint(target, window)

    def _place(self, tiles: Array, window: Window, out: Array, origin: tuple[int, int]) -> None:
        index, decode, fill = self.index, self._tile_source(tiles), bits_of(self.index.fill)
        plain = index.mapping.is_identity
        if isinstance(decode, DirectDecoder):
            if plain and out.itemsize == 2:
                return decode.place(tiles, window, bits_of(out), origin, fill)
            if out.dtype == np.float32 and (scaling := index.mapping.scaling):
                return decode.place(tiles, window, out, origin, index.fill, scaling)
        for batch, integers in _batches(decode, tiles):
            values = integers if plain else bits_of(index.values_of(integers))
            place_tiles(values, batch, index.present, fill, tuple(window), bits_of(out), origin)

    def _copy_plane(self, window: Window, target: Array) -> None:
        index, integers = self.index, self._plane[window.slices]
        target[...] = integers if index.mapping.is_identity else index.values_of(integers)
        if not index.complete:
            voids = ~unpack_bitmap(index.present, self.shape)[window.slices]
            np.copyto(bits_of(target), bits_of(index.fill), where=voids)

    def read_reduced(self, stride: int) -> Array:
        """Every `stride`th row and column."""
        index, directory = self.index, self.directory
        overlaid = index.exceptions is not None or directory.hidden_length
        if directory.tiled or overlaid or not index.present.any():
            return self.read()[::stride, ::stride]
        integers = codec_class(index.codec).decode_reduced(self._payload(_WHOLE), stride)
        present = unpack_bitmap(index.present, self.shape)[::stride, ::stride]
        if integers.shape != present.shape:
            raise DamageError(f"its codec gave the shape {integers.shape}, not {present.shape}")
        self.pixels_decoded += integers.size
        return np.where(present, index.values_of(integers), index.fill[0])

    def tiles(self, tiles: Array) -> Iterator[tuple[Array, Array]]:
        """Batches of tile numbers, which must rise, with their integers [tile, row, column]."""
        return _batches(self._tile_source(tiles), tiles, _LONG_BATCH) if len(tiles) else iter(())

    def keep_tiles(self) -> None:
        """From now on no tile is decoded twice. That forgoes a codec's direct decoding."""
        self._kept = self._kept or {}

    def _tile_source(self, tiles: Array) -> TileDecoder:
        if (kept := self._kept) is None:
            return self._decoder(tiles)
        if len(new := tiles[[tile not in kept for tile in tiles.tolist()]]):
            for batch, integers in _batches(self._decoder(new), new):
                kept.update(zip(batch.tolist(), integers.copy(), strict=True))
        return lambda batch: np.stack([kept[tile] for tile in batch.tolist()])

    def _decoder(self, tiles: Array) -> TileDecoder:
        """Fetch and check what these tiles need."""
        if self.directory.tiled:
            self.pixels_decoded += count_pixels(tiles, *self.shape)
            return codec_class(self.index.codec).tile_decoder(self._payload(tiles))
        every = as_tiles(pad_to_tiles(self._plane))
        return lambda batch: every[np.divmod(batch, every.shape[1])]

    @cached_property
    def _plane(self) -> Array:
        """The integers of a chunk that has no tiles."""
        plane = codec_class(self.index.codec).decode(self._payload(_WHOLE))
        if plane.shape != self.shape:
            raise DamageError(f"its codec gave the shape {plane.shape}, not {self.shape}")
        self.pixels_decoded += plane.size
        return plane

    @cached_property
    def hidden(self) -> Overlay | None:
        """Missing pixels that hold something other than the fill."""
        length = self.directory.hidden_length
        if not length:
            return None
        [data] = self._read([(self.length - length, self.length)])
        if checksum(data) != self.directory.hidden_checksum:
            raise DamageError("its masked values fail their checksum")
        return read_overlay(data, self.shape, self.index.spec.dtype)

    def _payload(self, parts: Array) -> Payload:
        directory, offset, index = self.directory, self.header.directory_end, self.index
        stretches, length = directory.stretches(parts, self._gap), directory.body_length
        if stretches and stretches[0][:2] == [0, length] and offset + length <= len(self._head):
            body = padded(memoryview(self._head)[offset : offset + length])  # In one copy.
        else:
            pieces = self._read([(offset + start, offset + end) for start, end, _, _ in stretches])
            body = np.zeros(length + SLACK, np.uint8)
            for (start, end, _, _), piece in zip(stretches, pieces, strict=True):
                body.data[start:end] = piece
        for start, end, before, after in stretches:
            if checksum(body[start:end], before) != after:
                raise DamageError("its pixels fail their checksum")
        starts = directory.starts if directory.tiled else directory.starts[:1]
        sections = padded(directory.shared), body, starts
        return Payload(self.shape, index.present, index.cells, *sections, self.memo["directory"][1])

    def _read(self, ranges: list[tuple[int, int]]) -> Sequence[bytes]:
        if self._fetch is None or not ranges or ranges[-1][1] <= len(self._head):
            pieces: Sequence[bytes] = [self._head[start:end] for start, end in ranges]
        else:
            pieces, fetched = self._fetch(ranges)
            self.bytes_read += fetched
        for piece, (start, end) in zip(pieces, ranges, strict=True):
            if len(piece) != end - start:
                raise DamageError("it is cut short")
        return pieces


def _parse_head(
    section: bytes, header: Header, remember: bool
) -> tuple[ChunkIndex, dict[str, Any]]:
    """The index of a chunk that begins so, and a place for what else is parsed of that chunk."""
    check_index(section, header)
    index, memo = ChunkIndex(section, HEADER_BYTES), dict[str, Any]()
    is_small = TILE * index.present.size <= 1 << 20 and len(section) <= 1 << 15
    if remember and is_small and index.exceptions is None:
        with _HEADS_LOCK:
            parsed_heads[section] = index, memo
            if len(parsed_heads) > _MOST_HEADS:
                del parsed_heads[next(iter(parsed_heads))]
    return index, memo


def _batches(
    decode: TileDecoder, tiles: Array, size: int = _BATCH
) -> Iterator[tuple[Array, Array]]:
    for at in range(0, len(tiles), size):
        batch = tiles[at : at + size]
        integers = decode(batch)
        if integers.shape != (len(batch), TILE, TILE):
            raise DamageError(f"its codec gave tiles of the shape {integers.shape}")
        yield batch, np.ascontiguousarray(integers)
