"""Section 3 of the paper: the codec's cells, against the transform written out block by block."""

import dataclasses

import numpy as np
import pytest

from rangestore.codecs.oplt import Oplt, OrderPreservingTransform
from rangestore.codecs.oplt.bases import TRANSFORMS, analyse, cell_basis, linear_transform
from rangestore.codecs.oplt.lifting import cell_lifting, coefficients_of, lift
from tests.support import decode_payload, payload_of, plane_of, round_trip, terrain, voids

TILES = np.rint(terrain((16 * 64, 64), relief=9000)).astype(np.int32).reshape(16, 64, 64)


def blocks_of(values, size=8):
    """[left or right, cell row, cell column, row, column]"""
    rows, cols = len(values) // size, values.shape[1] // (2 * size)
    return values.reshape(rows, size, cols, size, 2).transpose(4, 0, 2, 1, 3)


@pytest.mark.parametrize("name", TRANSFORMS)
@pytest.mark.parametrize("size", [8, 16])
def test_coefficients_are_the_haar_step_between_left_and_right_blocks(name, size):
    line = linear_transform(name, size)
    left, right = line @ blocks_of(TILES[0], size) @ line.T
    wanted = np.concatenate([left + right, left - right], axis=-1) / np.sqrt(2)
    wanted[..., 0, [0, size]] = 0
    found = analyse(TILES[:1], cell_basis(name, size, True, exact=False))
    np.testing.assert_allclose(found.reshape(wanted.shape), wanted, atol=0.05)


@pytest.mark.parametrize("name", TRANSFORMS)
@pytest.mark.parametrize("left_right", [True, False])
def test_the_exact_transform_gives_the_same_coefficients_but_for_rounding(name, left_right):
    basis, lifting = cell_basis(name, 8, left_right, exact=True), cell_lifting(name, 8, left_right)
    wanted = analyse(TILES, basis)
    noise = (coefficients_of(lift(TILES, lifting, 8), lifting, basis.order) - wanted).std(
        axis=(0, 1)
    )
    assert wanted.std() > 20
    assert noise.max() < 6
    assert noise[basis.order[:16]].max() < 0.5


@pytest.mark.parametrize("name", TRANSFORMS)
def test_a_decoded_block_is_the_inverse_of_whole_steps_and_its_dc_term(name):
    step, values = 11, TILES[:2].reshape(128, 64).copy()
    values[0, :2] = -20_000, 20_000  # So that nothing is clipped to the plane's range.
    plane = plane_of(values, cell_size=8, step=float(step))
    encoded, decoded = round_trip(Oplt(transform=name, predict=False), plane)
    _, minimum, maximum, (max_flag, min_flag, delta) = payload_of(plane, encoded).cells
    left, right = OrderPreservingTransform(name).forward(blocks_of(decoded))
    sums, differences = np.rint(np.array([left + right, left - right]) / np.sqrt(2) / step) * step
    for side, sign in enumerate([1, -1]):
        as_max, as_min = np.array([sums + sign * differences] * 2) / np.sqrt(2)
        as_max[..., 0, 0], as_min[..., 0, 0] = maximum, minimum
        by_max = OrderPreservingTransform(name, "max").inverse(as_max)
        by_min = OrderPreservingTransform(name, "min").inverse(
            as_min, -delta * (max_flag == min_flag)
        )
        wanted = np.where((max_flag == side)[..., None, None], by_max, by_min)
        assert np.abs(blocks_of(decoded)[side] - wanted)[1:].max() <= 1.01


@pytest.mark.parametrize("settings", [{}, {"tolerance": 3}, {"step": 5.0}, {"step": 70.0}])
def test_flags_and_delta_describe_the_valid_pixels_that_decode(settings):
    shape = 128, 192
    valid = ~voids(shape)
    valid[:16, ::2] = False
    noisy = terrain(shape) + np.random.default_rng(0).normal(0, 9, shape)
    encoded, decoded = round_trip(Oplt(), plane_of(noisy, valid, cell_size=8, **settings))
    blocks = np.ma.array(blocks_of(decoded), mask=~blocks_of(valid))
    lows, highs = blocks.min(axis=(3, 4)), blocks.max(axis=(3, 4))
    max_flag, min_flag, delta = encoded.sides
    varied = (lows.min(axis=0) < highs.max(axis=0)).filled(False)
    assert len(set(zip(max_flag[varied], min_flag[varied], strict=True))) == 4
    assert (np.choose(max_flag, highs.filled(-9999)) == highs.max(axis=0).data)[varied].all()
    assert (np.choose(min_flag, lows.filled(9999)) == lows.min(axis=0).data)[varied].all()
    same = varied & (max_flag == min_flag)
    np.testing.assert_array_equal(delta[same], abs(lows[0] - lows[1]).filled(0)[same])


def test_the_papers_example():
    left = np.linspace(110, 180, 64).reshape(8, 8)
    right = np.linspace(112, 176, 64).reshape(8, 8)
    plane = plane_of(np.stack([left, right], axis=2).reshape(8, 16), cell_size=8)
    cells = payload_of(plane, round_trip(Oplt(), plane)[0]).cells
    assert np.ravel([cells.maximum, cells.minimum, *cells.sides]).tolist() == [180, 110, 0, 0, 2]


@pytest.mark.parametrize("mode", ["left-right", "min", "max"])
def test_the_payload_holds_no_dc(mode):
    values = TILES[:2].reshape(128, 64)
    plane = plane_of(values, cell_size=8)
    payload = payload_of(plane, Oplt(mode=mode).encode(plane))
    rises = np.random.default_rng(0).integers(-(10**6), 10**6, (16, 4))
    raised = values + np.kron(rises, np.ones((8, 16), int))
    other = payload_of(
        plane_of(raised, cell_size=8), Oplt(mode=mode).encode(plane_of(raised, cell_size=8))
    )
    assert bytes(other.shared) + bytes(other.body) == bytes(payload.shared) + bytes(payload.body)
    swapped = dataclasses.replace(payload, cells=other.cells)
    np.testing.assert_array_equal(decode_payload(Oplt, swapped), raised)


@pytest.mark.parametrize(("mode", "unused", "far"), [("min", "maximum", 1), ("max", "minimum", -1)])
def test_a_threshold_mode_needs_only_its_own_extreme(mode, unused, far):
    plane = plane_of(TILES[0], cell_size=8)
    payload = payload_of(plane, Oplt(mode=mode).encode(plane))
    assert payload.cells.sides is None
    cells = payload.cells._replace(**{unused: np.full((8, 4), far * 10**6)})
    decoded = decode_payload(Oplt, dataclasses.replace(payload, cells=cells))
    np.testing.assert_array_equal(decoded, TILES[0])
