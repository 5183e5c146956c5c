"""Whether a query has matches, how many and how large they are, and the work that it took."""

from __future__ import annotations

import functools
import math
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from rangestore.codecs.cells import cell_grid
from rangestore.kernels.bitmap import count_bits
from rangestore.query.area import Ground, ground_of
from rangestore.query.plan import plan, plan_rows, waves
from rangestore.query.selection import BOUNDARY, INSIDE, Search, Selection
from rangestore.raster.volume import voxel_volumes_ml
from rangestore.raster.window import Window
from rangestore.store.open_store import OpenStore
from rangestore.store.table import ChunkEntry, ChunkTable


class Tally(NamedTuple):
    counts: dict[int, int]
    """Matches by plane."""
    area: float
    work: dict[str, int]

    @property
    def total(self) -> int:
        return sum(self.counts.values())


def measure(
    selection: Selection, table: ChunkTable, others: Sequence[OpenStore] = ()
) -> dict[str, Any]:
    """The count, the area, a scan's volume and the work, from one pass. Unknown sizes are None."""
    raster, ground = selection.raster, ground_of(selection.raster)
    counted = tally(selection, table, ground, others)
    answer: dict[str, Any] = {"count": counted.total, "area_m2": counted.area if ground else None}
    if raster.volume is not None:
        volumes = voxel_volumes_ml(raster)
        volume = float(sum(volumes[plane] * n for plane, n in counted.counts.items()))
        answer["volume_ml"] = volume if volumes[0] >= 0 else None  # NaN: the size is not stated.
    return {**answer, "work": counted.work}


def tally(
    selection: Selection,
    table: ChunkTable,
    ground: Ground | None = None,
    others: Sequence[OpenStore] = (),
) -> Tally:
    """The area is measured only if `ground` is given. `others` add to the totals of the work."""
    layout, entries = selection.files.layout, plan(selection, table)
    counts: Counter[int] = Counter()
    work: Counter[str] = Counter()
    unread, undecided = [], []
    for entry in entries:
        if ground is None and selection.is_inside(entry):
            counts[layout.place(entry.number)[0]] += entry.count
            unread.append(entry)
        else:
            undecided.append(entry)
    parts = selection.run(functools.partial(_tally_batch, selection, ground), undecided)
    for part in parts:
        counts.update(part.counts)
        work.update(part.work)
    work["chunks_inside"] += len(unread)
    work["cells_inside"] += sum(_cell_count(selection, layout.window(e.number)) for e in unread)
    area = math.fsum(part.area for part in parts)
    return Tally(counts, area, _report(selection, table, others, work))


def _tally_batch(
    selection: Selection, ground: Ground | None, entries: Sequence[ChunkEntry]
) -> Tally:
    counts: Counter[int] = Counter()
    work: Counter[str] = Counter()
    areas = []
    for entry in entries:
        search = selection.search(entry)
        count = count_bits(search.bitmap)
        counts[search.plane] += count
        if ground is not None and count:
            areas.append(ground.area(search.window, search.bitmap))
        if search.opened:
            _add_work(work, selection, search)
        elif count:
            work["chunks_inside"] += 1
            work["cells_inside"] += _cell_count(selection, search.window)
    return Tally(counts, math.fsum(areas), work)


def _add_work(work: Counter[str], selection: Selection, search: Search) -> None:
    work["chunks_read"] += 1
    for reading in search.opened.values():
        chunk = reading.chunk
        work["pixels_decoded"] += chunk.pixels_decoded
        work["bytes_read"] += chunk.bytes_read
    if chunk.boundary_cells and not selection.conditions:  # The kernel has counted them.
        inside, boundary = chunk.inside_cells, chunk.boundary_cells
    else:
        inside, boundary = np.bincount(search.cells().ravel(), minlength=3)[[INSIDE, BOUNDARY]]
    work["cells_inside"] += int(inside)
    work["cells_boundary"] += int(boundary)


def _cell_count(selection: Selection, window: Window) -> int:
    return math.prod(cell_grid(window.shape, selection.files.layout.cell_size))


def _report(
    selection: Selection, table: ChunkTable, others: Sequence[OpenStore], done: Counter[str]
) -> dict[str, int]:
    """Totals are those of whole stores: chunks and cells of the first, and the rest of all."""
    layout = selection.files.layout
    raster, tables = layout.raster, [table, *(store.table() for store in others)]
    totals = {
        "chunks": layout.chunk_count,
        "cells": layout.cell_window(Window.of_shape(raster.plane_shape)).size * raster.plane_count,
        "pixels": sum(map(math.prod, [raster.shape, *(store.raster.shape for store in others)])),
        "bytes": sum(int(each.column("length").sum()) for each in tables),
    }
    kinds = {
        "chunks": ("inside", "read"),
        "cells": ("inside", "boundary"),
        "pixels": ("decoded",),
        "bytes": ("read",),
    }
    report: dict[str, int] = {}
    for unit, total in totals.items():
        parts = {f"{unit}_{kind}": done[f"{unit}_{kind}"] for kind in kinds[unit]}
        skipped = max(total - sum(parts.values()), 0)
        report |= {f"{unit}_total": total, f"{unit}_skipped": skipped, **parts}
    return report


def any_match(selection: Selection, table: ChunkTable) -> bool:
    """The table is asked first, then cells, and pixels last.

    The least and the greatest value of a chunk, or of a cell, are those of real pixels.
    """
    rows = plan_rows(selection, table)
    if any(_table_proves(selection, entry) for wave in waves(rows) for entry in table.rows(wave)):
        return True
    task = functools.partial(_batch_proves, selection)
    return any(any(selection.run(task, table.rows(wave))) for wave in waves(rows))


def _table_proves(selection: Selection, entry: ChunkEntry) -> bool:
    interval = selection.interval(selection.files.layout.place(entry.number)[0])
    assert interval is not None
    holds = [interval.low <= end <= interval.high for end in (entry.minimum, entry.maximum)]
    if not any(holds):
        return False
    search = selection.search(entry)
    is_full = all(holds) and entry.count == search.window.size and not selection.conditions
    return search.is_unlimited or (is_full and not search.is_empty)


def _batch_proves(selection: Selection, entries: Sequence[ChunkEntry]) -> bool:
    return any(_chunk_proves(selection.search(entry)) for entry in entries)


def _chunk_proves(search: Search) -> bool:
    if search.interval is None or search.is_empty:
        return False
    with search.reading() as chunk:
        least, most, _ = chunk.index.cell_ranges
    proofs = search.uncut_cells() & (search.interval.holds(least) | search.interval.holds(most))
    return bool(proofs.any() or search.bitmap.any())
