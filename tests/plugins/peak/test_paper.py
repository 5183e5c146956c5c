"""The targets that need real images and terrain."""

import imagecodecs
import numpy as np
import pytest

from rangestore import numcodecs
from rangestore_peak import Peak
from tests.benchmarks.papers import common, peak


def test_most_rows_of_barbara_gain_as_much_as_the_paper_says(data):
    lines = common.image(data, "barbara").astype(np.float64)
    gains = peak.row_gains(lines, peak.row_peaks(lines, peak.PAPER_STEP / 2))
    assert np.mean(gains > peak.PAPER_GAIN) > 0.5
    assert gains.min() > 1 - 1e-9


@pytest.mark.parametrize("name", ["barbara", "woodgrain"])
def test_it_keeps_up_with_jpeg_2000(data, name):
    original = common.image(data, name)
    peer = common.jpeg2000_curve(original, range(20, 48, 2))
    for rate, quality in peak.curve(Peak(), original, [8, 24, 60]):
        assert quality > common.psnr_at(peer, rate) - 0.3


@pytest.mark.parametrize("name", ["N45E006.hgt", "usgs_3dep_1arcsec.tif"])
def test_bounded_terrain_keeps_up_with_sperr(data, name):
    values = peak.float_crop(data / "dem" / name, 256)
    for bound in peak.BOUNDS[name]:
        peer = imagecodecs.sperr_encode(values, level=bound, mode="pwe")
        assert len(numcodecs.Peak(bound, peaks="none").encode(values)) < 1.1 * len(peer)
