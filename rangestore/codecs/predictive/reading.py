"""Decoding the tiles that `write_tiles` wrote."""

from __future__ import annotations

import numpy as np

from rangestore.arrays import Array
from rangestore.codecs.direct import DirectDecoder
from rangestore.codecs.predictive import sinks, sweep
from rangestore.codecs.predictive.narrow import sweep as narrow
from rangestore.codecs.predictive.narrow.work import work_arrays as narrow_work
from rangestore.codecs.predictive.plan import Plan
from rangestore.codecs.predictive.sinks import Match, Sink
from rangestore.entropy.tables import DecodeTables
from rangestore.kernels.bitmap import TILE
from rangestore.kernels.lanes import WIDE_LANES
from rangestore.kernels.scratch import thread_scratch
from rangestore.raster.window import Window


class TileReader(DirectDecoder):
    def __init__(self, body: Array, starts: Array, plan: Plan, tables: DecodeTables) -> None:
        self._body, self._starts, self._plan = body, starts, plan
        # A reload holds 25 bits or more, so the busier the streams, the sooner the next is due.
        busy = int(np.count_nonzero(starts[1:] - starts[:-1]))
        rate = 8 * len(body) / (TILE * TILE * max(busy, 1))
        reload_mask = 7 if rate < 1.2 else 3 if rate < 4 else 1 if rate < 9 else 0
        entries, state_bits, contexts = tables
        self._coding = entries, state_bits, plan.first_context, contexts - 1, reload_mask

    def __call__(self, tiles: Array) -> Array:
        out = thread_scratch("tiles", (len(tiles) + -len(tiles) % WIDE_LANES) * TILE * TILE)
        self._run(tiles, np.full(len(tiles), TILE), Sink(sinks.KEEP, out))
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
        sink = Sink(sinks.PLACE, wanted=self._plan.present, numbers=(*window, *origin, 0))
        if scaling is None:
            sink = sink._replace(halves=out, numbers=(*window, *origin, int(fill[0])))
        else:
            sink = sink._replace(kind=sinks.SCALE, floats=out, fill=fill.copy(), scaling=scaling)
        depths, level = np.full(len(tiles), min(window.bottom, TILE)), self._plan.level[tiles]
        if level.any():
            _, places = self._plan.lanes_of(tiles[level])
            narrow.drain_level_tiles(
                places, self._plan.geometry, narrow_work(), depths[level], sink
            )
            tiles, depths = tiles[~level], depths[~level]
        self._run(tiles, depths, sink)

    def match(
        self, tiles: Array, depths: Array, first: int, last: int, pending: Array, hits: Array
    ) -> None:
        order = (-depths).argsort(kind="stable")
        self._run(tiles[order], depths[order], None, Match(first, last, pending, hits))

    def _run(
        self, tiles: Array, depths: Array, sink: Sink | None, match: Match | None = None
    ) -> None:
        plan = self._plan
        filled, places = plan.lanes_of(tiles)
        given = self._body, self._starts[filled], places, plan.geometry, plan.model, self._coding
        if plan.narrow:
            narrow.decode_tiles(*given, narrow_work(), depths, sink, match)
        else:
            sweep.decode_tiles(*given, sweep.work_arrays(), depths, sink, match)
