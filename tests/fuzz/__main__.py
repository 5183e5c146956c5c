"""Fuzz every decoder with repaired checksums, under bounds checks: `python -m tests.fuzz`."""

import argparse
import json
import sys
import tempfile
from pathlib import Path

from tests.fuzz.running import KERNEL_CACHE, run_fuzzer


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.fuzz", description=__doc__)
    parser.add_argument("--cases", type=int, default=1_000_000, help="shared among the codecs")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--codec", action="append", help="only this one; may be repeated")
    parser.add_argument("--cache", type=Path, default=KERNEL_CACHE)
    options = parser.parse_args()
    folder, failed = Path(tempfile.mkdtemp(prefix="rangestore-fuzz-")), 0
    print("| Codec | Cases | Decoded | Refused | Failed |\n|---|---|---|---|---|", flush=True)
    cache = options.cache.absolute()
    for result in run_fuzzer(options.cases, folder, cache, options.seed, options.codec):
        counts = [result.get(outcome, 0) for outcome in ("decoded", "refused", "failed")]
        cells = [result["codec"], *(f"{count:,}" for count in (sum(counts), *counts))]
        print(f"| {' | '.join(cells)} |", flush=True)
        for place, failure in result["failures"].items():
            failed += 1
            path = folder / f"failure-{failed}.json"
            path.write_text(json.dumps(failure))
            print(f"{place}: {failure['error']} ({path})", file=sys.stderr)
    sys.exit(1 if failed else 0)


if __name__ == "__main__":
    main()
