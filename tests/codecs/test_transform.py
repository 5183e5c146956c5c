from dataclasses import dataclass

import numpy as np
import pytest

from rangestore.plugin import Approximation, TransformCodec, pack_numbers, unpack_numbers
from tests.support import plane_of, round_trip, terrain, voids


@dataclass(frozen=True)
class Blocky(TransformCodec):
    """Every second row and column, repeated: far from any bound by itself."""

    name = "blocky"

    def approximate(self, plane, step):
        data = pack_numbers(plane.filled[::2, ::2])
        return Approximation(data, self.enlarge(plane.filled[::2, ::2], plane.shape))

    @classmethod
    def reconstruct(cls, data, shape):
        small = (shape[0] + 1) // 2, (shape[1] + 1) // 2
        return cls.enlarge(unpack_numbers(data, 0, small[0] * small[1])[0].reshape(small), shape)

    @staticmethod
    def enlarge(small, shape):
        return np.array(small.repeat(2, 0).repeat(2, 1)[: shape[0], : shape[1]], np.int32)


@pytest.mark.parametrize("shape", [(1, 1), (3, 200), (150, 131)])
@pytest.mark.parametrize("tolerance", [0, 1, 8, 14, 500])
def test_corrections_give_any_approximation_a_bound(shape, tolerance):
    valid = ~voids(shape) if shape != (1, 1) else None
    round_trip(Blocky(), plane_of(terrain(shape), valid, tolerance=tolerance))


def test_a_plain_step_has_no_corrections():
    values = terrain((90, 70))
    loose, decoded = round_trip(Blocky(), plane_of(values, step=4.0))
    exact, _ = round_trip(Blocky(), plane_of(values))
    assert loose.size < exact.size
    assert np.abs(decoded - values).max() > 2


def test_corrections_span_the_whole_range():
    values = np.random.default_rng(0).choice([-(2**30), 2**30], (70, 70))
    round_trip(Blocky(), plane_of(values))
