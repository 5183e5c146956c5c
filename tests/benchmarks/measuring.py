"""What the benchmarks share: real rasters, timing and tables."""

import os
import re
import sys
import time
from pathlib import Path

import numpy as np
import rasterio

DOCS = Path(__file__).parents[2] / "docs"
PICTURES = DOCS / "img"


def data_folder():
    folder = os.environ.get("RANGESTORE_DATA")
    if not folder or not Path(folder).is_dir():
        sys.exit("Set RANGESTORE_DATA to the folder of real rasters.")
    return Path(folder).resolve()


def read_raster(path):
    """The first band, and which of its pixels are valid."""
    with rasterio.open(path) as source:
        values = source.read(1)
        return values, (source.read_masks(1) > 0) & ~np.isnan(values)


def best_seconds(*jobs, repeats=5, clock=time.perf_counter):
    """The best time of each job, after one warm-up. Jobs take turns, so they share any noise."""
    times = [[] for _ in jobs]
    for _ in range(repeats + 1):
        for job, taken in zip(jobs, times, strict=True):
            start = clock()
            job()
            taken.append(clock() - start)
    return [min(taken[1:]) for taken in times]


def table(header, rows):
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines) + "\n"


def publish(page, name, text):
    """Print a result, and put it between its markers in a page of docs/."""
    print(text)
    path, start, end = DOCS / page, f"<!-- {name} -->", f"<!-- /{name} -->"
    old, block = path.read_text("utf-8") if path.exists() else "", f"{start}\n{text.strip()}\n{end}"
    new, found = re.subn(f"{start}.*{end}", lambda _: block, old, flags=re.DOTALL)
    path.write_text(new if found else f"{old}\n{block}\n", "utf-8")
