"""The settings that open an `oplt` payload."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rangestore.arrays import Array
from rangestore.codecs.oplt.bases import MODES, TRANSFORMS, CellBasis, cell_basis
from rangestore.codecs.oplt.lifting import NO_LIFTING, Lifting, cell_lifting
from rangestore.entropy.golomb import pack_numbers, unpack_numbers
from rangestore.errors import DamageError

UNBOUNDED = -1
EXACT = 0.0
_STEP_SHIFT = 11
"""A step is stored as a float32 without this many of its last bits."""
_SMALLEST_STEP, _LARGEST_STEP = 2.0**-4, 2.0**40


class Header(NamedTuple):
    transform: str
    mode: str
    step: float
    """Or `EXACT`, for the exact transform of pixels that were divided by 2T + 1."""
    tolerance: int
    """T, or `UNBOUNDED`."""
    first_context: int = 0

    @property
    def left_right(self) -> bool:
        return self.mode == "left-right"

    @property
    def corrected(self) -> bool:
        return self.step != EXACT and self.tolerance != UNBOUNDED

    @property
    def shape_unit(self) -> int:
        return 2 * self.tolerance + 1 if self.step == EXACT else 1

    def tables(self, size: int) -> tuple[CellBasis, Lifting]:
        kind, exact = (self.transform, size, self.left_right), self.step == EXACT
        return cell_basis(*kind, exact=exact), cell_lifting(*kind) if exact else NO_LIFTING


def storable_step(step: float) -> float:
    return _step_of(_step_code(min(max(step, _SMALLEST_STEP), _LARGEST_STEP)))


def _step_code(step: float) -> int:
    return int(np.float32(step).view(np.int32)) >> _STEP_SHIFT


def _step_of(code: int) -> float:
    return float(np.int32(code << _STEP_SHIFT).view(np.float32))


def write_header(header: Header) -> bytes:
    kind = TRANSFORMS.index(header.transform), MODES.index(header.mode)
    step = divmod(_step_code(header.step), 1 << 10)
    return pack_numbers([*kind, header.tolerance, header.first_context, *step])


def read_header(data: Array) -> tuple[Header, int]:
    numbers, at = unpack_numbers(data, 0, 6)
    transform, mode, tolerance, first_context, high, low = numbers.tolist()
    step = (high << 10) + low
    if not (
        0 <= transform < len(TRANSFORMS)
        and 0 <= mode < len(MODES)
        and (UNBOUNDED if step else 0) <= tolerance < 1 << 31
        and 0 <= first_context < 256
        and (step == 0 or _step_code(_SMALLEST_STEP) <= step <= _step_code(_LARGEST_STEP))
    ):
        raise DamageError("its transform settings are impossible")
    return Header(TRANSFORMS[transform], MODES[mode], _step_of(step), tolerance, first_context), at
