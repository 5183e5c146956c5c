"""The `pyramid` codec: a nonexpansive quincunx pyramid with quantizer feedback.

After de Queiroz, Florêncio and Schafer, "Nonexpansive Pyramid for Image Coding Using a Nonlinear
Filterbank". The defaults are for terrain; the paper's coder is
`Pyramid(interpolator="median", steps="pictorial", coder="huffman")`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import ClassVar

from rangestore.plugin import Array, Codec, Effort, Encoded, OptionError, Payload, Plane
from rangestore_pyramid.decoding import decode_plane
from rangestore_pyramid.design import designed_row
from rangestore_pyramid.encoding import Method, encode_plane, value_range
from rangestore_pyramid.header import BLOCK_LEVELS, CODERS, MOST_LEVELS
from rangestore_pyramid.interpolators import INTERPOLATORS
from rangestore_pyramid.steps import (
    TABLES,
    Step,
    Taper,
    bounded_steps,
    free_steps,
    table_row,
    uniform_steps,
)

__all__ = ["Pyramid"]

_CHOICES = {
    "interpolator": INTERPOLATORS,
    "steps": ("terrain", *TABLES, "designed"),
    "coder": CODERS,
}
_MORE_TAPERS = Taper(ratio=1.0), Taper(2, 0.9), Taper(6, 0.8)
_WINNING_RATE = 2.6
"""Bit/px of `predictive`. Above it, a pyramid is seldom the smaller."""


@dataclass(frozen=True)
class Pyramid(Codec):
    name: ClassVar[str] = "pyramid"
    lossy: ClassVar[bool] = True

    interpolator: str = "fitted"
    """"fitted" to each band of each chunk, "cubic", "linear" or "median"."""
    steps: str = "terrain"
    """"terrain", the paper's "pictorial" or "graphical" table, or "designed" for the chunk."""
    coder: str = "context"
    """"context" for tANS under contexts, or "huffman" for the paper's 8 x 8 blocks."""
    levels: int = 0
    """How many times the plane is halved. 0 chooses by its size; Huffman blocks have 3."""

    def __post_init__(self) -> None:
        for option, choices in _CHOICES.items():
            if getattr(self, option) not in choices:
                raise OptionError(
                    f"The pyramid codec has no {option}={getattr(self, option)!r}. "
                    f"Choose from {', '.join(choices)}."
                )
        whole = isinstance(self.levels, Integral) and not isinstance(self.levels, bool)
        if not whole or not 0 <= self.levels <= MOST_LEVELS:
            raise OptionError(
                f"The pyramid codec cannot have levels={self.levels!r}. "
                f"Give a whole number from 1 to {MOST_LEVELS}, or 0 to let it choose."
            )
        if self.coder == "huffman" and self.levels not in (0, BLOCK_LEVELS):
            raise OptionError(
                f"The pyramid codec's Huffman blocks have {BLOCK_LEVELS} levels, not "
                f"levels={self.levels}. Leave levels out, or use coder='context'."
            )

    def encode(self, plane: Plane) -> Encoded:
        by_size = min(max((max(plane.shape) - 1).bit_length() - 2, 1), MOST_LEVELS)
        levels = int(self.levels) or (BLOCK_LEVELS if self.coder == "huffman" else by_size)
        method = Method(self.interpolator, self.coder, levels)
        trials = (encode_plane(plane, method, steps) for steps in self._steps(plane, method))
        return min(trials, key=lambda encoded: encoded.size)

    def _steps(self, plane: Plane, method: Method) -> list[list[Step]]:
        """The sets of steps to try."""
        step = 2 * plane.tolerance + 1 if plane.step is None else plane.step
        if step <= 1:
            return [[Step(1)] * (2 * method.levels + 1)]
        if self.steps != "terrain":
            minimum, maximum = value_range(plane)
            span = maximum - minimum
            designed = self.steps == "designed"
            row = (
                designed_row(plane, method, span) if designed else table_row(self.steps, step, span)
            )
            return [uniform_steps(row, method.levels)]
        if plane.step is not None:
            return [free_steps(step, method.levels)]
        tapers = Taper(), *(_MORE_TAPERS if plane.effort == "max" else ())
        return [bounded_steps(plane.tolerance, method.levels, taper) for taper in tapers]

    @classmethod
    def decode(cls, payload: Payload) -> Array:
        return decode_plane(payload, 1)

    @classmethod
    def decode_reduced(cls, payload: Payload, stride: int) -> Array:
        coarsest = stride & -stride
        return decode_plane(payload, coarsest)[:: stride // coarsest, :: stride // coarsest]

    @classmethod
    def candidates(cls, effort: Effort, rate: float, lossless: bool) -> Sequence[Codec]:
        promising = effort == "default" and not lossless and rate < _WINNING_RATE
        return [cls()] if promising or effort == "max" else []
