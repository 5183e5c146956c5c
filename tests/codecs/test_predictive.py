import numpy as np
import pytest

from rangestore import numcodecs
from rangestore.chunk.reader import Chunk
from rangestore.chunk.settings import Settings
from rangestore.chunk.writer import write_chunk
from rangestore.codecs.predictive import Predictive, narrow
from rangestore.errors import OptionError
from rangestore.kernels.bitmap import pack_bitmap
from rangestore.raster.window import Window
from rangestore.values.ranges import Interval
from tests.support import decode_payload, payload_of, plane_of, round_trip, terrain, voids

SHAPE = (200, 330)


def coast(seed=0, **settings):
    """Flat sea, hills and voids."""
    return plane_of(np.maximum(terrain(SHAPE, seed), 150), ~voids(SHAPE, seed + 1), **settings)


@pytest.mark.parametrize("cell_size", [8, 16])
@pytest.mark.parametrize("predictors", [None, 4])
def test_the_fast_kernels_agree_with_the_general_ones(monkeypatch, cell_size, predictors):
    codec, plane = Predictive(predictors=predictors), coast(cell_size=cell_size)
    fast, decoded = round_trip(codec, plane)
    plan = codec.tile_decoder(payload_of(plane, fast))._plan
    assert plan.widest < plan.span_limit
    monkeypatch.setattr(narrow, "span_limit", lambda *_: 0)
    assert codec.encode(plane).body == fast.body
    general = decode_payload(codec, payload_of(plane, fast))
    np.testing.assert_array_equal(general[plane.valid], decoded[plane.valid])


