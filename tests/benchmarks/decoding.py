"""Decoding speed beside Zstandard: of single chunks, and of a whole array through xarray."""

import tempfile
import time
from pathlib import Path

import numcodecs
import numpy as np
import xarray as xr

import rangestore
from rangestore.numcodecs import Auto
from tests.benchmarks.measuring import best_seconds, data_folder, publish, read_raster, table

NODATA = -32768


def chunks(data):
    """Each case's name, its values and the options that it is encoded with."""

    def corner(name, side=1024):
        return read_raster(data / name)[0][:side, :side].copy()

    gentle, steep, voided = "dem/N52E008.hgt", "dem/N00E010.hgt", "dem/N45E006.hgt"
    return [
        ("1024 x 1024, gentle", corner(gentle), {}),
        ("1024 x 1024, steep", corner(steep), {}),
        ("1024 x 1024, steep with voids", corner(voided), {}),
        ("The same without `nodata`", corner(voided), {"nodata": None}),
        ('1024 x 1024, gentle, `effort="fast"`', corner(gentle), {"effort": "fast"}),
        ('1024 x 1024, steep, `effort="fast"`', corner(steep), {"effort": "fast"}),
        ("256 x 256", corner(gentle, 256), {}),
        ("1024 x 1024, nearly all sea", corner("mosaic/N54E015.tif"), {}),
        ("1024 x 1024, all sea", corner("mosaic/N54E014.tif"), {}),
    ]


def chunk_row(name, values, options):
    zstd, codec = numcodecs.Zstd(), Auto(**{"nodata": NODATA, **options})
    theirs, ours = zstd.encode(values), codec.encode(values)
    np.testing.assert_array_equal(codec.decode(ours), values)
    times = best_seconds(
        lambda: zstd.decode(theirs), lambda: codec.decode(ours), repeats=100, clock=time.thread_time
    )
    return row(name, [8 * len(stream) / values.size for stream in (theirs, ours)], times)


def mean_rows(data):
    """All arrays have the same chunks and nodata, so xarray does the same work after decoding.

    One is not compressed at all, which shows the most that any codec could gain.
    """
    tiles = [read_raster(path)[0] for path in sorted((data / "dem").glob("*.hgt"))]
    values = np.tile(np.hstack(tiles), (2, 1))
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{name}.zarr") for name in ("plain", "store", "raw")]
        rangestore.compress(values, paths[1], nodata=NODATA, progress=False)
        [name] = xr.open_zarr(paths[1], consolidated=False).data_vars
        plain = xr.Dataset({name: (("y", "x"), values)})
        for path, codecs in (paths[0], {}), (paths[2], {"compressors": None}):
            encoding = {name: {"chunks": (1024, 1024), "_FillValue": NODATA, **codecs}}
            plain.to_zarr(path, encoding=encoding, consolidated=False)
        jobs = [
            lambda path=path: float(xr.open_zarr(path, consolidated=False)[name].mean())
            for path in paths
        ]
        np.testing.assert_allclose([job() for job in jobs], values[values != NODATA].mean(), 1e-5)
        sizes = [sum(f.stat().st_size for f in path.rglob("*") if f.is_file()) for path in paths]
        rates, times = [8 * size / values.size for size in sizes], best_seconds(*jobs, repeats=15)
        return [
            row("`xr.open_zarr(...).mean()`, 14 Mpx", rates[:2], times[:2]),
            row("The same, with uncompressed Zarr in our place", rates[::2], times[::2]),
        ]


def row(name, rates, times):
    figures = [f"{rate:.2f}" for rate in rates] + [f"{1e3 * seconds:.3g}" for seconds in times]
    return [name, *figures, f"{times[0] / times[1]:.2f}"]


if __name__ == "__main__":
    folder = data_folder()
    rows = [*(chunk_row(*case) for case in chunks(folder)), *mean_rows(folder)]
    header = ["SRTM", "Zstd, bit/px", "Ours, bit/px", "Zstd, ms", "Ours, ms", "Times faster"]
    publish("benchmarks.md", "decoding", table(header, rows))
