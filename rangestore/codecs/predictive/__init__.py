"""The `predictive` codec: fitted causal taps and tANS, with tiles as SIMD lanes.

Its weights sum to one and its predictions start from the index, so adding a constant to a plane
changes the index and not one bit of the payload.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from rangestore.codecs.interface import Codec, Encoded, Payload, Plane, TileDecoder
from rangestore.codecs.predictive.fitting import fit_blocks, fit_zones
from rangestore.codecs.predictive.model import Model, read_model, write_model
from rangestore.codecs.predictive.tiles import residuals_of, tile_reader, write_tiles
from rangestore.entropy.tables import read_tables


@dataclass(frozen=True)
class Predictive(Codec):
    name: ClassVar[str] = "predictive"

    def encode(self, plane: Plane) -> Encoded:
        model = fit_zones(plane)
        if plane.effort == "max":
            model = fit_blocks(plane, model, 24, 16, 3)._replace(context_bits=2)
        return _encode(plane, model, 12 if plane.effort == "max" else 10)

    @classmethod
    def tile_decoder(cls, payload: Payload) -> TileDecoder:
        model, at = read_model(payload.shared, payload.shape)
        tables, _ = read_tables(payload.shared, at)
        return tile_reader(
            payload.body, payload.tile_starts, payload.present, payload.cells, model, tables
        )


def _encode(plane: Plane, model: Model, state_bits: int) -> Encoded:
    residuals = residuals_of(plane.values, plane.present, plane.cells, model)
    encoded, first_context = write_tiles(residuals, state_bits)
    described = write_model(model._replace(first_context=first_context))
    return encoded._replace(shared=described + encoded.shared)
