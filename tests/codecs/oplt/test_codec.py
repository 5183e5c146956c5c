import dataclasses
import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rangestore.chunk.cell_codes import read_cells, write_cells
from rangestore.codecs.oplt import Oplt
from rangestore.codecs.oplt.bases import MODES, TRANSFORMS
from rangestore.codecs.predictive import Predictive
from rangestore.errors import DamageError, OptionError
from rangestore.kernels.bitmap import as_tiles
from rangestore.kernels.bits import SLACK, padded
from tests.support import decode_payload, payload_of, plane_of, round_trip, terrain, voids

HILLS = terrain((256, 256), relief=1000)
AIMS = [{}, {"tolerance": 1}, {"tolerance": 12}, {"step": 20.0}]


def stored_size(plane, encoded):
    return encoded.size + len(write_cells(payload_of(plane, encoded).cells))


@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("cell_size", [8, 16])
def test_every_option_decodes_with_no_options_given(transform, mode, cell_size):
    values, valid = HILLS[:100, :131], ~voids((100, 131))
    for aim in AIMS:
        plane = plane_of(values, valid, cell_size=cell_size, **aim)
        encoded, decoded = round_trip(Oplt(transform, mode), plane)
        assert (decoded - plane.values)[valid].std() < 8
        assert encoded.size < 1.5 * valid.sum()


def test_options_change_the_stream():
    plane = plane_of(HILLS, cell_size=8)
    options = itertools.product(TRANSFORMS, ["left-right", "min"], [None], [True, False])
    sizes = {option: Oplt(*option).encode(plane).size for option in options}
    assert len(set(sizes.values())) == len(sizes)
    assert min(sizes, key=sizes.get)[::3] == ("dct", True)


