"""Synthetic rasters, and a way to run a codec without a chunk around it."""

import numpy as np

from rangestore.codecs.cells import measure_cells
from rangestore.codecs.interface import Payload, Plane
from rangestore.kernels.bitmap import join_tiles, pack_bitmap, tile_grid
from rangestore.kernels.bits import padded


def terrain(shape, seed=0, relief=500.0):
    """Fractal hills from 0 to `relief`, as float64."""
    rng = np.random.default_rng(seed)
    side = max(*shape, 16)
    frequency = np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side))
    spectrum = rng.normal(size=frequency.shape) + 1j * rng.normal(size=frequency.shape)
    hills = np.fft.irfft2(spectrum / (frequency + 2 / side) ** 2.2, (side, side))
    hills = (hills - hills.min()) / np.ptp(hills) * relief
    return np.ascontiguousarray(hills[: shape[0], : shape[1]])


def voids(shape, seed=1, share=0.2):
    """True in blobs that cover about `share` of the pixels."""
    field = terrain(shape, seed)
    return field < np.quantile(field, share)


def plane_of(values, valid=None, **settings):
    values = np.array(values, np.int32)
    valid = np.ones(values.shape, bool) if valid is None else valid
    values[~valid] = values[valid].min()
    return Plane(values, pack_bitmap(valid), **settings)


def payload_of(plane, encoded):
    """What the chunk would hand to the decoder."""
    decoded = plane.values if encoded.decoded is None else encoded.decoded
    cells = measure_cells(decoded, plane.present, plane.cell_size)._replace(sides=encoded.sides)
    lengths = [] if encoded.tile_lengths is None else encoded.tile_lengths
    starts = np.cumsum([0, *lengths]).astype(np.int32)
    sections = padded(encoded.shared), padded(encoded.body)
    return Payload(plane.shape, plane.present, cells, *sections, starts)


def decode_payload(codec, payload):
    if len(payload.tile_starts) == 1:
        return codec.decode(payload)
    rows, cols = tile_grid(payload.shape)
    return join_tiles(codec.tile_decoder(payload)(np.arange(rows * cols)), payload.shape)


def round_trip(codec, plane):
    """Check that the decoder gives what the encoder promised, within tolerance."""
    encoded = codec.encode(plane)
    decoded = decode_payload(codec, payload_of(plane, encoded))
    valid = np.ones(plane.shape, bool) if plane.valid is None else plane.valid
    promised = plane.values if encoded.decoded is None else encoded.decoded
    np.testing.assert_array_equal(decoded[valid], promised[valid])
    if plane.step is None:
        assert np.abs(decoded.astype(np.int64) - plane.values)[valid].max() <= plane.tolerance
    return encoded, decoded
