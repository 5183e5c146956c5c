"""What a decoder must know before the range-coded stream starts."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rangestore.plugin import SLACK, Array, DamageError
from rangestore_lct.bells import BELLS, STEEPEST
from rangestore_lct.quantizer import OFFSET_UNIT
from rangestore_lct.tiling import SIDES, SMALLEST

LEAST_STEP, MOST_STEP = 2.0**-6, 2.0**40
HEADER_BYTES = 8


class Header(NamedTuple):
    bell: str
    steepness: int
    root: int
    """The side of the largest window there may be."""
    adaptive: bool
    spacing: int
    """Between the knots of the trend."""
    step: float
    """A float32."""
    offsets: tuple[int, int] = (0, 0)

    @property
    def smallest(self) -> int:
        return SMALLEST if self.adaptive else self.root

    @property
    def knot_step(self) -> float:
        """The trend need only be near: the transform mends the rest."""
        return 4 * self.step / self.spacing


def write_header(header: Header) -> bytes:
    bell = BELLS.index(header.bell) | header.steepness << 2 | header.adaptive << 4
    sides = SIDES.index(header.root) | SIDES.index(header.spacing // 2) << 4
    offsets = (offset + OFFSET_UNIT for offset in header.offsets)
    return bytes([bell, sides, *offsets]) + np.array(header.step, "<f4").tobytes()


def read_header(data: Array) -> Header:
    if len(data) < HEADER_BYTES + SLACK:
        raise DamageError("its lct header is cut short")
    bell, sides, first, rest = data[:4].tolist()
    step = data[4:HEADER_BYTES].view("<f4").item()
    steepness, adaptive, root, spacing = bell >> 2 & 3, bell >> 4, sides & 15, sides >> 4
    if (
        steepness > STEEPEST
        or adaptive > 1
        or max(root, spacing) >= len(SIDES)
        or max(first, rest) > 2 * OFFSET_UNIT
        or not LEAST_STEP <= step <= MOST_STEP
    ):
        raise DamageError("its lct header is malformed")
    offsets = first - OFFSET_UNIT, rest - OFFSET_UNIT
    layout = SIDES[root], bool(adaptive), 2 * SIDES[spacing]
    return Header(BELLS[bell & 3], steepness, *layout, step, offsets)
