"""Every region of a selection, handed over as soon as it is complete."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
from dask.system import CPU_COUNT

from rangestore.arrays import Array
from rangestore.query.regions.components import NO_COMPONENTS, Components, Minimum
from rangestore.query.regions.neighbours import Neighbours
from rangestore.query.regions.runs import Runs
from rangestore.query.regions.seams import Seams
from rangestore.query.regions.space import Space
from rangestore.query.selection import Selection
from rangestore.store.layout import Layout
from rangestore.store.table import ChunkTable

Result = TypeVar("Result")

_RUNS_IN_WAVE = 1 << 19
"""What comes back from a wave of chunks grows with their runs, so this bounds the memory."""
_CHUNKS_IN_WAVE = 512


def sweep(
    selection: Selection,
    table: ChunkTable,
    neighbours: Neighbours,
    minimum: Minimum,
    finish: Callable[[Components], Result],
    outline: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> Iterator[Result]:
    """What `finish` makes of each batch of complete regions. It runs in tasks where it can."""
    layout, seams = selection.files.layout, Seams(selection, table, neighbours)
    describe = functools.partial(_describe, layout, Space(layout.raster), minimum, finish, outline)
    held, nodes = NO_COMPONENTS, np.empty(0, np.int64)
    done, size = 0, 4 * CPU_COUNT
    while done < len(seams.plan):
        rows = np.arange(done, min(done + size, len(seams.plan)))
        pieces = seams.label(rows, describe)
        results, parts, run_counts = zip(*(piece.findings for piece in pieces), strict=True)
        yield from (result for result in results if result is not None)
        nodes = np.concatenate([nodes, *map(seams.nodes_of, pieces)])
        nodes, groups = np.unique(seams.roots(nodes), return_inverse=True)
        held = Components.joined([held, *parts]).merged(groups)
        goes_on = np.isin(nodes, seams.doors()[0])
        if len((complete := minimum.applied(held.only(~goes_on))).sums):
            yield finish(complete)
        held, nodes, done = held.only(goes_on), nodes[goes_on], done + len(rows)
        fitting = size * _RUNS_IN_WAVE // max(sum(run_counts), 1)
        size = max(min(fitting, 4 * size, _CHUNKS_IN_WAVE), CPU_COUNT)
        if progress is not None:
            progress(done, len(seams.plan))


def _describe(
    layout: Layout,
    space: Space,
    minimum: Minimum,
    finish: Callable[[Components], Any],
    outline: bool,
    number: int,
    runs: Runs,
    node_labels: Array,
) -> tuple[Any, Components, int]:
    """The result for the regions that lie within a chunk, the parts of the others, and the runs."""
    if not runs.count:
        return None, NO_COMPONENTS, 0
    found = Components.of(runs, space, layout.place(number)[0], layout.window(number), outline)
    is_node = np.zeros(runs.count, bool)
    is_node[node_labels] = True
    complete = minimum.applied(found.only(~is_node))
    return finish(complete) if len(complete.sums) else None, found.only(is_node), len(runs.rows)
