"""The `predictive` codec: fitted causal taps and tANS, with tiles as SIMD lanes.

Its weights sum to one and its predictions start from the index, so adding a constant to a plane
changes the index and not one bit of the payload.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

from rangestore.codecs.interface import Codec, Encoded, Payload, Plane, TileDecoder
from rangestore.codecs.predictive.fitting import fit_blocks, fit_zones
from rangestore.codecs.predictive.model import (
    ALL_TAPS,
    MAX_PREDICTORS,
    NEAR_TAPS,
    Model,
    read_model,
    write_model,
)
from rangestore.codecs.predictive.tiles import Plan, TileReader, residuals_of, write_tiles
from rangestore.entropy.tables import estimate_bits, read_tables
from rangestore.errors import OptionError

# Up to this size, even the default effort asks whether several predictors would pay.
_QUICK_PIXELS = 1 << 18
_MIXED_GAIN = 0.012
"""In bit/px. Air, tissue and bone differ by this much; most terrain does not."""
_ONE_TABLE_COST = 1.08
"""How much larger the fast effort lets a chunk grow, to spare its decoder the contexts."""


@dataclass(frozen=True)
class Predictive(Codec):
    name: ClassVar[str] = "predictive"

    taps: int | None = None
    """12, or 24, which is smaller and slower. By default it follows the effort."""
    predictors: int | None = None
    """The most that a chunk may have, from 1 to 32. By default it follows the effort."""

    def __post_init__(self) -> None:
        if self.taps not in (None, NEAR_TAPS, ALL_TAPS):
            raise OptionError(f"The predictive option taps is {self.taps}. Choose 12 or 24.")
        if self.predictors is not None and not 1 <= self.predictors <= MAX_PREDICTORS:
            raise OptionError(
                f"The predictive option predictors is {self.predictors}. Give 1 to 32."
            )

    def encode(self, plane: Plane) -> Encoded:
        return min((_encode(plane, model) for model in self._models(plane)), key=lambda e: e.size)

    def _models(self, plane: Plane) -> Iterator[Model]:
        """The models that are worth coding the plane with, at its effort."""
        thorough = plane.effort == "max"
        quick = plane.effort == "default" and plane.values.size <= _QUICK_PIXELS
        model, gain = fit_zones(plane, thorough or quick)
        mixed = gain > _MIXED_GAIN
        taps, counts = self.taps or (ALL_TAPS if thorough else NEAR_TAPS), []
        if self.predictors or thorough:
            counts = [self.predictors] if self.predictors else [2, 32 if mixed else 8]
        elif mixed:
            counts = [8]
        if taps == NEAR_TAPS and counts in ([], [1]):
            yield model
            return
        if self.taps is None and self.predictors is None:
            yield model
        # The moments of 8 x 8 blocks take 19 bytes a pixel, so a huge chunk gets larger blocks.
        block_bits = 3 if thorough and plane.values.size <= 1 << 22 else 4
        yield from fit_blocks(plane, model, taps, counts or [1], block_bits)

    @classmethod
    def tile_decoder(cls, payload: Payload) -> TileDecoder:
        if "plan" not in payload.memo:
            model, at = read_model(payload.shared, payload.shape)
            tables, _ = read_tables(payload.shared, at)
            payload.memo["plan"] = Plan(payload.present, payload.cells, model, tables), tables
        return TileReader(payload.body, payload.tile_starts, *payload.memo["plan"])


def _encode(plane: Plane, model: Model) -> Encoded:
    residuals = residuals_of(plane.values, plane.present, plane.cells, model)
    # Few states build faster and stay in the cache, but cannot price a nearly certain zero.
    zeros, total = residuals.counts[:2, 0].sum(), residuals.counts.sum()
    fine = zeros > total / 20 or plane.effort == "max"
    if plane.effort == "fast":
        merged = residuals.counts.sum(axis=0, keepdims=True)
        if estimate_bits(merged) <= _ONE_TABLE_COST * estimate_bits(residuals.counts):
            residuals = residuals._replace(counts=merged)
    encoded, first_context = write_tiles(residuals, 9 + 2 * fine if total > 1 << 16 else 8 + fine)
    described = write_model(model._replace(first_context=first_context))
    return encoded._replace(shared=described + encoded.shared)
