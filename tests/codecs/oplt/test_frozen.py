"""Streams that must decode to the same pixels on every CPU, for ever. Never regenerate them."""

import zlib
from pathlib import Path

import numpy as np
import pytest

from rangestore.codecs.cells import Cells, Sides
from rangestore.codecs.interface import Payload
from rangestore.codecs.oplt import Oplt
from rangestore.codecs.oplt.bases import TRANSFORMS, linear_transform
from rangestore.kernels.bitmap import pack_bitmap
from tests.support import decode_payload


@pytest.mark.parametrize(
    ("name", "shape", "cell_size", "checksum"),
    [
        ("exact", (128, 192), 8, 3230714309),
        ("exact16", (32, 96), 16, 1230629148),
        ("step", (128, 192), 8, 1182850108),
        ("haar", (48, 128), 8, 2317722482),
    ],
)
def test_a_frozen_stream_decodes(name, shape, cell_size, checksum):
    with np.load(Path(__file__).with_name("frozen.npz")) as frozen:
        minimum, maximum, *sides = frozen[f"{name}.index"].astype(np.int64)
        sections = [frozen[f"{name}.{part}"] for part in ("shared", "body", "starts")]
    cells = Cells(cell_size, minimum, maximum, Sides(*sides) if sides else None)
    payload = Payload(shape, pack_bitmap(np.ones(shape, bool)), cells, *sections)
    assert zlib.crc32(decode_payload(Oplt, payload).astype("<i4").tobytes()) == checksum


@pytest.mark.parametrize("name", TRANSFORMS)
@pytest.mark.parametrize("size", [8, 16])
def test_no_table_entry_is_near_enough_to_a_tie_for_libm_to_matter(name, size):
    scaled = linear_transform(name, size) * 2**20
    assert np.abs(np.array([scaled, scaled / np.sqrt(2)]) % 1 - 0.5).min() > 1e-4
