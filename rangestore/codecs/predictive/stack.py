"""Decoding many small planes at once.

A plane of one tile would leave all lanes but one idle. So planes are stacked into a tall one, in
which each tile brings its own plane's weights and tables.
"""

from __future__ import annotations

from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from rangestore.arrays import Array, Shape
from rangestore.codecs.cells import Cells
from rangestore.codecs.predictive import sweep
from rangestore.codecs.predictive.model import Model, read_model_stack
from rangestore.codecs.predictive.tiles import Plan, whole_passes
from rangestore.entropy.tables import read_table_stack
from rangestore.kernels.bitmap import TILE


class PayloadStack(NamedTuple):
    """The `Payload`s of planes of one shape. All but `shape` and `data` have a row for each."""

    shape: Shape
    data: Array
    """Padded bytes, of which the rest are places."""
    present: Array
    cells: Cells
    shared: Array
    """Where the shared section starts, and where it ends."""
    tile_starts: Array


def decode_stack(stack: PayloadStack) -> Array:
    """The integers [plane, tile, row, column]."""
    starts, ends = stack.shared.T.copy()
    models, starts = read_model_stack(stack.data, starts, ends, stack.shape)
    entries, *tables = read_table_stack(stack.data, starts, ends)
    alike: dict[Any, list[int]] = defaultdict(list)
    for at, model in enumerate(models):  # The lanes of a pass must agree on these.
        alike[model.taps, model.floats, model.block_bits, model.choices.size].append(at)
    out = np.empty((len(models), stack.present[0].size // TILE, TILE, TILE), np.int32)
    for planes in alike.values():
        own = [table[planes] for table in tables]
        out[planes] = _decode(stack, planes, [models[at] for at in planes], entries, own)
    return out


def _decode(
    stack: PayloadStack, planes: list[int], models: list[Model], entries: Array, tables: list[Array]
) -> Array:
    weights = [model.weights for model in models]
    first_weight = np.cumsum([0, *map(len, weights[:-1])])
    choices = np.array([model.choices for model in models]) + first_weight[:, None, None]
    model = models[0]._replace(weights=np.concatenate(weights), choices=np.concatenate(choices))
    # Each plane is padded to whole tiles, so empty cells lie between them.
    size, (_, rows, cols) = stack.cells.size, stack.cells.minimum.shape
    minimum, maximum = np.zeros((2, len(planes), stack.present.shape[1] // size, cols), np.int64)
    minimum[:, rows:] = 1
    minimum[:, :rows], maximum[:, :rows] = stack.cells.minimum[planes], stack.cells.maximum[planes]
    cells = Cells(size, minimum.reshape(-1, cols), maximum.reshape(-1, cols), None)
    plan = Plan(stack.present[planes].reshape(-1, stack.present.shape[2]), cells, model)

    starts = stack.tile_starts[planes, :-1].astype(np.int32)
    filled = np.arange(whole_passes(starts.size)).clip(max=starts.size - 1)
    first_entry, state_bits, contexts = tables
    first_context = [model.first_context for model in models]
    own = np.array([first_weight, first_entry, state_bits, first_context, contexts - 1], np.int32)
    out = np.empty(len(filled) * TILE * TILE, np.int32)
    sweep.decode_stack(
        stack.data,
        starts.ravel(),
        filled,
        plan.geometry,
        plan.model,
        entries,
        tuple(own.take(filled // starts.shape[1], axis=1)),
        sweep.work_arrays(),
        out,
    )
    return out.reshape(-1, TILE, TILE)[: starts.size].reshape(len(planes), -1, TILE, TILE)
