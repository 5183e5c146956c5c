"""Coding the tiles of a plane under a given model."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rangestore.arrays import Array
from rangestore.codecs.cells import Cells
from rangestore.codecs.interface import Encoded, UnsuitableError
from rangestore.codecs.predictive import sweep
from rangestore.codecs.predictive.model import Model
from rangestore.codecs.predictive.narrow import sweep as narrow
from rangestore.codecs.predictive.narrow.work import work_arrays as narrow_work
from rangestore.codecs.predictive.plan import Plan
from rangestore.entropy.alphabet import BINS
from rangestore.entropy.tables import fit_tables
from rangestore.entropy.tans import SKIP, count_numbers, write_streams
from rangestore.kernels.bitmap import TILE, occupied_tiles, pad_to_tiles
from rangestore.kernels.scratch import thread_scratch

_MAX_BODY = 1 << 28  # Lanes hold bit positions in 31 bits.
_FEWEST_IN_CONTEXT = 150


class Residuals(NamedTuple):
    """The folded residuals of the tiles that vary, valid until this thread finds the next."""

    tiles: Array
    tile_count: int
    numbers: Array
    contexts: Array
    counts: Array
    """[context, bin]"""


def residuals_of(values: Array, present: Array, cells: Cells | None, model: Model) -> Residuals:
    """Predict every pixel within its cell's range. With no cells, every prediction is zero."""
    tiles, plan = occupied_tiles(present), Plan(present, cells, model)
    tiles = tiles[~plan.level[tiles]]
    _, places = plan.lanes_of(tiles)
    numbers = thread_scratch("residuals", len(places) * TILE * TILE).view(np.uint32)
    contexts = thread_scratch("contexts", len(numbers) // 4).view(np.uint8)
    given = pad_to_tiles(values), places, plan.geometry, plan.model
    if plan.narrow:
        narrow.find_residuals(*given, narrow_work(), numbers, contexts)
    else:
        sweep.find_residuals(*given, sweep.work_arrays(), numbers, contexts)
    used = len(tiles) * TILE * TILE
    counts = np.zeros((SKIP + 1, BINS), np.int64)
    count_numbers(numbers[:used], contexts[:used], counts)
    return Residuals(tiles, present.size // TILE, numbers[:used], contexts[:used], counts[:SKIP])


def write_tiles(residuals: Residuals, state_bits: int) -> tuple[Encoded, int]:
    """The streams, with their tables as the shared part, and the context of the first table."""
    counts = residuals.counts
    totals = counts.sum(axis=1).cumsum()
    # The rarest contexts at both ends share their neighbour's table.
    few = min(_FEWEST_IN_CONTEXT, totals[-1] // 2)
    first = int(np.searchsorted(totals, few, side="right")) if totals[-1] else 0
    last = max(first, int(np.searchsorted(totals, totals[-1] - few)))
    merged = counts[first : last + 1].copy()
    merged[0] += counts[:first].sum(axis=0)
    merged[-1] += counts[last + 1 :].sum(axis=0)
    tables = fit_tables(merged, state_bits)
    starts = np.arange(len(residuals.tiles) + 1) * TILE * TILE
    body, written = write_streams(tables, residuals.numbers, residuals.contexts, starts, first)
    if len(body) >= _MAX_BODY:
        raise UnsuitableError("The streams are too long.")
    lengths = np.zeros(residuals.tile_count, np.int64)
    lengths[residuals.tiles] = written
    return Encoded(body, shared=tables.description, tile_lengths=lengths), first
