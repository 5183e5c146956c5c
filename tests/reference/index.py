"""The index of a chunk: docs/format/chunk.md."""

from itertools import product

from tests.reference.bitmaps import read_bitmap
from tests.reference.cells import read_cells
from tests.reference.mappings import DTYPES, FLOAT32, read_mapping, widen
from tests.reference.notation import TILE, divide_up, require
from tests.reference.overlays import read_overlay
from tests.reference.streams import Fields

HAS_SIDES, NARROWED, SMALL_CELLS, NONE_PRESENT = 1, 2, 4, 8


class Index:
    def __init__(self, data, decompress):
        fields = Fields(data)
        self.dtype = DTYPES[fields.varint()]
        self.order = fields.varint()
        self.shape = tuple(fields.varint() for _ in range(fields.varint()))
        self.height, self.width = fields.varint(), fields.varint()
        self.flags = fields.varint()
        require(self.flags < 16, "a flag is unknown")
        self.fill = fields.take(self.dtype.size)
        self.codec = fields.blob().decode()
        self.mapping = read_mapping(fields)

        voids = read_bitmap(fields.blob(), self.height, self.width)
        extent = product(range(self.height), range(self.width))
        self.present = set() if self.flags & NONE_PRESENT else set(extent) - set(voids)
        self.exceptions = read_overlay(
            fields.blob(), self.height, self.width, self.dtype.size, decompress
        )

        self.cell_size = 8 if self.flags & SMALL_CELLS else 16
        self.cells = read_cells(
            fields.rest,
            rows=divide_up(self.height, self.cell_size),
            columns=divide_up(self.width, 2 * self.cell_size),
            occupied={self.cell_of(y, x) for y, x in self.present},
            has_sides=self.flags & HAS_SIDES,
        )

    def cell_of(self, y, x):
        return y // self.cell_size, x // (2 * self.cell_size)

    def tile_corners(self):
        return list(product(range(0, self.height, TILE), range(0, self.width, TILE)))

    def value(self, integer):
        """The little-endian bytes of the value that an integer stands for."""
        if self.flags & NARROWED:
            return widen(self.mapping.value(integer, FLOAT32))
        return self.mapping.value(integer, self.dtype)
