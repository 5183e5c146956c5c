"""Coding chunks for a store that exists, by the settings that it records."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from rangestore.arrays import Array
from rangestore.chunk.reader import Chunk
from rangestore.chunk.settings import Settings, valid_pixels
from rangestore.chunk.trial import Errors
from rangestore.chunk.writer import is_all_fill, write_chunk
from rangestore.kernels.bitmap import unpack_bitmap
from rangestore.store.array_document import read_array_document
from rangestore.store.layout import Layout
from rangestore.store.objects import Objects
from rangestore.store.packing import Encoded
from rangestore.store.table import entry_of

_RECORDED = ("codec", "options", "max_error", "bpp", "psnr", "effort", "preserve", "peak")


@dataclass(frozen=True)
class Recoder:
    layout: Layout
    fill: int | float
    """What plain Zarr reads where a chunk is absent. It need not be the raster's nodata."""

    @classmethod
    def of(cls, objects: Objects, layout: Layout) -> Recoder:
        document = read_array_document(objects, layout.prefix)
        return cls(layout, layout.raster.fill_value if document is None else document.fill)

    @property
    def may_omit(self) -> bool:
        """Whether an absent chunk reads the same through plain Zarr as through the index."""
        ours, theirs = np.array(
            [self.layout.raster.fill_value, self.fill], self.layout.raster.dtype
        )
        return bool(ours == theirs or (ours != ours and theirs != theirs))

    def settings_for(self, number: int) -> Settings:
        layout, raster = self.layout, self.layout.raster
        band = raster.band(layout.place(number)[0])
        return Settings(
            **{name: layout.encoding[name] for name in _RECORDED if name in layout.encoding},
            nodata=raster.nodata,
            scale=band.scale,
            offset=band.offset,
            forced_cell_size=layout.cell_size,
        )

    def encode(self, number: int, values: Array, valid: Array) -> Encoded | None:
        """Within the store's bound. None if the chunk needs no object."""
        return self._encode(number, values, valid, self.settings_for(number))

    def encode_exactly(
        self, number: int, values: Array, valid: Array, errors: tuple[float, float]
    ) -> Encoded | None:
        """Losslessly, for pixels that have `errors` already."""
        settings = self.settings_for(number)
        options = {name: value for name, value in settings.options.items() if name != "step"}
        exact = dataclasses.replace(settings, options=options, max_error=0, bpp=None, psnr=None)
        return self._encode(number, values, valid, exact, Errors(*map(float, errors)))

    def _encode(
        self,
        number: int,
        values: Array,
        valid: Array,
        settings: Settings,
        errors: Errors | None = None,
    ) -> Encoded | None:
        raster = self.layout.raster
        present = valid_pixels(values, raster.nodata, valid)
        if self.may_omit and is_all_fill(values, present, raster.fill_value):
            return None
        written = write_chunk(values, settings, present, self.layout.form)
        return entry_of(number, *written[:3], errors or written.errors), written.data


def valid_of(chunk: Chunk) -> Array:
    return np.array(unpack_bitmap(chunk.index.valid, chunk.shape))
