import numpy as np
import pytest

from rangestore.chunk.cell_codes import read_cells, write_cells
from rangestore.codecs.cells import Cells, Sides
from rangestore.entropy.golomb import pack_numbers
from rangestore.errors import DamageError


def spaced_cells(spacing, origin):
    rng = np.random.default_rng(0)
    low, span, delta = rng.integers([-40, 1, 0], 40, (9, 7, 3)).transpose(2, 0, 1) * spacing
    minimum, maximum = low + origin, low + span + origin
    minimum[2, 3], maximum[2, 3] = 1, 0
    flags = rng.integers(2, size=(2, 9, 7)).astype(np.int8)
    flags[:, 2, 3] = delta[2, 3] = 0
    return Cells(8, minimum, maximum, Sides(*flags, delta * (flags[0] == flags[1])))


@pytest.mark.parametrize("origin", [0, -777, 2**31 - 10**5, -(2**31) + 10**5, 2**62])
def test_spaced_ranges_come_back(origin):
    cells = spaced_cells(1000, origin)
    found = read_cells(write_cells(cells), (72, 112), 8, cells.minimum <= cells.maximum, True)
    np.testing.assert_equal(tuple(found), tuple(cells))


def test_spacing_costs_only_its_own_bytes():
    assert len(write_cells(spaced_cells(1000, 5))) <= len(write_cells(spaced_cells(1, 0))) + 4


@pytest.mark.parametrize("header", [[-1, 0], [4, 5], [2**40, 0], [2**31, 0]])
def test_an_impossible_spacing_is_damage(header):
    cells = spaced_cells(1, 0)
    stream = pack_numbers(header) + write_cells(cells)[1:]
    with pytest.raises(DamageError, match="spacing"):
        read_cells(stream, (72, 112), 8, cells.minimum <= cells.maximum, True)
