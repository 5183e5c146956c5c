"""Time and memory of compressing mosaics: many small tiles, a sparse grid, and 4 Gpx.

Each runs in a process of its own, under a limit of 256 open files. Needs Linux or macOS.
Name cases (small, sparse, large) as arguments to run only those.
"""

import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import rangestore
from tests.benchmarks.measuring import data_folder, publish, read_raster, table
from tests.sources.reading import at, write

OPEN_FILES = 256
SMALL = 64
SRTM_ROWS, SRTM_COLUMNS = 40, 70


def solid(sample):
    """Without voids, so that the number of pixels to expect is known."""
    values, valid = read_raster(sample)
    return values * valid


def small_tiles(folder, sample, count):
    values = solid(sample)
    for number in range(count):
        row, col = (SMALL * place for place in divmod(number, 50))
        tile = values[row % 1024 :, col % 1024 :][:SMALL, :SMALL]
        write(folder / f"{number}.tif", tile, transform=at(col, row))
    return count * SMALL**2


def far_apart(folder, sample):
    tile = solid(sample)[:1024, :1024]
    for name, corner in (("a", 0), ("b", 999 * 1024)):
        write(folder / f"{name}.tif", tile, transform=at(corner, corner))
    return 2 * tile.size


def repeated_srtm(folder, sample):
    """An .hgt file takes its position from its name, so links to one file make a mosaic."""
    original = folder.with_name("original")
    solid(sample).astype(">i2").tofile(original)
    for north in range(SRTM_ROWS):
        for east in range(SRTM_COLUMNS):
            (folder / f"N{north:02}E{east:03}.hgt").hardlink_to(original)
    return (SRTM_ROWS * 1200 + 1) * (SRTM_COLUMNS * 1200 + 1)


def compress(folder, sample):
    """Seconds, peak MiB, and the number of valid pixels in the store."""
    hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (OPEN_FILES, hard_limit))
    rangestore.compress(sample, folder.with_name("warm.zarr"))
    start = time.perf_counter()
    store = rangestore.compress(folder, folder.with_name("mosaic.zarr"))
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, peak / (2**20 if sys.platform == "darwin" else 2**10), store.query().count()


def measure(name, lay_out, *arguments):
    sample = data_folder() / "dem" / "N52E008.hgt"
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch) / "tiles"
        folder.mkdir()
        pixels = lay_out(folder, sample, *arguments)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            seconds, peak, count = process.submit(compress, folder, sample).result()
        tiles = len(list(folder.iterdir()))
    assert count == pixels, f"{name}: {count} of {pixels} pixels were stored"
    figures = (
        f"{pixels / 1e6:,.0f}",
        f"{seconds:.1f}",
        f"{1e3 * seconds / tiles:.1f}",
        f"{peak:.0f}",
    )
    return name, f"{tiles:,}", *figures


def main(chosen):
    cases = [
        ("small", "64 x 64 GeoTIFFs", small_tiles, 1250),
        ("small", "64 x 64 GeoTIFFs", small_tiles, 5000),
        ("sparse", "Corners of a grid of a million chunks", far_apart),
        ("large", "One SRTM tile, repeated", repeated_srtm),
    ]
    rows = [measure(*case) for key, *case in cases if key in chosen or not chosen]
    text = table(["Mosaic", "Tiles", "Mpx", "Seconds", "ms per tile", "Peak MiB"], rows)
    if chosen:
        print(text)
    else:
        publish("sources.md", "mosaic_scaling", text)


if __name__ == "__main__":
    main(sys.argv[1:])
