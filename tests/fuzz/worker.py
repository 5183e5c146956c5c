"""The process that decodes, under bounds checks. It prints a line of JSON for each codec."""

import faulthandler
import json
import random
import sys
import traceback
import warnings
from collections import Counter
from pathlib import Path

import numba
import numpy as np

from rangestore.chunk.reader import Chunk
from rangestore.errors import DamageError, MissingDependencyError
from rangestore.values.ranges import Interval
from tests.fuzz.mutation import Sections, mutate_chunk

HANG_SECONDS = 300
"""For a hundred cases, which may have to compile a kernel first."""


def decode(data, turn):
    """Read a chunk in one of the ways that the product does."""
    chunk = Chunk(data)
    if turn % 4 == 0:
        least, most, _ = chunk.index.cell_ranges
        ends = sorted([least.flat[0].item(), most.flat[0].item()]) if least.size else [0, 0]
        chunk.hits(Interval(ends[0], ends[0] if turn % 8 else ends[1]))
    elif turn % 8 == 1:
        assert chunk.read_reduced(2).shape == tuple(-(-side // 2) for side in chunk.shape)
    else:
        assert chunk.read().shape == chunk.shape


def fuzz(seeds, cases, rng, current):
    """`current` is a file that holds the case in hand, and so outlives a crash."""
    outcomes, failures = Counter(), {}
    for data in seeds:
        for turn in range(3):
            decode(data, turn)
    sections = [Sections.of(data) for data in seeds]
    for turn in range(cases):
        if turn % 100 == 0:
            faulthandler.dump_traceback_later(HANG_SECONDS, exit=True)
        data = mutate_chunk(rng.choice(sections), sections, rng)
        current.seek(0)
        current.write(data)
        current.truncate()
        try:
            decode(data, turn)
            outcomes["decoded"] += 1
        except (DamageError, MissingDependencyError):
            outcomes["refused"] += 1
        except Exception as error:
            outcomes["failed"] += 1
            frame = traceback.extract_tb(error.__traceback__)[-1]
            place = f"{type(error).__name__} at {frame.filename}:{frame.lineno}"
            failures.setdefault(place, {"error": str(error), "turn": turn, "chunk": data.hex()})
    faulthandler.cancel_dump_traceback_later()
    return {**outcomes, "failures": failures}


def checks_bounds():
    try:
        numba.njit(lambda values: values[1])(np.zeros(2)[:1])
    except IndexError:
        return True
    return False


def main(folder):
    if not checks_bounds():
        sys.exit("Numba is not checking bounds.")
    job = json.loads((folder / "job.json").read_text())
    warnings.simplefilter("error", RuntimeWarning)
    faulthandler.enable()
    with (folder / "current.chunk").open("wb", buffering=0) as current:
        for codec, seeds in job["seeds"].items():
            rng = random.Random(f"{job['seed']} {codec}")
            result = fuzz(list(map(bytes.fromhex, seeds)), job["cases"], rng, current)
            print(json.dumps({"codec": codec, **result}), flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
