import pickle

import dask
import numpy as np
import pytest
from scipy import ndimage

import rangestore
from rangestore import OptionError
from rangestore.query.regions import sweep
from tests.shapes import LOCAL, MASKS, labelled, noise, store_of
from tests.sources.scans import write_series


def check(table, mask, connectivity):
    labels, count = labelled(mask, connectivity)
    found = np.array([labels[pixel] for pixel in table["pixel"]])
    assert sorted(found) == list(range(1, count + 1))
    np.testing.assert_array_equal(table["count"], np.bincount(labels.ravel())[found])
    centres = np.array(ndimage.center_of_mass(mask, labels, found))[:, -2:] + 0.5
    np.testing.assert_allclose(table[["centroid_y", "centroid_x"]], centres)
    boxes = ndimage.find_objects(labels)
    names = [f"{axis}_{end}" for axis in ("slice", "row", "col") for end in ("start", "stop")]
    ends = [
        [end for axis in boxes[label - 1] for end in (axis.start, axis.stop)] for label in found
    ]
    np.testing.assert_array_equal(table[names[-2 * mask.ndim :]], ends)
    assert table["count"].is_monotonic_decreasing


@pytest.mark.parametrize("name", MASKS)
def test_regions_are_scipys(tmp_path, name):
    query = store_of(tmp_path, MASKS[name], (12, 20)).query(1)
    for connectivity in 4, 8:
        check(query.regions(connectivity=connectivity), MASKS[name], connectivity)


@pytest.mark.parametrize(("connectivity", "share"), [(6, 0.3), (18, 0.13), (26, 0.09)])
def test_regions_through_slices(tmp_path, monkeypatch, connectivity, share):
    mask = noise((8, 20, 26), share)
    mask[3, :8] = False
    query = store_of(tmp_path, mask, (8, 10)).query(1)
    check(query.regions(connectivity=connectivity), mask, connectivity)
    monkeypatch.setattr(sweep, "_RUNS_IN_WAVE", 1)
    check(query.regions(connectivity=connectivity), mask, connectivity)


def test_bands_are_apart(tmp_path):
    table = store_of(tmp_path, np.ones((3, 20, 20), bool)).query(1).regions()
    assert table["band"].tolist() == [1, 2, 3]
    assert table["area_m2"].isna().all()


@pytest.mark.parametrize(
    "grid",
    [
        {"crs": "EPSG:4326", "transform": (0.5, 0, 10, 0, -0.5, 70)},
        {"crs": "EPSG:3857", "transform": (900, 300, 1e6, 200, -900, 8e6)},
    ],
)
def test_areas_are_true_and_boxes_tight(tmp_path, grid):
    store = store_of(tmp_path, MASKS["sparse"], **grid)
    table, (labels, _) = store.query(1).regions(), labelled(MASKS["sparse"], 4)
    assert table["area_m2"].sum() == pytest.approx(store.query(1).area())
    assert table["area_m2"][0] == pytest.approx(
        store.query(1).connected(pixel=table["pixel"][0]).area()
    )
    rows, cols = np.nonzero(labels == labels[table["pixel"][0]])
    corners = np.hstack([store.transform * (cols + x, rows + y) for x in (0, 1) for y in (0, 1)])
    box = table.loc[0, ["min_x", "min_y", "max_x", "max_y"]].tolist()
    assert box == pytest.approx([*corners.min(axis=1), *corners.max(axis=1)])


def test_a_least_size_applies_to_whole_regions(tmp_path):
    query = store_of(tmp_path, MASKS["sparse"], 8, **LOCAL).query(1)
    sizes = np.sort(np.bincount(labelled(MASKS["sparse"], 4)[0].ravel())[1:])[::-1]
    for least in {"min_pixels": 10}, {"min_area": 990}:
        assert query.regions(**least)["count"].tolist() == sizes[sizes >= 10].tolist()
    assert query.regions(min_pixels=10**6).empty
    with pytest.raises(OptionError, match="0 or more"):
        query.regions(min_area=-1)


def test_no_match_gives_the_same_columns(tmp_path):
    store = store_of(tmp_path, MASKS["row"])
    assert store.query(5).regions().empty
    assert store.query(5).regions().dtypes.equals(store.query(1).regions().dtypes)
    with pytest.raises(OptionError, match="no CRS"):
        store.query(1).regions(min_area=5)


def test_regions_of_an_uneven_scan(tmp_path):
    values = np.zeros((4, 12, 10), "i2")
    values[1:, 4, 5] = values[0, 0, :2] = 2000
    positions = [(0, 0, 0), (0, 0, 2), (0, 0, 4), (0, 0, 10)]
    scan = rangestore.compress(
        write_series(tmp_path / "ct", values, positions), tmp_path / "s.zarr"
    )
    table = scan.query(300).regions()
    assert table["volume_ml"].tolist() == pytest.approx([0.4 * 12 / 1000, 0.4 * 4 / 1000])
    centroid = table.loc[0, ["centroid_x", "centroid_y", "centroid_z"]].tolist()
    assert centroid == pytest.approx([4, 2, (2 * 2 + 4 * 4 + 10 * 6) / 12])
    assert len(scan.query(300).regions(min_volume_ml=0.002)) == 1
    with pytest.raises(OptionError, match="min_volume_ml"):
        scan.query(300).regions(min_area=1)


def test_tasks_and_results_pickle(tmp_path):
    def far_away(graph, keys, **_):
        return pickle.loads(pickle.dumps(dask.get(pickle.loads(pickle.dumps(graph)), keys)))

    query = store_of(tmp_path, MASKS["dense"], 32, **LOCAL).query(1)
    table = query.regions()
    with dask.config.set(scheduler=far_away):
        assert query.regions().equals(table)
        lake = query.connected(pixel=table["pixel"][0])
        assert [each.count for each in lake.polygons()] == [table["count"][0]]
