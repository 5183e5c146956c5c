import dask.array
import numpy as np
import pytest
import rasterio
import xarray
import zarr
from rasterio.transform import Affine

import rangestore
from rangestore import OptionError, StoreError
from tests.store.checks import (
    NODATA,
    assert_holds,
    compressed,
    contents,
    hills,
    in_every_form,
    plain,
    run,
)

GRID = Affine(30, 0, 500_000, 0, -30, 4_000_000)


def write_tiff(path, values, transform=GRID, crs="EPSG:32633", nodata=NODATA, scale=1):
    profile = {"width": values.shape[1], "height": values.shape[0], "dtype": values.dtype}
    with rasterio.open(
        path, "w", "GTiff", count=1, crs=crs, transform=transform, nodata=nodata, **profile
    ) as file:
        file.write(values, 1)
        file.scales = [scale]
    return path


@in_every_form
def test_patches_replace_their_region(tmp_path, form):
    store, expected = compressed(tmp_path / "s", **form), hills()
    patches = {
        (10, 20): hills((100, 130), 1) + 600,
        (149, 199): np.array([[0]]),
        (60, 0): np.full((90, 130), NODATA),
        (70, 5): hills((3, 4), 2),
    }
    for (row, col), patch in patches.items():
        store.write(patch, row=row, col=col)
        expected[row : row + patch.shape[0], col : col + patch.shape[1]] = patch
        assert_holds(store, expected)
    assert_holds(rangestore.open(tmp_path / "s"), expected)
    np.testing.assert_array_equal(plain(tmp_path / "s")[...], expected)
    assert not (tmp_path / "s" / ".rangestore").exists()


def test_a_store_can_be_emptied_and_filled_again(tmp_path):
    store = compressed(tmp_path / "s")
    for values in np.full((150, 200), NODATA, "i2"), hills(seed=3):
        store.write(values)
        assert_holds(store, values)


def test_a_store_in_memory_is_updated():
    store, expected = compressed(zarr.storage.MemoryStore()), hills()
    expected[60:70, 60:70] = 900
    store.write(dask.array.full((10, 10), 900, dtype="i2", chunks=4), 60, 60)
    assert_holds(store, expected)


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        ("i2", {"max_error": 4, "preserve": [100, 250]}),
        ("f4", {"max_error": 0.7, "preserve": [100.3]}),
        ("f4", {"max_error": 3, "codec": "pyramid"}),
        ("i2", {"max_error": 5, "codec": "oplt"}),
        ("f4", {"psnr": 40}),
        ("i2", {"codec": "oplt", "codec_options": {"step": 20}}),
    ],
)
def test_a_lossy_store_keeps_its_promises_however_often_it_is_patched(tmp_path, dtype, options):
    truth, rng = hills(dtype=dtype), np.random.default_rng(0)
    store = compressed(tmp_path / "s", truth, **options)
    before = store.read()
    assert (before != truth).any()
    for turn in range(6):
        row, col, height, width = rng.integers(1, [50, 60, 100, 140])
        part = np.s_[row : row + height, col : col + width]
        truth[part] = hills((height, width), turn + 1, dtype)
        store.write(truth[part], row, col)
        after = store.read()
        before[part] = after[part]
        np.testing.assert_array_equal(after, before)
        errors, facts = np.abs(after.astype(float) - truth), store.info()
        assert errors.max() <= facts["measured_max_error"] <= options.get("max_error", np.inf)
        assert np.sqrt(np.mean(errors**2)) <= facts["rmse"] * (1 + 1e-9)
        for level in options.get("preserve", ()):
            np.testing.assert_array_equal(np.sign(after - level), np.sign(truth - level))
    assert_holds(store, after)


@pytest.mark.parametrize("dtype", ["i2", "f4"])
def test_a_patched_lossy_chunk_stays_small(tmp_path, dtype):
    values = hills((256, 256), 0, dtype) * 9
    store = compressed(tmp_path / "s", values, chunks=256, max_error=5.3, codec="predictive")
    size = store.info()["bytes_by_section"]["pixels"]
    store.write(values[:128] + 77, 0, 0)
    store.write([[5]], 200, 200)
    assert store.info()["bytes_by_section"]["pixels"] < 1.15 * size


def test_writing_back_what_was_read_changes_nothing(tmp_path):
    store = compressed(tmp_path / "s", max_error=3)
    before = store.read()
    store.write(before[5:140, 5:190], 5, 5)
    store.write(store.to_xarray())
    np.testing.assert_array_equal(store.read(), before)


def test_masked_pixels_become_missing_where_there_is_no_nodata(tmp_path):
    store = compressed(tmp_path / "s", nodata=None)
    store.write(np.ma.masked_greater([[1, 9], [9, 2]], 5), 63, 63)
    assert store.query().count() == 150 * 200 - 2
    assert store.to_xarray().isnull().sum() == 2
    assert store.read(((63, 65), (63, 65)), masked=True).tolist() == [[1, None], [None, 2]]
    assert store.verify() == {}


