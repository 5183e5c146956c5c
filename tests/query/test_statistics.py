import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import rangestore
from tests.query.answering import (
    GRIDS,
    centres,
    hills,
    pixel_areas,
    scaled_bands,
    store_of,
    watch_decoding,
)
from tests.rasters import rasters
from tests.sources.scans import scan, write_series


def check(stats, heights, matches, areas, below, above):
    chosen, weights = heights[matches].astype(float), np.broadcast_to(areas, heights.shape)[matches]
    *_, rows, cols = np.nonzero(matches)
    assert stats["window"] == (cols.min(), rows.min(), np.ptp(cols) + 1, np.ptp(rows) + 1)
    assert (stats["count"], stats["min"], stats["max"]) == (len(chosen), chosen.min(), chosen.max())
    sums = [weights @ (below - chosen).clip(0), weights @ (chosen - above).clip(0)]
    names = "mean", "area_m2", "volume_below_m3", "volume_above_m3"
    assert [stats[name] for name in names] == pytest.approx([chosen.mean(), weights.sum(), *sums])


@pytest.mark.parametrize("dtype", ["int16", "float32"])
@pytest.mark.parametrize("grid", GRIDS)
def test_statistics_are_those_of_the_whole_array(tmp_path, grid, dtype):
    heights = hills(dtype)
    store = store_of(tmp_path, heights, GRIDS[grid])
    query, matches = store.query(400, 450), (heights >= 400) & (heights <= 450)
    check(query.stats(), heights, matches, pixel_areas(store), 450, 400)
    check(query.stats(420.5), heights, matches, pixel_areas(store), 420.5, 420.5)
    assert query.stats()["area_m2"] == pytest.approx(query.area(), 1e-9)
    assert store.query(400, 450, bbox=query.stats()["bbox"]).count() == matches.sum()


def test_scaled_bands_are_measured_in_physical_values(tmp_path):
    store, heights = scaled_bands(tmp_path)
    shape = shapely.Point(11, 49.3).buffer(0.6)
    matches = (heights > 120) & (heights <= 200) & shapely.contains_xy(shape, *centres(store))
    limits = {"inclusive": "right", "geometry": shape}
    stats = store.query(120, 200, **limits).stats()
    check(stats, heights, matches, pixel_areas(store), 200, 120)
    assert stats["bands"] == (1, 2)
    second = store.query(120, 200, band=2, **limits).stats()
    check(second, heights[1], matches[1], pixel_areas(store), 200, 120)


def test_a_flood_holds_only_its_own_water(tmp_path):
    heights = hills()
    store = store_of(tmp_path, heights)
    labels, count = ndimage.label((heights <= 250) & (heights != -999))
    lake = labels == np.bincount(labels[labels > 0]).argmax()
    flood = store.query(max=250).connected(pixel=np.argwhere(lake)[0])
    assert count > 1
    check(flood.stats(250), heights, lake, pixel_areas(store), 250, 250)
    assert flood.levels([200, 250])["count"].tolist() == [
        (lake & (heights <= 200)).sum(),
        lake.sum(),
    ]
    assert flood.lowest().value[0] == heights[lake].min()


@pytest.mark.parametrize(("units", "metres"), [("ft", 0.3048), ("cm", 0.01), ("K", None)])
def test_volumes_follow_the_unit_of_height(tmp_path, units, metres):
    plain = store_of(tmp_path, hills()).query(max=300).stats()
    store = store_of(tmp_path, hills()[None], bands={"units": (units,)})
    stats, table = store.query(max=300).stats(), store.levels([300])
    assert stats["units"] == units
    assert plain["volume_above_m3"] is None
    if metres is None:
        assert "volume_below_m3" not in stats
        assert "volume_m3" not in table
    else:
        volumes = [stats["volume_below_m3"], table.volume_m3[0]]
        assert volumes == pytest.approx([plain["volume_below_m3"] * metres] * 2)


def test_a_scan_is_measured_in_millilitres(tmp_path):
    values, depths = scan(), [0, 2, 4, 9]
    folder = write_series(tmp_path / "ct", values, [(0, 0, z) for z in depths])
    store, units = rangestore.compress(folder, tmp_path / "ct.zarr"), values - 1024
    voxels = np.gradient(depths) * 0.5 * 0.8 / 1000
    volume = voxels @ (units >= 300).sum(axis=(1, 2))
    assert store.query(300).stats()["volume_ml"] == pytest.approx(volume)
    assert store.levels([0, 300], above=True).volume_ml[1] == pytest.approx(volume)
    plane, row, col = np.unravel_index(units.argmax(), units.shape)
    expected = [units.max(), col * 0.8, row * 0.5, depths[plane], plane + 1, row, col]
    assert store.highest().iloc[0].tolist() == pytest.approx(expected)


def test_no_match_gives_no_values(tmp_path):
    stats = store_of(tmp_path, hills()).query(600, 700).stats()
    assert stats["count"] == stats["area_m2"] == stats["volume_below_m3"] == 0
    assert stats["min"] is stats["mean"] is stats["bbox"] is None


@settings(max_examples=40)
@given(rasters(), st.data())
def test_every_answer_holds_on_awkward_values(tmp_path_factory, raster, data):
    values, nodata, valid = raster
    store = store_of(tmp_path_factory.getbasetemp(), values, None, nodata, chunks=64)
    usual = np.unique(values[valid & (np.abs(values.astype(float)) < 2**52)]).tolist() or [0]
    low, high = sorted(data.draw(st.lists(st.sampled_from(usual), min_size=2, max_size=2)))
    chosen, query = values[valid & (values >= low) & (values <= high)], store.query(low, high)
    stats = query.stats()
    assert (stats["count"], query.any()) == (len(chosen), len(chosen) > 0)
    if len(chosen):
        assert (stats["min"], stats["max"], stats["area_m2"]) == (low, high, None)
        assert stats["volume_below_px"] == pytest.approx((high - chosen.astype(float)).sum())
    levels = sorted({low, high})
    for above, compare in (False, np.less_equal), (True, np.greater_equal):
        counts = [compare(values[valid], level).sum() for level in levels]
        assert store.levels(levels, above=above)["count"].tolist() == counts
    ordered = np.sort(values[valid]).tolist()
    assert store.lowest(5).value.tolist() == ordered[:5]
    assert store.highest(5).value.tolist() == ordered[::-1][:5]


def test_any_stops_at_the_first_proof(tmp_path, monkeypatch):
    heights = hills()
    heights[heights == 333] = 334
    store, decoded = store_of(tmp_path, heights), watch_decoding(monkeypatch)
    assert store.query(100).any()
    assert store.query(300, 320).any()
    assert not store.query(600).any()
    assert not decoded
    assert not store.query(333, 333).any()
    assert decoded
    row, col = np.argwhere(heights == 300)[0]
    assert store.query(300, 300, window=(col, row, 1, 1)).any()
    assert not store.query(301, window=(col, row, 1, 1)).any()
