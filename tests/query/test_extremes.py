import numpy as np
import pytest
import shapely

from rangestore import OptionError
from tests.query.answering import GRIDS, centres, hills, scaled_bands, store_of
from tests.support import terrain


def check(points, heights, k, sign):
    """The first k in a stable sort. `heights` is NaN where a pixel does not count."""
    order = np.argsort(sign * heights, axis=None, kind="stable")[
        : min(k, (heights == heights).sum())
    ]
    *bands, rows, cols = np.unravel_index(order, heights.shape)
    np.testing.assert_array_equal(
        points[["value", "row", "col"]].T, [heights.flat[order], rows, cols]
    )
    if bands:
        np.testing.assert_array_equal(points.band, bands[0] + 1)


@pytest.mark.parametrize("k", [1, 7, 500, 10**6])
def test_ties_go_in_reading_order(tmp_path, k):
    values = np.where(hills() == -999, -999, hills().clip(150, 420))
    store, heights = store_of(tmp_path, values), np.where(values == -999, np.nan, values)
    check(store.highest(k), heights, k, -1)
    check(store.lowest(k), heights, k, 1)


@pytest.mark.parametrize("k", [3, 200])
def test_limits_and_scales_are_honoured(tmp_path, k):
    store, heights = scaled_bands(tmp_path)
    shape = shapely.Point(11, 49.3).buffer(0.3)
    heights[:, ~shapely.contains_xy(shape, *centres(store))] = np.nan
    check(store.highest(k, geometry=shape), heights, k, -1)
    check(store.lowest(k, geometry=shape), heights, k, 1)
    heights[(heights < 125) | (heights > 135)] = np.nan
    check(store.query(125, 135, geometry=shape).highest(k), heights, k, -1)


def test_points_lie_at_pixel_centres(tmp_path):
    store = store_of(tmp_path, hills(), GRIDS["rotated"])
    points = store.highest(4)
    places = np.array([*centres(store), *centres(store, "EPSG:4326")])[:, points.row, points.col]
    np.testing.assert_allclose(points[["x", "y", "lon", "lat"]].T, places, 1e-12)
    assert list(store.query(900).highest()) == list(points)


def test_little_is_decoded(tmp_path):
    values = terrain((1024, 1024)).astype("int16")
    points = store_of(tmp_path, values, chunks=256, codec="predictive").highest(10)
    check(points, values, 10, -1)
    assert 0 < points.attrs["pixels_decoded"] < values.size / 50


def test_a_flat_sea_is_not_decoded_for_its_ties(tmp_path):
    values = terrain((1024, 1024)).astype("int16").clip(300)
    points = store_of(tmp_path, values, chunks=512, codec="predictive").lowest(10)
    check(points, values, 10, 1)
    assert points.attrs["pixels_decoded"] < values.size / 10


@pytest.mark.parametrize("k", [0, -1, 2.5, "3"])
def test_k_is_a_whole_number(tmp_path, k):
    with pytest.raises(OptionError, match="whole number"):
        store_of(tmp_path, hills()).lowest(k)
