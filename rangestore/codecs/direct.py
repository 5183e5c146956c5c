"""Tile decoders that can put each row to use while it is still in the CPU's cache."""

from __future__ import annotations

from abc import ABC, abstractmethod

from rangestore.arrays import Array
from rangestore.raster.window import Window


class DirectDecoder(ABC):
    """A `TileDecoder` with shortcuts for the two commonest uses of its tiles."""

    @abstractmethod
    def place(
        self,
        tiles: Array,
        window: Window,
        out: Array,
        origin: tuple[int, int],
        fill: Array,
        scaling: tuple[float, ...] | None = None,
    ) -> None:
        """Write a window into a plane at `origin`: as uint16, or with `scaling` as float32."""

    @abstractmethod
    def match(
        self, tiles: Array, depths: Array, first: int, last: int, pending: Array, hits: Array
    ) -> None:
        """Set in `hits` the pending pixels from `first` to `last`, all in each tile's top rows."""
