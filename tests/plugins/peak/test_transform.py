import numpy as np
import pytest
from scipy.ndimage import correlate1d

from rangestore_peak.decomposition import band_shapes, compose, decompose
from rangestore_peak.transform import backward, forward, merge_with_peaks, split_with_peaks
from rangestore_peak.wavelet import HIGH_PASS, merge_rows, split_columns, split_rows

LOW_PASS = (0.852698679009, 0.377402855613, -0.110624404418, -0.023849465020, 0.037828455507)
LENGTHS = [1, 2, 3, 4, 5, 8, 9, 40, 41]


def noise(*shape):
    return np.random.default_rng(sum(shape)).normal(size=shape) * 100


def random_peaks(lines):
    rows, length = lines.shape
    peaks = (np.random.default_rng(length).random((rows, length // 2)) < 0.3).astype(np.uint8)
    peaks[:, :1] = peaks[:, -1:] = 0
    return peaks


@pytest.mark.parametrize("length", LENGTHS[1:])
def test_lifting_is_the_mirrored_9_7_filter_bank(length):
    lines = noise(3, length)
    for phase, taps in enumerate([LOW_PASS, HIGH_PASS]):
        expected = correlate1d(lines, taps[:0:-1] + taps, mode="mirror")[:, phase::2]
        np.testing.assert_allclose(split_rows(lines)[phase], expected, atol=1e-7)
        np.testing.assert_allclose(split_columns(lines.T.copy())[phase].T, expected, atol=1e-7)
    np.testing.assert_allclose(merge_rows(*split_rows(lines)), lines)


def test_forward_cascades_the_odd_segments_and_then_the_even_ones():
    line, peaks = noise(1, 20), np.zeros((1, 10), np.uint8)
    peaks[0, [1, 4, 5, 7]] = 1
    segments = np.split(np.diff(line[0]), [3, 9, 11, 15])
    expected = np.cumsum(np.concatenate([line[0, :1], *segments[::2], *segments[1::2]]))
    np.testing.assert_allclose(forward(line, peaks)[0], expected)


def test_a_zigzag_becomes_one_roof():
    slopes = np.repeat(np.resize([3.0, -5.0], 12), [7, 4, 10, 2, 6, 8, 4, 4, 12, 6, 2, 6])
    line = np.cumsum(np.r_[0, slopes])[None]
    peaks = np.zeros((1, line.size // 2), np.uint8)
    peaks[0, np.flatnonzero(np.diff(slopes)) // 2] = 1
    np.testing.assert_array_equal(np.diff(forward(line, peaks)[0]), np.sort(slopes)[::-1])
    low, high = split_with_peaks(line, peaks)
    assert np.square(high).sum() < 0.2 * np.square(split_rows(line)[1]).sum()
    assert np.corrcoef(low[0], line[0, ::2])[0, 1] > 0.9


@pytest.mark.parametrize("length", LENGTHS)
def test_backward_and_merge_undo_their_transforms(length):
    lines = noise(6, length)
    peaks = random_peaks(lines)
    np.testing.assert_allclose(backward(forward(lines, peaks), peaks), lines)
    np.testing.assert_allclose(merge_with_peaks(*split_with_peaks(lines, peaks), peaks), lines)


@pytest.mark.parametrize("shape", [(1, 1), (1, 30), (29, 1), (2, 2), (3, 8), (37, 50), (64, 33)])
@pytest.mark.parametrize("passes", [(), (0,), (1, 2), range(20)])
def test_planes_are_reconstructed_through_every_level(shape, passes):
    plane = np.rint(noise(*shape))
    parts = decompose(
        plane, lambda number, lines: random_peaks(lines) if number in passes else None
    )
    assert [[band.shape for band in level] for level in parts.levels] == band_shapes(shape)
    levels = [[np.rint(band * 1e4).astype(np.int32) for band in level] for level in parts.levels]
    np.testing.assert_array_equal(compose(parts._replace(levels=levels), 1e-4), plane)