@st.composite
def planes(draw):
    shape = draw(st.integers(1, 90)), draw(st.integers(1, 140))
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    aim = draw(st.sampled_from(["lossless", "tolerance", "step"]))
    limit = 2**31 - 1 if aim == "lossless" else 2**30
    relief = draw(st.sampled_from([0, 1, 5, 300, 10**6, limit, 2 * limit]))
    shapes = terrain(shape, relief=1), rng.random(shape), rng.random(shape) < 0.03
    unit = draw(st.sampled_from([*shapes, (3 * shapes[0] - 1).clip(0, 1)]))
    values = unit * float(relief) + draw(st.sampled_from([-limit, -relief // 2, limit - relief]))
    valid = rng.random(shape) < draw(st.sampled_from([1, 1, 0.7, 0.02]))
    valid.flat[rng.integers(valid.size)] = True
    aims = {
        "lossless": {},
        "tolerance": {"tolerance": draw(st.sampled_from([1, 2, 40, 10**5, 2**29, 2**30]))},
        "step": {"step": draw(st.sampled_from([1e-9, 0.7, 13.0, 900.0, 1e7, 1e30]))},
    }
    cell_size = draw(st.sampled_from([8, 16]))
    effort = draw(st.sampled_from(["fast", "default", "max"]))
    return plane_of(values, valid, cell_size=cell_size, effort=effort, **aims[aim])


@settings(max_examples=250)
@given(planes(), st.sampled_from(TRANSFORMS), st.sampled_from(MODES))
def test_any_plane_decodes_through_the_stored_index(plane, transform, mode):
    encoded, decoded = round_trip(Oplt(transform, mode), plane)
    valid = np.ones(plane.shape, bool) if plane.valid is None else plane.valid
    assert plane.values[valid].min() <= decoded[valid].min()
    assert decoded[valid].max() <= plane.values[valid].max()
    payload = payload_of(plane, encoded)
    occupied = plane.cells.minimum <= plane.cells.maximum
    index = write_cells(payload.cells)
    cells = read_cells(index, plane.shape, plane.cell_size, occupied, mode == "left-right")
    again = decode_payload(Oplt, dataclasses.replace(payload, cells=cells))
    np.testing.assert_array_equal(again[valid], decoded[valid])


@pytest.mark.parametrize("aim", AIMS)
def test_a_tile_decodes_from_its_own_bytes(aim):
    plane = plane_of(HILLS + np.random.default_rng(0).normal(0, 3, HILLS.shape), cell_size=8, **aim)
    encoded, decoded = round_trip(Oplt(), plane)
    payload, tiles = payload_of(plane, encoded), np.array([2, 7, 13])
    body = np.full_like(payload.body, 0xA5)
    for start, end in zip(payload.tile_starts[tiles], payload.tile_starts[tiles + 1], strict=True):
        body[start:end] = payload.body[start:end]
    found = Oplt.tile_decoder(dataclasses.replace(payload, body=body))(tiles)
    np.testing.assert_array_equal(found, as_tiles(decoded).reshape(-1, 64, 64)[tiles])


@pytest.mark.parametrize("aim", AIMS)
def test_flat_cells_need_no_bits(aim):
    values = HILLS[:64, :128].copy()
    values[:, 64:] = np.kron(np.arange(32).reshape(8, 4) * 77, np.ones((8, 16)))
    encoded, _ = round_trip(Oplt(), plane_of(values, cell_size=8, **aim))
    assert encoded.tile_lengths[0] > 0
    assert encoded.tile_lengths[1] == 0


@pytest.mark.parametrize("mode", MODES)
def test_size_and_error_follow_the_step(mode):
    sizes, errors = [], []
    for step in 2.0 ** np.arange(0, 14):
        plane = plane_of(HILLS, cell_size=8, step=step)
        encoded, decoded = round_trip(Oplt(mode=mode), plane)
        sizes.append(8 * stored_size(plane, encoded) / HILLS.size)
        errors.append(np.sqrt(np.mean((decoded - plane.values) ** 2.0)))
        assert errors[-1] < 0.4 * step + 0.3
    assert sizes == sorted(sizes, reverse=True)
    assert errors == sorted(errors)
    assert sizes[-1] < 0.05


def test_the_step_option_is_the_planes_step():
    by_option = Oplt(step=7).encode(plane_of(HILLS, cell_size=8))
    assert by_option.body == Oplt().encode(plane_of(HILLS, cell_size=8, step=7.0)).body
    round_trip(Oplt(step=100), plane_of(HILLS, cell_size=8, tolerance=2))


def test_more_tolerance_or_effort_never_costs_bytes():
    def size(**aim):
        return round_trip(Oplt(), plane_of(HILLS, cell_size=8, **aim))[0].size

    sizes = [size(tolerance=tolerance) for tolerance in (0, 1, 3, 10, 50)]
    assert sizes == sorted(sizes, reverse=True)
    assert size(tolerance=1, effort="max") <= sizes[1] < size(tolerance=1, effort="fast")


@pytest.mark.parametrize("aim", AIMS)
def test_damage_gives_tiles_or_an_error(aim):
    plane = plane_of(HILLS[:128, :192], ~voids((128, 192)), cell_size=8, **aim)
    payload, rng, refused = payload_of(plane, Oplt().encode(plane)), np.random.default_rng(0), 0
    for part in ["shared", "shared", "body"] * 100:
        data = getattr(payload, part)[:-SLACK].copy()
        data[rng.integers(len(data), size=2)] = rng.integers(256, size=2)
        data = data[: rng.integers(len(data))] if rng.random() < 0.2 else data
        try:
            decoded = decode_payload(Oplt, dataclasses.replace(payload, **{part: padded(data)}))
        except DamageError:
            refused += 1
        else:
            assert decoded.shape == plane.shape
    assert refused


def test_left_right_needs_its_flags():
    plane = plane_of(HILLS, cell_size=8)
    with pytest.raises(DamageError, match="MAX_flag"):
        Oplt.tile_decoder(payload_of(plane, Oplt().encode(plane)._replace(sides=None)))


@pytest.mark.parametrize(
    "options",
    [
        {"transform": "dft"},
        {"mode": "median"},
        {"predict": "yes"},
        *({"step": step} for step in (0, -1, np.nan, np.inf, "4", True)),
    ],
)
def test_a_bad_option_is_named(options):
    with pytest.raises(OptionError, match=next(iter(options))):
        Oplt(**options)


def test_srtm_is_near_predictive_when_lossless_and_below_it_under_a_tolerance(data):
    values = np.fromfile(data / "dem" / "N49E011.hgt", ">i2").reshape(1201, 1201)[:512, :512]
    plane = plane_of(values, values != -32768, cell_size=8)
    assert round_trip(Oplt(), plane)[0].size < 1.08 * Predictive().encode(plane).size
    rounded = plane_of(plane.values // 21, plane.valid, cell_size=8)
    bounded = dataclasses.replace(plane, tolerance=10)
    assert round_trip(Oplt(), bounded)[0].size < 0.8 * Predictive().encode(rounded).size
