"""The `zstd` payload, which takes what `predictive` cannot hold: docs/format/zstd.md."""

from itertools import accumulate, product

from tests.reference.notation import TILE, require, unfold, wrap
from tests.reference.streams import Fields, read_frame


def decode_zstd(index, payload, decompress):
    """The integer of each pixel that has one, by its (y, x) in the chunk."""
    fields = Fields(payload.shared)
    size, delta, base = fields.varint(), fields.varint(), fields.signed()
    fields.finish()
    corners = index.tile_corners() if payload.tiled else [(0, 0)]
    height, width = (TILE, TILE) if payload.tiled else (index.height, index.width)
    integers = {}
    for (top, left), part in zip(corners, payload.parts, strict=True):
        places = list(product(range(top, top + height), range(left, left + width)))
        if index.present.isdisjoint(places):
            require(not part, "a tile with no present pixel must have no bytes")
            continue
        numbers = read_frame(part, len(places), size, decompress)
        offsets = accumulate(map(unfold, numbers)) if delta else numbers
        integers.update(zip(places, (wrap(base + offset, 64) for offset in offsets), strict=True))
    return integers
