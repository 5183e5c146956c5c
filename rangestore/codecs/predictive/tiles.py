"""Coding the tiles of a plane under a given model, and decoding them, by the kernels that suit."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rangestore.arrays import Array
from rangestore.codecs.cells import Cells
from rangestore.codecs.interface import DirectDecoder, Encoded, UnsuitableError
from rangestore.codecs.predictive import narrow, sinks, sweep
from rangestore.codecs.predictive.model import NEAR_TAPS, PLAIN_SLOTS, WEIGHT_SLOTS, Model
from rangestore.codecs.predictive.narrow import VALUE_LIMIT
from rangestore.codecs.predictive.sinks import Match, Sink
from rangestore.entropy.tables import BINS, DecodeTables, fit_tables
from rangestore.entropy.tans import SKIP, count_numbers, write_streams
from rangestore.kernels.bitmap import TILE, count_bits, occupied_tiles, pad_to_tiles
from rangestore.kernels.bits import int64
from rangestore.kernels.compile import brief_kernel
from rangestore.kernels.lanes import WIDE_LANES
from rangestore.kernels.scratch import thread_scratch
from rangestore.raster.window import Window

_ANY_SPAN = 1 << 32
_NO_ENTRIES = np.zeros(0, np.int32)


class Plan:
    """What the kernels are given for a chunk, and which tiles the `narrow` ones can take."""

    def __init__(
        self, present: Array, cells: Cells | None, model: Model, tables: DecodeTables | None = None
    ) -> None:
        """A decoder gives its `tables`."""
        self.present, self.first_context = present, model.first_context
        size = 16 if cells is None else cells.size
        grid = len(present) // size, present.shape[1] * TILE // (2 * size)
        low, high = np.zeros(grid, np.int32), np.zeros(grid, np.int32)
        self.spans = np.empty(present.size // TILE, np.int64)
        """Of each tile's values. One that spans 0 is flat, and needs no pass."""
        if cells is None:
            self.spans[:] = _ANY_SPAN
        else:
            _bound_cells(cells.minimum, cells.maximum, size, low, high, self.spans)
        is_full = count_bits(present) == present.size * TILE
        # Lanes are 32 bits wide, so they read each word of the bitmap as two.
        self.geometry = present.view(np.int32), low, high, size.bit_length() - 1, is_full
        self.span_limit = 0
        if cells is not None and model.taps == NEAR_TAPS and not model.floats:
            entries, _, contexts = tables or (_NO_ENTRIES, 0, 0)
            last_context = model.first_context + contexts - 1
            self.span_limit = narrow.span_limit(model.weights, entries, last_context)
        slots = WEIGHT_SLOTS[model.taps] if model.choices.size else PLAIN_SLOTS
        self.predictors = model.weights, slots, model.choices, model.block_bits
        self.model = *self.predictors, cells is not None, model.taps != NEAR_TAPS, model.floats

    @property
    def widest(self) -> int:
        return int(self.spans.max(initial=0))


def whole_passes(tiles: int) -> int:
    """How many lanes the passes over so many tiles have."""
    return tiles + -tiles % WIDE_LANES


@brief_kernel
def _bound_cells(
    minimum: Array, maximum: Array, size: int, low: Array, high: Array, spans: Array
) -> None:
    """Fill in ranges for whole tiles, an empty cell getting its tile's, and each tile's span.

    A tile whose predictions may wrap spans every integer.
    """
    down, across, tile = TILE // size, TILE // (2 * size), 0
    for top in range(0, len(low), down):
        for left in range(0, low.shape[1], across):
            least, most, occupied = _ANY_SPAN, -_ANY_SPAN, 0
            rows, cols = min(top + down, len(minimum)), min(left + across, minimum.shape[1])
            for row in range(np.uint64(top), np.uint64(rows)):
                for col in range(np.uint64(left), np.uint64(cols)):
                    if minimum[row, col] <= maximum[row, col]:
                        first, last = np.int32(minimum[row, col]), np.int32(maximum[row, col])
                        low[row, col], high[row, col] = first, last
                        least, most = min(least, int64(first)), max(most, int64(last))
                        occupied += 1
            least, most = (least, most) if occupied else (0, 0)
            for row in range(top, top + down if occupied < down * across else 0):
                for col in range(left, left + across):
                    if row >= rows or col >= cols or minimum[row, col] > maximum[row, col]:
                        low[row, col], high[row, col] = least, most
            may_wrap = least < most and max(-least, most) >= VALUE_LIMIT
            spans[tile] = _ANY_SPAN if may_wrap else most - least
            tile += 1


