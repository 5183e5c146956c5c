"""Planes that every transform codec must hold, and damage that it must survive."""

import numpy as np

from rangestore.plugin import DamageError, padded
from tests.support import terrain

SHAPES = [(1, 1), (1, 300), (130, 1), (7, 9), (64, 128), (150, 131)]
HARD_PLANES = {
    "flat": np.full((40, 70), -7),
    "far from zero": terrain((70, 90), relief=3e6) + (2**30 - 3e6),
    "noise at both limits": np.random.default_rng(0).choice([-(2**30), 2**30], (50, 70)),
    "one spike": np.pad([[2**30]], 40, constant_values=-(2**30)),
}


def count_refusals(codec, stream, shape):
    """Cut a stream at every byte and flip every bit. Each gives a plane or a `DamageError`."""
    damaged = [stream[:end] for end in range(len(stream))]
    for bit in range(8 * len(stream)):
        damaged.append(bytearray(stream))
        damaged[-1][bit >> 3] ^= 1 << (bit & 7)
    refusals = 0
    for data in damaged:
        try:
            plane = codec.reconstruct(padded(data), shape)
        except DamageError:
            refusals += 1
        else:
            assert (plane.shape, plane.dtype) == (shape, np.int32)
            assert np.abs(plane.astype(np.int64)).max() <= 2**30
    return refusals