def test_bands_are_patched_alone_or_together(tmp_path):
    expected = np.stack([hills(seed=seed) for seed in range(3)])
    store = compressed(tmp_path / "s", expected)
    expected[1, :2, :2], expected[:, 70:72, 70:72] = 7, 8
    store.write(np.full((2, 2), 7), 0, 0, band=2)
    store.write(np.full((3, 2, 2), 8), 70, 70)
    assert_holds(store, expected)
    with pytest.raises(OptionError, match="1 bands, and the store 3"):
        store.write(np.full((2, 2), 7), 0, 0)


def test_arrays_hold_stored_values_and_data_arrays_physical_ones(tmp_path):
    store = rangestore.compress(write_tiff(tmp_path / "a.tif", hills(), scale=0.1), tmp_path / "s")
    expected = hills()
    store.write([[5, 6]], 0, 0)
    store.write(store.to_xarray()[10:20, 30:50] + 100)
    store.write(xarray.DataArray([[np.nan, 0.3]], dims=("y", "x")), 1, 0)
    expected[:2, :2] = [[5, 6], [NODATA, 3]]
    expected[10:20, 30:50] += 1000
    np.testing.assert_array_equal(store.read(), expected)
    with pytest.raises(OptionError, match=r"0\.25.*steps of 0\.1"):
        store.write(xarray.DataArray([[0.25]], dims=("y", "x")), 0, 0)


@pytest.mark.parametrize(
    ("patch", "place", "message"),
    [
        ([[1, 2]], (0, 199), "leave the store"),
        ([[1]], (-1, 0), "leave the store"),
        ([[1]], (0.5, 0), "whole number"),
        ([[1]], (), "--row and --col"),
        ([[1, 2], [3]], (0, 0), "rectangle"),
        ([[1.5]], (0, 0), "1.5"),
        ([[np.inf]], (0, 0), "inf"),
        (np.pad(np.ones((100, 100), int), (0, 1), constant_values=40000), (0, 0), "40000"),
    ],
)
def test_a_wrong_patch_changes_nothing(tmp_path, patch, place, message):
    store = compressed(tmp_path / "s")
    before = contents(tmp_path)
    with pytest.raises(OptionError, match=message):
        store.write(patch, *place)
    assert contents(tmp_path) == before


def test_a_stale_store_is_not_patched(tmp_path):
    store = compressed(tmp_path / "s")
    plain(tmp_path / "s")[-1, -1] = 0
    with pytest.raises(StoreError, match="reindex"):
        store.write([[1]], 0, 0)


def test_the_command_places_a_patch_by_its_georeferencing(tmp_path, capsys):
    rangestore.compress(write_tiff(tmp_path / "a.tif", hills()), tmp_path / "s", chunks=64)
    patch, expected = np.array([[700.0, -1], [701, 702]], "f4"), hills()
    write_tiff(tmp_path / "p.tif", patch, GRID * Affine.translation(63, 20), nodata=-1)
    assert run(capsys, "update", tmp_path / "s", tmp_path / "p.tif")[0] == 0
    assert run(capsys, "update", tmp_path / "s", tmp_path / "p.tif", "--row=1", "--col=2")[0] == 0
    expected[20:22, 63:65] = expected[1:3, 2:4] = [[700, NODATA], [701, 702]]
    assert_holds(rangestore.open(tmp_path / "s"), expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transform": GRID * Affine.translation(0.5, 0)}, "not on the store's grid"),
        ({"transform": GRID * Affine.scale(2)}, "not on the store's grid"),
        ({"crs": "EPSG:32634"}, "zone 34N"),
        ({"nodata": 0}, "the store's nodata"),
    ],
)
def test_the_command_refuses_a_patch_that_does_not_fit(tmp_path, capsys, options, message):
    rangestore.compress(write_tiff(tmp_path / "a.tif", hills()), tmp_path / "s")
    write_tiff(tmp_path / "p.tif", np.array([[1, NODATA]], "i2"), **options)
    status, _, error = run(capsys, "update", tmp_path / "s", tmp_path / "p.tif")
    assert status == 1
    assert message in error


@in_every_form
@pytest.mark.parametrize("writer", ["write", "reindex"])
def test_overviews_follow(tmp_path, form, writer):
    store, expected = compressed(tmp_path / "s", overviews=2, **form), hills()
    expected[:130, :130], expected[100:140, 150:] = NODATA, 900
    if writer == "write":
        store.write(expected[:130, :130], 0, 0)
        store.write(expected[100:140, 150:], 100, 150)
    else:
        plain(tmp_path / "s")[...] = expected
        rangestore.reindex(tmp_path / "s")
    assert_holds(store, expected)
    compressed(tmp_path / "anew", expected, overviews=2, **form)
    assert contents(tmp_path / "s/overviews") == contents(tmp_path / "anew/overviews")