MAX_BODY = 1 << 28  # Lanes hold bit positions in 31 bits.
# Fewer numbers than this do not repay a table of their own.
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
    tiles = tiles[plan.spans[tiles] != 0]
    numbers = thread_scratch("residuals", whole_passes(len(tiles)) * TILE * TILE).view(np.uint32)
    contexts = thread_scratch("contexts", len(numbers) // 4).view(np.uint8)
    given = pad_to_tiles(values), tiles, plan.geometry
    if plan.widest < plan.span_limit:
        narrow.find_residuals(*given, plan.predictors, narrow.work_arrays(), numbers, contexts)
    else:
        sweep.find_residuals(*given, plan.model, sweep.work_arrays(), numbers, contexts)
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
    if len(body) >= MAX_BODY:
        raise UnsuitableError("The streams are too long.")
    lengths = np.zeros(residuals.tile_count, np.int64)
    lengths[residuals.tiles] = written
    return Encoded(body, shared=tables.description, tile_lengths=lengths), first


class TileReader(DirectDecoder):
    """Decodes the tiles that `write_tiles` wrote."""

    def __init__(self, body: Array, starts: Array, plan: Plan, tables: DecodeTables) -> None:
        self._body, self._starts, self._plan, self._tables = body, starts, plan, tables

    def __call__(self, tiles: Array) -> Array:
        plan, out = self._plan, thread_scratch("tiles", whole_passes(len(tiles)) * TILE * TILE)
        is_wide = bool(plan.spans[tiles].max(initial=0) >= plan.span_limit)
        self._run(tiles, np.full(len(tiles), TILE), is_wide, Sink(sinks.KEEP, out), None)
        return out.reshape(-1, TILE, TILE)[: len(tiles)]

    def place(
        self,
        tiles: Array,
        window: Window,
        out: Array,
        origin: tuple[int, int],
        fill: Array,
        scaling: tuple[float, ...] | None = None,
    ) -> None:
        plan = self._plan
        if scaling is None:
            numbers = *window, *origin, int(fill[0])
            sink = Sink(sinks.PLACE, halves=out, wanted=plan.present, numbers=numbers)
        else:
            sink = Sink(sinks.SCALE, wanted=plan.present, numbers=(*window, *origin, 0))
            sink = sink._replace(floats=out, fill=fill.copy(), scaling=scaling)
        if len(flat := self._run_in_order(tiles, tiles[:0], window.bottom, sink, None)):
            sinks.place_flat_tiles(flat, plan.geometry, sink, out, fill)

    def match(
        self, tiles: Array, depths: Array, first: int, last: int, wanted: Array, hits: Array
    ) -> None:
        self._run_in_order(tiles, depths, len(hits), None, Match(first, last, wanted, hits))

    def _run_in_order(
        self, tiles: Array, depths: Array, bottom: int, sink: Sink | None, match: Match | None
    ) -> Array:
        """Decode the tiles that vary, as `_order_tiles` deals them out. Gives the flat ones."""
        plan, ordered = self._plan, np.empty((3, len(tiles)), np.int64)
        rows = depths, bottom, plan.present.shape[1]
        wide, varied = _order_tiles(tiles, rows, plan.spans, plan.span_limit, ordered)
        if wide:
            self._run(ordered[0, :wide], ordered[1, :wide], True, sink, match)
        if wide < varied:
            self._run(ordered[0, wide:varied], ordered[1, wide:varied], False, sink, match)
        return ordered[0, varied:]

    def _run(
        self, tiles: Array, depths: Array, is_wide: bool, sink: Sink | None, match: Match | None
    ) -> None:
        plan, (entries, state_bits, contexts) = self._plan, self._tables
        given = self._body, self._starts, tiles, plan.geometry
        choice = plan.first_context, contexts - 1
        if is_wide:
            coding, work = (entries, state_bits, *choice), sweep.work_arrays()
            sweep.decode_tiles(*given, plan.model, coding, work, depths, sink, match)
        else:
            coding, scratch = (entries, 1 << state_bits, *choice), narrow.work_arrays()
            narrow.decode_tiles(*given, plan.predictors, coding, scratch, depths, sink, match)


_DEPTH_STEP = 8
_RANKS = TILE // _DEPTH_STEP


@brief_kernel
def _order_tiles(
    tiles: Array, rows: tuple[Array, int, int], spans: Array, span_limit: int, ordered: Array
) -> tuple[int, int]:
    """Fill `ordered` with the tiles and their depths: the wide, the narrow and then the flat.

    The lanes of a pass all decode as many rows as its deepest, so like depths go together. `rows`
    has the tiles' depths or is empty, the row at which all stop, and the tiles in a row. It gives
    where the wide tiles end, with as many others as fill their last pass, and where the flat start.
    """
    (depths, bottom, across), ranks = rows, ordered[2]
    wide = varied = used = done = 0
    for at, tile in enumerate(tiles):
        depth = depths[at] if len(depths) else min(bottom - tile // across * TILE, TILE)
        kind = 2 if spans[tile] == 0 else 0 if spans[tile] >= span_limit else 1
        rank = kind * _RANKS + ((TILE - depth) // _DEPTH_STEP if kind < 2 else 0)
        ranks[at], used = rank << 8 | depth, used | 1 << rank
        wide, varied = wide + (kind == 0), varied + (kind < 2)
    for rank in range(3 * _RANKS):
        for at in range(len(tiles) if used >> rank & 1 else 0):
            if ranks[at] >> 8 == rank:
                ordered[0, done], ordered[1, done], done = tiles[at], ranks[at] & 255, done + 1
    return min(wide + -wide % WIDE_LANES, varied), varied
