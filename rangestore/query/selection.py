"""What a query asks for, and which pixels of one chunk meet it.

Every answer is built from a `Search` of each chunk. A search first sorts the pixels by the indexes
alone, into `Classes`, and then decodes only those that are left in doubt.
"""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import operator
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from rangestore.arrays import Array
from rangestore.chunk.index import cell_pixels, full_bitmap, occupied_cells
from rangestore.concurrency import Result, cached_property, run_batches
from rangestore.kernels.bitmap import empty_bitmap, window_bitmap
from rangestore.raster.description import Raster
from rangestore.raster.planes import Planes
from rangestore.raster.window import Window
from rangestore.store.backends.object_store import ObjectStore
from rangestore.store.open_store import ChunkFiles, Reading
from rangestore.store.table import ChunkEntry
from rangestore.values.ranges import Bounds, Interval, stored_interval

OUTSIDE, BOUNDARY, INSIDE = range(3)
"""The class of a chunk or a cell: none of its pixels match, some may, or all do."""

Opened = dict[tuple[int, int], Reading]
"""The chunks that one search has opened, in any store, so that it fetches none twice."""

Bar = AbstractContextManager[Callable[[int, int], None]]
progress_bars: ContextVar[Callable[[], Bar] | None] = ContextVar("progress_bars", default=None)
"""While it is set, each long pass over chunks starts a bar with it, whichever answer makes it."""
_CHUNKS_IN_STEP = 128


class Classes(NamedTuple):
    """What is known of a chunk's pixels before any is decoded. Bitmaps are never changed."""

    sure: Array
    possible: Array
    """It includes `sure`."""
    decide: Callable[[Array], Array] | None = None
    """Given pixels that are possible but not sure, it decodes them and gives the matches."""

    def matches(self, wanted: Array) -> Array:
        found = wanted & self.sure
        if self.decide is not None and (doubt := wanted & self.possible & ~self.sure).any():
            found |= self.decide(doubt)
        return found


def intersection(parts: Sequence[Classes]) -> Classes:
    """Each part must lie within what the one before it left possible."""

    def decide(doubt: Array) -> Array:
        for part in parts:
            doubt = part.matches(doubt)
        return doubt

    sure = functools.reduce(operator.and_, (part.sure for part in parts))
    return parts[0] if len(parts) == 1 else Classes(sure, parts[-1].possible, decide)


class Footprint(Protocol):
    """A place that a query is limited to. It needs no reading, and its repr identifies it."""

    def touches(self, plane: int, window: Window) -> bool:
        """False only if no pixel of a chunk's window lies in it. It must be quick."""

    def bitmap(self, plane: int, window: Window) -> Array | None:
        """Its pixels in a chunk's window, counted from that corner, or None for all of them."""


class Condition(Protocol):
    """A test of pixels that needs reading: a flood, or another query. Its repr identifies it."""

    @property
    def cost(self) -> int:
        """Conditions are tried in this order, so that cheap ones spare the others."""

    @property
    def stores(self) -> list[ObjectStore]: ...

    def side(self, plane: int, window: Window) -> int:
        """The class of a chunk's window, from chunk tables alone."""

    def classes(self, plane: int, window: Window, wanted: Array, opened: Opened) -> Classes:
        """Of the wanted pixels of a chunk's window."""


def meeting_all(
    conditions: Sequence[Condition], plane: int, window: Window, wanted: Array, opened: Opened
) -> Classes:
    parts = [Classes(wanted, wanted)]
    for condition in conditions:
        if parts[-1].possible.any():
            parts.append(condition.classes(plane, window, parts[-1].possible, opened))
    return intersection(parts[1:] or parts)


