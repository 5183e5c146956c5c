"""A range query."""

from __future__ import annotations

from typing import TYPE_CHECKING

from rangestore.output import labelled
from rangestore.output.files import PathLike, export_mask
from rangestore.query.area import require_ground
from rangestore.query.selection import Selection
from rangestore.query.tally import tally
from rangestore.raster.volume import voxel_volumes_ml
from rangestore.store.stored import Stored

if TYPE_CHECKING:
    import xarray


class Query:
    """The valid pixels in a range. Every answer is exact for the decoded raster."""

    def __init__(self, stored: Stored, selection: Selection) -> None:
        self._stored, self._selection = stored, selection

    def count(self) -> int:
        """How many pixels are in range."""
        return tally(self._selection, self._stored.table()).total

    def area(self) -> float:
        """Their ground area in square metres, on the ellipsoid of the CRS."""
        return tally(
            self._selection, self._stored.table(), require_ground(self._stored.raster)
        ).area

    def volume_ml(self) -> float:
        """Their volume in a DICOM or NIfTI scan. NaN if the scan states no voxel size."""
        volumes = voxel_volumes_ml(self._stored.raster)
        counts = tally(self._selection, self._stored.table()).counts
        return float(volumes @ [counts.get(plane, 0) for plane in range(len(volumes))])

    def mask(self) -> xarray.DataArray:
        """A lazy boolean array over the query's window: True in range."""
        return labelled.answer_array(self._stored, self._selection, "mask")

    def values(self) -> xarray.DataArray:
        """A lazy array of physical values, NaN outside the range."""
        return labelled.answer_array(self._stored, self._selection, "values")

    def cells(self) -> xarray.DataArray:
        """A lazy array on the cell grid, from the index alone: 0 outside, 1 boundary, 2 inside."""
        return labelled.answer_array(self._stored, self._selection, "cells")

    def explain(self) -> dict[str, int]:
        """Run `count`, and tell the chunks, cells, pixels and bytes skipped, read and decoded."""
        return tally(self._selection, self._stored.table()).work

    def export(
        self, path: PathLike, *, overwrite: bool = False, progress: bool | None = None
    ) -> None:
        """Write the mask, 1 in range and 0 elsewhere, as a GeoTIFF or NIfTI file."""
        export_mask(self._stored, self._selection, path, overwrite=overwrite, progress=progress)
