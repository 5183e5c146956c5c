"""One-line notices for the person who is waiting, each shown once, on standard error."""

import functools
import sys


@functools.cache
def notice(message: str) -> None:
    if sys.stderr is not None:
        print(message, file=sys.stderr, flush=True)
