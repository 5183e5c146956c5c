"""Pixels that are listed with their values: docs/format/chunk.md."""

from itertools import accumulate

from tests.reference.bitmaps import read_bitmap
from tests.reference.notation import unsigned
from tests.reference.streams import Fields, read_frame


def read_overlay(data, height, width, size, decompress):
    """The bytes of each listed pixel, by its (y, x)."""
    if not data:
        return {}
    fields = Fields(data)
    places = read_bitmap(fields.blob(), height, width)
    numbers = read_frame(fields.rest, len(places), size, decompress)
    values = (unsigned(total, 8 * size).to_bytes(size, "little") for total in accumulate(numbers))
    return dict(zip(places, values, strict=True))
