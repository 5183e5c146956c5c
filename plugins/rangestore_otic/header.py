"""What comes before the levels: the quantizer, and the selection at six bits an index."""

from __future__ import annotations

import struct
from typing import NamedTuple

import numpy as np

from rangestore.plugin import SLACK, Array, DamageError
from rangestore_otic.blocks import FREQUENCIES, REACH
from rangestore_otic.quantizer import LEAST_STEP, MATRICES, MOST_STEP

_FIXED = struct.Struct("<BBBif")
_INDEX_BITS = 6


class Header(NamedTuple):
    matrix: str
    keep: int
    shift: int
    step: float
    """A float32."""
    selection: Array
    """The first `keep` frequencies of the scan, or fewer if the last have no level but 0."""

    @property
    def steps(self) -> Array:
        """By rank."""
        return self.step * MATRICES[self.matrix][self.selection]


def write_header(header: Header) -> bytes:
    matrix, keep, shift, step, selection = header
    fixed = _FIXED.pack(list(MATRICES).index(matrix), keep, len(selection), shift, step)
    indices = sum(index << _INDEX_BITS * rank for rank, index in enumerate(selection.tolist()))
    return fixed + indices.to_bytes(_selection_bytes(len(selection)), "little")


def read_header(data: Array) -> tuple[Header, int]:
    """Also gives the byte after it."""
    if len(data) < _FIXED.size + SLACK:
        raise DamageError("its otic header is cut short")
    matrix, keep, ranks, shift, step = _FIXED.unpack(data[: _FIXED.size].tobytes())
    end = _FIXED.size + _selection_bytes(ranks)
    if not (
        matrix < len(MATRICES)
        and max(ranks, 1) <= keep <= FREQUENCIES
        and abs(shift) <= REACH
        and LEAST_STEP <= step <= MOST_STEP
        and end <= len(data) - SLACK
    ):
        raise DamageError("its otic header is malformed")
    indices = int.from_bytes(data[_FIXED.size : end].tobytes(), "little")
    selection = [(indices >> _INDEX_BITS * rank) % FREQUENCIES for rank in range(ranks)]
    return Header(list(MATRICES)[matrix], keep, shift, step, np.array(selection, np.int64)), end


def _selection_bytes(ranks: int) -> int:
    return (_INDEX_BITS * ranks + 7) // 8
