"""Steps 2 to 6 of the paper: block DCTs, the average energy block, and the set S_M.

Frequency (k, l) of a block has the index 8k + l, which is one less than in the paper's Figure 1.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rangestore.plugin import Array, OptionError, Shape
from rangestore_otic.blocks import BASIS, FREQUENCIES, REACH, SIDE, block_grid


def _zigzag_place(index: int) -> tuple[int, int]:
    row, column = divmod(index, SIDE)
    return row + column, row if (row + column) % 2 else column


ZIGZAG = np.array(sorted(range(FREQUENCIES), key=_zigzag_place))
SCANS = ("energy", "zigzag")


class Analysis(NamedTuple):
    """All that coding needs, for any M and any step."""

    shape: Shape
    shift: int
    """What was taken from every pixel: their mean, in place of the paper's 128."""
    coefficients: Array
    """Indexed [frequency, block], with blocks in raster order."""
    energy: Array
    """The 8 x 8 average energy block of equation 1."""

    def selection(self, keep: int, scan: str = "energy") -> Array:
        """S_M for M = `keep`, strongest first; or the first `keep` of the zigzag scan."""
        if scan not in SCANS or not 1 <= keep <= FREQUENCIES:
            raise OptionError(
                f"Cannot keep {keep!r} coefficients by the scan {scan!r}. "
                f"Keep 1 to {FREQUENCIES}, by {' or '.join(SCANS)}."
            )
        if scan == "zigzag":
            return ZIGZAG[:keep].copy()
        return ZIGZAG[np.argsort(-self.energy.ravel()[ZIGZAG], kind="stable")[:keep]]

    def mask(self, keep: int, scan: str = "energy") -> Array:
        """A_M: 8 x 8 booleans that are true on the selection."""
        return np.isin(np.arange(FREQUENCIES), self.selection(keep, scan)).reshape(SIDE, SIDE)


def analyse(values: Array) -> Analysis:
    """Transform a 2-D array of integers within +-2**30. Ragged blocks repeat their last pixels."""
    if values.ndim != 2 or not values.size or values.dtype.kind not in "iu":
        raise OptionError(
            f"Cannot analyse {values.dtype} of shape {values.shape}. Give a 2-D array of integers."
        )
    if max(-int(values.min()), int(values.max())) > REACH:
        raise OptionError("Cannot analyse integers beyond +-2**30. Scale them down first.")
    shape: Shape = values.shape[0], values.shape[1]
    (rows, columns), shift = block_grid(shape), round(values.mean())
    whole = np.pad(values, [(0, -length % SIDE) for length in shape], mode="edge")
    blocks = whole.reshape(rows, SIDE, columns, SIDE).transpose(1, 3, 0, 2)
    shifted = np.subtract(blocks, shift, dtype=np.float64, order="C")
    down = BASIS @ shifted.reshape(SIDE, -1)
    coefficients = (BASIS @ down.reshape(SIDE, SIDE, -1)).reshape(FREQUENCIES, -1)
    energy = np.einsum("fb,fb->f", coefficients, coefficients) / (rows * columns)
    return Analysis(shape, shift, coefficients, energy.reshape(SIDE, SIDE))
