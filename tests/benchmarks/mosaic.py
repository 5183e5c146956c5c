"""data/mosaic merged into one raster, in each form that the benchmarks compare."""

import tempfile
from pathlib import Path
from typing import NamedTuple

import rasterio
import rasterio.merge
import zarr

import rangestore
from tests.benchmarks.measuring import data_folder

ZSTD_TIFF = {"driver": "GTiff", "tiled": True, "blockxsize": 512, "blockysize": 512}
ZSTD_TIFF |= {"compress": "zstd", "predictor": 2}


class Mosaic(NamedTuple):
    tiff: Path
    zarr: Path
    """Default Zarr, in chunks of 1024 x 1024."""
    store: Path


def merged_mosaic():
    """The peers' files are kept between runs. The store is made again if it no longer opens."""
    folder = Path(tempfile.gettempdir()) / "rangestore-benchmarks"
    mosaic = Mosaic(folder / "mosaic.tif", folder / "plain.zarr", folder / "store.zarr")
    if not mosaic.zarr.exists():
        folder.mkdir(exist_ok=True)
        tiles = sorted((data_folder() / "mosaic").glob("*.tif"))
        values, transform = rasterio.merge.merge(tiles)
        with rasterio.open(tiles[0]) as first:
            profile = {**first.profile, **ZSTD_TIFF, "transform": transform}
        profile |= {"height": values.shape[1], "width": values.shape[2]}
        with rasterio.open(mosaic.tiff, "w", **profile) as merged:
            merged.write(values)
        zarr.create_array(mosaic.zarr, data=values[0], chunks=(1024, 1024))
    try:
        rangestore.open(mosaic.store).query(100, 101).count()
    except rangestore.RangestoreError:
        rangestore.compress(mosaic.tiff, mosaic.store, overwrite=True)
    return mosaic
