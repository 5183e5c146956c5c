import contextlib

import numpy as np
import pytest

from rangestore import numcodecs
from rangestore.plugin import DamageError, OptionError, pack_numbers, padded, range_coder
from rangestore_peak import Peak
from rangestore_peak.peak_map import code_peak_map
from tests.support import plane_of, round_trip, terrain, voids

MODES = ["paying", "all", "none"]


def zigzags(shape):
    """The paper's ideal signal in every row: two slopes, with corners where peaks may be."""
    runs = 2 * np.random.default_rng(0).integers(1, 3, shape)
    slopes = [np.repeat(np.resize([400, -400], len(row)), row)[: shape[1] - 2] for row in runs]
    return np.pad(slopes, ((0, 0), (2, 0)), mode="edge").cumsum(axis=1)


def squared_error(approximation, plane):
    return np.square(approximation.values - plane.values.astype(float)).sum()


@pytest.mark.parametrize("peaks", MODES)
@pytest.mark.parametrize("shape", [(1, 1), (1, 70), (67, 1), (2, 3), (5, 200), (97, 130)])
@pytest.mark.parametrize("settings", [{}, {"tolerance": 7}, {"step": 9.0}])
def test_every_shape_round_trips_with_voids(peaks, shape, settings):
    values = terrain(shape, relief=5000)
    round_trip(Peak(peaks), plane_of(values, ~voids(shape), **settings))


@pytest.mark.parametrize("peaks", MODES)
@pytest.mark.parametrize("settings", [{}, {"tolerance": 3}, {"step": 1e-9}, {"step": 1e30}])
def test_the_whole_range_of_integers_is_held(peaks, settings):
    rng = np.random.default_rng(0)
    spike = np.full((40, 40), -(2**30))
    spike[17, 23] = 2**30
    for values in rng.choice([-(2**30), 2**30], (40, 40)), spike, 2**30 - terrain((40, 40)):
        round_trip(Peak(peaks), plane_of(values, **settings))


def test_a_flat_plane_far_from_zero_is_exact_in_a_few_bytes():
    plane = plane_of(np.full((300, 300), 10**9))
    data, values = Peak().approximate(plane, 50.0)
    assert len(data) < 24
    np.testing.assert_array_equal(values, plane.values)


def test_size_falls_and_error_grows_smoothly_with_the_step():
    plane = plane_of(terrain((256, 256), relief=2500))
    coded = [Peak("none").approximate(plane, 1.3**turn) for turn in range(28)]
    rates = np.array([8 * len(each.data) / plane.values.size for each in coded])
    assert rates[0] > 4 > 0.05 > rates[-1]
    assert (0.6 * rates[:-1] < rates[1:]).all()
    assert (rates[1:] < rates[:-1]).all()
    assert (np.diff([squared_error(each, plane) for each in coded]) > 0).all()


def test_peaks_that_do_not_pay_leave_the_plain_stream():
    plane = plane_of(terrain((128, 128), relief=5000))
    paying, paper, plain = (Peak(peaks).approximate(plane, 10.0) for peaks in MODES)
    assert len(paper.data) > len(plain.data)
    assert paying.data == plain.data


@pytest.mark.parametrize("shape", [(1, 2000), (2000, 1)])
def test_peaks_that_pay_are_kept_and_beat_the_plain_curve(shape):
    plane = plane_of(zigzags((1, 2000)).reshape(shape))
    plain = [Peak("none").approximate(plane, step) for step in np.geomspace(0.5, 40, 30)]
    kept = 0
    for step in np.geomspace(2, 16, 16):
        coded = Peak().approximate(plane, step)
        np.testing.assert_array_equal(Peak.reconstruct(padded(coded.data), shape), coded.values)
        if coded.data != Peak("none").approximate(plane, step).data:
            error, kept = squared_error(coded, plane), kept + 1
            as_good = [len(each.data) for each in plain if squared_error(each, plane) <= error]
            assert len(coded.data) < 0.9 * min(as_good)
    assert kept


