"""Time and memory of compressing many small tiles, under a limit of 256 open files.

Needs Linux or macOS.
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


def small_tiles(folder, sample, count):
    """Without voids, so that the number of pixels to expect is known."""
    values, valid = read_raster(sample)
    values *= valid
    for number in range(count):
        row, col = (SMALL * place for place in divmod(number, 50))
        tile = values[row % 1024 :, col % 1024 :][:SMALL, :SMALL]
        write(folder / f"{number}.tif", tile, transform=at(col, row))


def compress(folder, sample):
    """Seconds, peak MiB, and the number of valid pixels in the store."""
    hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (OPEN_FILES, hard_limit))
    rangestore.compress(sample, folder.with_name("warm.zarr"))
    start = time.perf_counter()
    store = rangestore.compress(folder, folder.with_name("mosaic.zarr"))
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, peak / (2**20 if sys.platform == "darwin" else 2**10), store.query().count()


def measure(tiles):
    sample = data_folder() / "dem" / "N52E008.hgt"
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch) / "tiles"
        folder.mkdir()
        small_tiles(folder, sample, tiles)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            seconds, peak, count = process.submit(compress, folder, sample).result()
    assert count == tiles * SMALL**2
    return f"{tiles:,}", f"{seconds:.1f}", f"{1e3 * seconds / tiles:.1f}", f"{peak:.0f}"


if __name__ == "__main__":
    header = ["GeoTIFFs of 64 x 64 pixels", "Seconds", "ms per tile", "Peak MiB"]
    publish("benchmarks.md", "mosaic_scaling", table(header, map(measure, (1250, 5000))))
