"""A rectangle of pixels."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from rangestore.arrays import Shape, ceil_div


class Window(NamedTuple):
    """Rows `top` to `bottom` and columns `left` to `right`, ends excluded."""

    top: int
    left: int
    bottom: int
    right: int

    @classmethod
    def of_shape(cls, shape: Shape) -> Window:
        return cls(0, 0, *shape)

    @classmethod
    def of_block(cls, row: int, col: int, block: Shape, shape: Shape) -> Window:
        """One block of a grid of blocks, cut at the raster's edge."""
        top, left = row * block[0], col * block[1]
        return cls(top, left, min(top + block[0], shape[0]), min(left + block[1], shape[1]))

    @property
    def shape(self) -> Shape:
        return max(self.bottom - self.top, 0), max(self.right - self.left, 0)

    @property
    def size(self) -> int:
        height, width = self.shape
        return height * width

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.bottom), slice(self.left, self.right)

    def overlap(self, other: Window) -> Window:
        """The shared pixels; `size` is 0 where there are none."""
        top, left = max(self.top, other.top), max(self.left, other.left)
        bottom, right = min(self.bottom, other.bottom), min(self.right, other.right)
        return Window(top, left, max(bottom, top), max(right, left))

    def within(self, outer: Window) -> Window:
        """The same pixels, counted from the corner of `outer`."""
        top, left = outer.top, outer.left
        return Window(self.top - top, self.left - left, self.bottom - top, self.right - left)

    def block_span(self, block: Shape) -> Window:
        """The rows and columns of the blocks that this window touches."""
        top, left = self.top // block[0], self.left // block[1]
        if not self.size:
            return Window(top, left, top, left)
        return Window(top, left, ceil_div(self.bottom, block[0]), ceil_div(self.right, block[1]))

    def blocks(self, block: Shape) -> Iterator[tuple[int, int]]:
        """Row and column of each block that this window touches."""
        span = self.block_span(block)
        for row in range(span.top, span.bottom):
            for col in range(span.left, span.right):
                yield row, col