@pytest.mark.parametrize("tolerance", [0, 2, 9])
def test_under_a_bound_peaks_never_cost_bytes(tolerance):
    for values in zigzags((1, 2000)), zigzags((16, 256)), terrain((64, 64)):
        plane = plane_of(values, tolerance=tolerance)
        assert round_trip(Peak(), plane)[0].size <= Peak("none").encode(plane).size


def test_the_subbands_predict_the_peak_map():
    high = (terrain((64, 64), seed=3) > 250) * np.random.default_rng(0).choice([0, 0, 6], (64, 64))
    peaks = np.pad(high.repeat(2, axis=0)[:, 1:-1] > 0, ((0, 0), (1, 1))).astype(np.uint8)

    def size(band):
        levels = [[band.astype(np.int32)] * 3]
        coder, data = range_coder.start_encoding(), np.empty(9999, np.uint8)
        code_peak_map(coder, data, levels, 0, peaks.copy())
        stream = padded(range_coder.finish_encoding(coder, data))
        decoded = code_peak_map(range_coder.start_decoding(stream), stream, levels, 0)
        np.testing.assert_array_equal(decoded, peaks)
        return len(stream)

    assert size(high) < 0.6 * size(0 * high)


@pytest.mark.parametrize("option", [{"levels": 1}, {"threshold": 2}, {"window": 1}])
def test_each_option_steers_the_peaks(option):
    plane = plane_of(terrain((64, 64), relief=5000), step=8.0)
    assert round_trip(Peak("all", **option), plane)[0].body != Peak("all").encode(plane).body


@pytest.mark.parametrize(
    ("option", "values"),
    [
        ("peaks", ["some", True, []]),
        ("levels", [0, 14, 2.5, True]),
        ("window", [0, 11, "5"]),
        ("threshold", [-1, np.nan, np.inf, "half"]),
    ],
)
def test_a_wrong_option_is_named(option, values):
    for value in values:
        with pytest.raises(OptionError, match=option):
            Peak(**{option: value})


def test_auto_tries_the_plain_wavelet_on_lossy_chunks_at_full_effort():
    assert Peak.candidates("max", 0.5, False) == [Peak("none")]
    assert not Peak.candidates("max", 5.0, True)
    assert not Peak.candidates("default", 0.5, False)


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (9, 1), (2, 2), (21, 34)])
def test_any_bytes_give_a_plane_or_damage(shape):
    rng = np.random.default_rng(0)
    good = Peak("all").approximate(plane_of(terrain(shape)), 2.0).data
    every_pass = (1 << 2 * (max(shape) - 1).bit_length()) - 1
    streams = [good[:cut] for cut in range(0, len(good), 7)]
    for code in -2048, 0, 14335:
        header = pack_numbers([every_pass, code, -(2**62)])
        streams += [header + tail for tail in (b"", b"\xff" * 9999, rng.bytes(999))]
    for stream in streams + [rng.bytes(40) for _ in range(50)]:
        with contextlib.suppress(DamageError):
            assert Peak.reconstruct(padded(stream), shape).shape == shape


@pytest.mark.parametrize("header", [[-1, 0, 0], [1 << 6, 0, 0], [0, 1 << 20, 0]])
def test_a_senseless_header_is_damage(header):
    with pytest.raises(DamageError, match="peak header"):
        Peak.reconstruct(padded(pack_numbers(header)), (8, 8))


def test_whole_metres_with_a_patch_of_fractions_stay_lossy():
    values = terrain((200, 260)).astype(np.float32)
    values[10:] = np.rint(values[10:])
    assert len(numcodecs.Peak(max_error=3).encode(values)) < 0.5 * len(
        numcodecs.Peak().encode(values)
    )


def test_float_terrain_meets_a_bound_and_a_rate_through_numcodecs():
    values = (terrain((200, 260)) + 3000).astype(np.float32)
    values[voids(values.shape, share=0.05)] = np.nan
    codec = numcodecs.Peak(max_error=0.5)
    np.testing.assert_allclose(codec.decode(codec.encode(values)), values, atol=0.5, rtol=0)
    assert 8 * len(numcodecs.Peak(bpp=0.6).encode(values)) == pytest.approx(0.6 * values.size, 0.03)
