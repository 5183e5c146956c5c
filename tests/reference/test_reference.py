"""A decoder that follows the pages of the format must agree with the library."""

import numcodecs
import numpy as np
import pytest

import rangestore
from rangestore.numcodecs import Oplt, Predictive, Zstd
from tests.reference.cases import CASES, RAGGED, SMALL
from tests.reference.container import decode_chunk, read_chunk
from tests.reference.notation import FormatError, crc32c
from tests.support import terrain, voids

decompress = numcodecs.Zstd().decode


def assert_decodes_to(data, expected):
    shape, dtype, pixels = decode_chunk(data, decompress)
    assert (shape, dtype) == (expected.shape, expected.dtype.name)
    assert pixels == expected.astype(expected.dtype.newbyteorder("<")).tobytes()


def as_plane(array, index):
    padded = np.pad(array.ravel(), (0, index.height * index.width - array.size), mode="edge")
    return padded.reshape(index.height, index.width)


def assert_index_describes(index, array, valid):
    plane, valid = as_plane(array, index), as_plane(valid, index)
    assert index.present | index.exceptions.keys() == set(zip(*np.nonzero(valid), strict=True))

    cells = {}
    for y, x in index.present:
        cells.setdefault(index.cell_of(y, x), []).append(plane[y, x])
    dtype = array.dtype.newbyteorder("<")
    stored = {
        cell: tuple(np.frombuffer(index.value(low) + index.value(high), dtype))
        for cell, (low, high) in index.cells.ranges.items()
    }
    assert stored == {cell: (np.min(values), np.max(values)) for cell, values in cells.items()}


def test_the_checksum_is_crc32c():
    assert crc32c(b"123456789") == crc32c(b"6789", crc32c(b"12345")) == 0xE3069283


@pytest.mark.parametrize("name", CASES)
def test_pixels_and_cell_ranges(name):
    array, options, reaches = CASES[name]
    codec = Predictive(**options)
    data = codec.encode(array)
    chunk = read_chunk(data, decompress)
    assert reaches(chunk), "the encoder no longer uses the feature that this case is there for"

    expected = codec.decode(data) if options.keys() & {"max_error", "psnr"} else array
    assert_decodes_to(data, expected)
    valid = array != options["nodata"] if "nodata" in options else ~np.isnan(array)
    assert_index_describes(chunk.index, expected, valid)


def test_an_edge_chunk_with_values_under_its_mask(tmp_path):
    heights = np.ma.array(RAGGED.astype("int16"), mask=voids(RAGGED.shape))
    rangestore.compress(heights, tmp_path / "a.zarr", codec="predictive", chunks=64)
    data = (tmp_path / "a.zarr/data/c/0/1").read_bytes()
    edge = heights[:64, 64:]

    index, _, hidden = read_chunk(data, decompress)
    assert hidden
    assert (index.height, index.width) == edge.shape
    expected = np.full((64, 64), np.frombuffer(index.fill, "<i2")[0])
    expected[:, : index.width] = edge.data
    assert_decodes_to(data, expected)
    assert_index_describes(index, edge.data, ~edge.mask)


@pytest.mark.parametrize(("delta", "tiled"), [(False, True), (True, False)])
def test_zstd(delta, tiled):
    heights = (RAGGED - 250).astype("int16")
    data = Zstd(delta=delta, tiled=tiled).encode(heights)
    payload = read_chunk(data).payload
    assert (payload.shared[1], payload.tiled) == (delta, tiled)
    assert_decodes_to(data, heights)


@pytest.mark.parametrize("max_error", [0, 4])
def test_small_cells_and_their_sides(max_error):
    heights = terrain((70, 90)).astype("int16")
    heights[:16, :32] = heights[:16, :32].min()
    codec = Oplt(max_error=max_error)
    data = codec.encode(heights)
    decoded = codec.decode(data)
    index = read_chunk(data).index
    assert (index.cell_size, index.cells.spacing) == (8, 2 * max_error + 1)
    assert_index_describes(index, decoded, np.ones(heights.shape, bool))

    assert {sides.delta > 0 for sides in index.cells.sides.values()} == {False, True}
    for (row, column), (min_flag, max_flag, delta) in index.cells.sides.items():
        cell = decoded[8 * row : 8 * row + 8, 16 * column : 16 * column + 16]
        assert cell[:, min_flag::2].min() == cell.min()
        assert cell[:, max_flag::2].max() == cell.max()
        if min_flag == max_flag:
            assert cell[:, 1 - min_flag :: 2].min() == cell.min() + delta


def test_checksums_cover_every_byte():
    array = SMALL[:6, :6].astype("float32")
    array[0, :2] = np.nan, -np.nan
    data = bytes(Predictive().encode(array))
    assert read_chunk(data, decompress).hidden
    for place in range(len(data)):
        changed = bytearray(data)
        changed[place] ^= 1
        with pytest.raises(FormatError):
            read_chunk(changed, decompress)