@pytest.mark.parametrize("effort", ["fast", "default", "max"])
@pytest.mark.parametrize("span", [1, 16383, 16384, 2**32 - 1])
def test_any_span_round_trips(effort, span):
    values = np.random.default_rng(0).choice([0, span // 2, span], (70, 130)) - 2**31
    round_trip(Predictive(), plane_of(values, effort=effort))


@pytest.mark.parametrize("noise", [300, 3000, 8000])
def test_either_kernel_reads_the_others_huge_residuals(monkeypatch, noise):
    plane = plane_of(np.random.default_rng(0).integers(-noise, noise, (70, 130)))
    fast = Predictive().encode(plane)
    with monkeypatch.context() as patched:
        patched.setattr(narrow, "span_limit", lambda *_: 0)
        general = Predictive().encode(plane)
        assert (decode_payload(Predictive, payload_of(plane, fast)) == plane.values).all()
    assert (decode_payload(Predictive, payload_of(plane, general)) == plane.values).all()


@pytest.mark.parametrize("least", [-(2**31), 2**31 - 201])
def test_either_kernel_predicts_alike_at_the_limits_of_int32(monkeypatch, least):
    waves = np.sin(np.arange(70)[:, None] * 0.7 + np.arange(130) * 0.9) * 120 + 100
    plane = plane_of(waves.clip(0, 200).astype(np.int64) + least)
    first, _ = round_trip(Predictive(), plane)
    monkeypatch.setattr(narrow, "span_limit", lambda *_: 0)
    assert Predictive().encode(plane).body == first.body


@pytest.mark.parametrize("spike", [2000, 9000, 32767])
@pytest.mark.parametrize("tiles", [16, 17, 49, 70])
def test_flat_gentle_and_steep_tiles_of_one_chunk_each_take_their_own_way(tiles, spike):
    random = np.random.default_rng(tiles)
    values = random.integers(-3, 4, (64, 64 * tiles - 5)).cumsum(axis=0).astype("int16")
    values[:, 128:256] = -7
    for left in 0, 320:
        values[:40, left : left + 64] = random.choice([-spike, spike], (40, 64))
    values[random.random(values.shape) < 0.01] = -32768
    codec = numcodecs.Predictive(nodata=-32768)
    np.testing.assert_array_equal(codec.decode(codec.encode(values)), values)


@pytest.mark.parametrize("cell_size", [8, 16])
@pytest.mark.parametrize("base", [0, 2**31 - 2**21 - 40_000, 2**31 - 40_000, 40_000 - 2**31])
def test_a_search_finds_the_same_in_tiles_of_any_span_and_depth(base, cell_size):
    random = np.random.default_rng(0)
    values = random.integers(-3, 4, (190, 64 * 23 - 5)).cumsum(axis=0)
    # Each tile's last rows are far out of range, from a row of its own on.
    values += 900 * (np.arange(190)[:, None] % 64 > np.arange(values.shape[1]) // 64 * 3)
    values[:64, 128:256], values[70:80, 300:310], values[130, 5] = 2, 30_000, -16_000
    values = (values + base).astype("int32")
    valid, within = ~voids(values.shape, 1), random.random(values.shape) < 0.7
    within[:, 640:704] = within[150:] = False
    settings = Settings(codec="predictive", forced_cell_size=cell_size)
    chunk = Chunk(write_chunk(values, settings, valid).data)
    for low, high in (base, base + 5), (-(2**31), base), (base + 901, 2**31 - 1):
        expected = valid & (values >= low) & (values <= high)
        for wanted, matches in (None, expected), (pack_bitmap(within), expected & within):
            hits = chunk.hits(Interval(low, high), wanted)
            np.testing.assert_array_equal(hits, pack_bitmap(matches))


def test_a_constant_changes_the_index_and_not_the_payload():
    plane = coast()
    moved = plane_of(plane.values + 123_456, plane.valid)
    first, second = Predictive().encode(plane), Predictive().encode(moved)
    assert (first.body, first.shared) == (second.body, second.shared)


@pytest.mark.parametrize(("contrast", "tables"), [(1, range(1, 2)), (60, range(5, 30))])
def test_the_fast_effort_takes_one_table_unless_that_costs_too_much(contrast, tables):
    noise = np.random.default_rng(0).normal(0, 1, SHAPE)
    noise[:, 170:] *= contrast
    values, valid = (terrain(SHAPE) + 4 * noise).astype(int), ~voids(SHAPE, 1)
    plane = plane_of(values, valid, effort="fast")
    fast, _ = round_trip(Predictive(), plane)
    assert Predictive.tile_decoder(payload_of(plane, fast))._tables.contexts in tables
    assert fast.size <= 1.1 * Predictive().encode(plane_of(values, valid)).size


@pytest.mark.parametrize(("dtype", "max_error"), [("int16", 0), ("float32", 0.01)])
def test_runs_of_flat_tiles_are_placed_in_any_window(dtype, max_error):
    levels = np.array([[-3, -3, -3, 9], [9, 9, 5, 5], [5, 0, 0, 0]])
    values = np.kron(levels, np.ones((64, 64)))[:-9, :-5].astype(dtype)
    values[130:, 70:128] += np.random.default_rng(0).uniform(0, 50, (53, 58)).astype(dtype)
    values[10:80:3, 60:200:7] = values[64:128, 128:192] = -999
    chunk = Chunk(numcodecs.Predictive(max_error, nodata=-999).encode(values))
    for window in Window(0, 0, 183, 251), Window(5, 61, 140, 193), Window(70, 3, 71, 4):
        np.testing.assert_allclose(chunk.read(window), values[window.slices], 0, max_error)


def test_flat_cells_take_no_bits():
    assert Predictive().encode(plane_of(np.full(SHAPE, 7))).body == b""


def test_more_effort_finds_the_two_textures_of_a_plane():
    noise = np.random.default_rng(0).normal(size=(256, 256)) * 6
    values = np.vstack([noise[:128], noise[128:].cumsum(axis=1).cumsum(axis=1)])
    fast, most = (round_trip(Predictive(), plane_of(values, effort=e))[0] for e in ("fast", "max"))
    assert most.size < 0.95 * fast.size


@pytest.mark.parametrize("options", [{"taps": 13}, {"predictors": 0}, {"predictors": 33}])
def test_a_wrong_option_is_named(options):
    with pytest.raises(OptionError, match=next(iter(options))):
        Predictive(**options)
