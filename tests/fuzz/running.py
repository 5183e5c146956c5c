"""Running the fuzzer in a process of its own, since bounds checks are compiled in."""

import json
import os
import subprocess
import sys
from pathlib import Path

from tests.fuzz.seeds import all_seeds

ROOT = Path(__file__).parents[2]
KERNEL_CACHE = ROOT / "build" / "fuzz-kernels"


def run_fuzzer(cases, folder, cache=KERNEL_CACHE, seed=0, codecs=None):
    """Yield each codec's counts and failures."""
    seeds = {codec: [data.hex() for data in chunks] for codec, chunks in all_seeds(codecs).items()}
    job = {"seeds": seeds, "seed": seed, "cases": -(-cases // len(seeds))}
    (folder / "job.json").write_text(json.dumps(job))
    environment = {**os.environ, "NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(cache)}
    command = [sys.executable, "-m", "tests.fuzz.worker", str(folder)]
    with subprocess.Popen(command, cwd=ROOT, env=environment, stdout=subprocess.PIPE) as worker:
        yield from map(json.loads, worker.stdout)
    if worker.returncode:
        raise RuntimeError(
            f"The decoders crashed or hung (status {worker.returncode}). "
            f"The last case is {folder / 'current.chunk'}."
        )
