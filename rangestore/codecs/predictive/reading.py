"""Decoding the tiles that `write_tiles` wrote."""

from __future__ import annotations

import numpy as np

from rangestore.arrays import Array
from rangestore.codecs.cells import Cells
from rangestore.codecs.direct import DirectDecoder
from rangestore.codecs.predictive import narrow, narrow_row, sweep
from rangestore.codecs.predictive.model import Model
from rangestore.codecs.predictive.plan import Plan
from rangestore.entropy.tables import DecodeTables
from rangestore.kernels.bitmap import TILE
from rangestore.kernels.scratch import thread_scratch
from rangestore.raster.window import Window

_NO_TILES, _NO_PLANE = np.zeros(0, np.int32), np.zeros((0, 0), np.uint16)


class TileReader(DirectDecoder):
    def __init__(
        self,
        body: Array,
        starts: Array,
        present: Array,
        cells: Cells | None,
        model: Model,
        tables: DecodeTables,
    ) -> None:
        self._body, self._starts, self._plan = body, starts, Plan(present, cells, model)
        self._present, self.is_direct = present, self._plan.narrow
        # A reload holds 25 bits or more, so the busier the streams, the sooner the next is due.
        rate = 8 * len(body) / (TILE * TILE * max(np.count_nonzero(starts[1:] - starts[:-1]), 1))
        reload_mask = 7 if rate < 1.2 else 3 if rate < 4 else 1 if rate < 9 else 0
        entries, state_bits, contexts = tables
        self._coding = entries, state_bits, model.first_context, contexts - 1, reload_mask

    def __call__(self, tiles: Array) -> Array:
        plan = self._plan
        filled, places = plan.lanes_of(tiles)
        out = thread_scratch("tiles", len(filled) * TILE * TILE)
        if plan.narrow:
            sink = narrow.KEEP, out, _NO_PLANE, self._present, self._present, (0,) * 7
            self._run(tiles, np.full(len(tiles), TILE), sink)
        else:
            given = self._body, self._starts[filled], places, plan.geometry, plan.model
            sweep.decode_tiles(*given, self._coding, sweep.work_arrays(), out)
        return out.reshape(-1, TILE, TILE)[: len(tiles)]

    def place(
        self, tiles: Array, window: Window, out: Array, origin: tuple[int, int], fill: int
    ) -> None:
        numbers = (*window, *origin, fill)
        sink = narrow.PLACE, _NO_TILES, out, self._present, self._present, numbers
        self._run(tiles, np.full(len(tiles), min(window.bottom, TILE)), sink)

    def match(
        self, tiles: Array, depths: Array, first: int, last: int, pending: Array, hits: Array
    ) -> None:
        order = (-depths).argsort(kind="stable")
        sink = narrow.MATCH, _NO_TILES, _NO_PLANE, pending, hits, (first, last, 0, 0, 0, 0, 0)
        self._run(tiles[order], depths[order], sink)

    def _run(self, tiles: Array, depths: Array, sink: narrow.Sink) -> None:
        plan = self._plan
        filled, places = plan.lanes_of(tiles)
        given = self._body, self._starts[filled], places, plan.geometry, plan.model, self._coding
        narrow.decode_tiles(*given, narrow_row.work_arrays(), depths, sink)