@dataclass(frozen=True)
class Selection:
    """The valid pixels that lie within bounds and limits, and meet every condition.

    It pickles small, so tasks carry it.
    """

    files: ChunkFiles
    bounds: Bounds
    window: Window
    planes: Planes
    footprints: tuple[Footprint, ...] = ()
    conditions: tuple[Condition, ...] = ()
    implied: Bounds | None = None
    """Bounds that the conditions already enforce, so that no tile is decoded twice for them."""

    @property
    def raster(self) -> Raster:
        return self.files.layout.raster

    @cached_property
    def token(self) -> str:
        """With the store's content, it identifies the matches."""
        question = self.bounds, self.window, self.planes, self.footprints, self.conditions
        return hashlib.sha256(repr(question).encode()).hexdigest()[:24]

    def on_plane(self, plane: int) -> Selection:
        return dataclasses.replace(self, planes=Planes.one(plane))

    @cached_property
    def _intervals(self) -> dict[tuple[float, float], Interval | None]:
        return {}

    def interval(self, plane: int) -> Interval | None:
        """The stored values in range, or None if there are none."""
        band = self.raster.band(plane)
        meaning = band.scale, band.offset
        if meaning not in self._intervals:
            self._intervals[meaning] = stored_interval(self.bounds, self.raster.dtype, *meaning)
        return self._intervals[meaning]

    def is_inside(self, entry: ChunkEntry) -> bool:
        """Whether the tables show that every valid pixel of a chunk matches."""
        layout = self.files.layout
        plane, window = layout.place(entry.number)[0], layout.window(entry.number)
        return (
            _is_in_range(entry, self.interval(plane))
            and window.overlap(self.window) == window
            and not self.footprints
            and all(condition.side(plane, window) == INSIDE for condition in self.conditions)
        )

    @property
    def stores(self) -> list[ObjectStore]:
        """All that a search may read."""
        others = (objects for condition in self.conditions for objects in condition.stores)
        return [self.files.objects, *others]

    def run(
        self, task: Callable[[Sequence[ChunkEntry]], Result], entries: Sequence[ChunkEntry]
    ) -> list[Result]:
        """What a task gives for each batch of the chunks. It must pickle."""
        if (start_bar := progress_bars.get()) is None or len(entries) <= _CHUNKS_IN_STEP:
            return run_batches(task, entries, self.stores)
        results, step = [], max(len(entries) // 100, _CHUNKS_IN_STEP)
        with start_bar() as show:
            for done in range(0, len(entries), step):
                show(done, len(entries))
                results += run_batches(task, entries[done : done + step], self.stores)
            show(len(entries), len(entries))
        return results

    def search(self, entry: ChunkEntry) -> Search:
        return Search(self, entry, {})


def _is_in_range(entry: ChunkEntry, interval: Interval | None) -> bool:
    return bool(interval and interval.low <= entry.minimum and entry.maximum <= interval.high)


class Search:
    """One chunk under a selection. It reads nothing until it is asked, and then only what it must.

    Bitmaps are counted from the corner of `window`, and must not be changed.
    """

    def __init__(
        self, selection: Selection, entry: ChunkEntry, opened: Opened, wanted: Array | None = None
    ) -> None:
        """Given a bitmap, it searches only those pixels."""
        self._selection, self._entry, self.opened = selection, entry, opened
        # Classes hold this, not the search: a cycle would keep each chunk until a collection.
        self._reading = functools.partial(_reading, selection.files, entry, opened)
        self.plane: int = selection.files.layout.place(entry.number)[0]
        self.window = window = selection.files.layout.window(entry.number)
        self.interval = selection.interval(self.plane)
        part = window.overlap(selection.window)
        limits = [None if part == window else window_bitmap(window.shape, part.within(window))]
        limits += [footprint.bitmap(self.plane, window) for footprint in selection.footprints]
        bitmaps = [bitmap for bitmap in (*limits, wanted) if bitmap is not None]
        self._allowed = functools.reduce(operator.and_, bitmaps) if bitmaps else None
        self._is_in_range = _is_in_range(entry, self.interval)
        self._conditions = [
            condition
            for condition in selection.conditions
            if condition.side(self.plane, window) != INSIDE
        ]
        self.is_unlimited = not bitmaps and not self._conditions
        """Whether the range alone decides."""
        self.is_whole = self.is_unlimited and self._is_in_range
        """Whether every valid pixel matches."""
        self.is_empty = self.interval is None or not (self._allowed is None or self._allowed.any())
        """Whether it is plain, without reading, that none does."""

    def reading(self, first_read: int | None = None) -> Reading:
        """The chunk, whose errors name it. The first read ends after the directory by default."""
        return self._reading(first_read)

    @cached_property
    def bitmap(self) -> Array:
        """The matches."""
        if self._conditions or self._is_in_range or self.is_empty or self.interval is None:
            return self.classes.matches(self.classes.possible)
        return _compare(self._reading, self.interval, self._allowed)

    @cached_property
    def classes(self) -> Classes:
        return intersection([self._by_range, self.limits]) if self._conditions else self._by_range

    @cached_property
    def limits(self) -> Classes:
        """The classes by all but the range, among the pixels whose cells reach into the range.

        It is for answers that decode the values anyway, and so compare those themselves.
        """
        wanted = self._by_range.possible
        return meeting_all(self._conditions, self.plane, self.window, wanted, self.opened)

    @property
    def candidates(self) -> Array:
        """The pixels that match if their values are in range."""
        if self.is_unlimited and self.interval is not None and not self._is_in_range:
            with self.reading() as chunk:  # The same, without working out which are sure.
                return chunk.index.possible(self.interval)
        limits = self.limits
        return limits.possible if limits.decide is None else limits.matches(limits.possible)

    def cells(self) -> Array:
        """The class of each cell. One that a limit cuts through is boundary."""
        if self.is_unlimited:  # The cells' ranges tell, with no bitmap.
            touched, whole = self._cells_in_range()
            return touched.astype("u1") + whole
        sure, possible, _ = self.classes
        touched = self._cells_with(possible)
        return touched.astype("u1") + (touched & ~self._cells_with(self.valid & ~sure))

    def uncut_cells(self) -> Array:
        """The cells in which each valid pixel is sure to match if its value is in range."""
        sure = self.limits.sure
        return self._cells_with(sure) & ~self._cells_with(self.valid & ~sure)

    def _cells_in_range(self) -> tuple[Array, Array]:
        """Those that reach into the range, and those that lie within it."""
        low, high = self.interval or (1, 0)
        with self.reading() as chunk:
            least, most, occupied = chunk.index.cell_ranges
        touched = occupied & (least <= high) & (most >= low) & (low <= high)
        return touched, touched & (least >= low) & (most <= high)

    def _cells_with(self, bitmap: Array) -> Array:
        return occupied_cells(bitmap, self.window.shape, self._selection.files.layout.cell_size)

    @cached_property
    def valid(self) -> Array:
        """The valid pixels of the whole chunk."""
        if self._entry.count == self.window.size:
            return full_bitmap(self.window.shape)
        with self.reading(self._entry.index_end if self._is_in_range else None) as chunk:
            return chunk.index.valid

    @cached_property
    def _by_range(self) -> Classes:
        if self.interval is None or self.is_empty:
            return Classes(nothing := empty_bitmap(self.window.shape), nothing)
        wanted = self.valid if self._allowed is None else self.valid & self._allowed
        if self._is_in_range or self._selection.bounds == self._selection.implied:
            return Classes(wanted, wanted)
        size = self._selection.files.layout.cell_size
        possible, sure = (
            wanted & cell_pixels(cells, wanted, size) for cells in self._cells_in_range()
        )
        return Classes(sure, possible, functools.partial(_compare, self._reading, self.interval))


def _reading(
    files: ChunkFiles, entry: ChunkEntry, opened: Opened, first_read: int | None = None
) -> Reading:
    if (key := (id(files.objects), entry.number)) not in opened:
        opened[key] = files.open(entry, first_read)
    return opened[key]


def _compare(reading: Callable[[], Reading], interval: Interval, wanted: Array | None) -> Array:
    with reading() as chunk:
        return chunk.hits(interval, wanted)
