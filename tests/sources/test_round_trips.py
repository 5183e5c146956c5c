"""From a user's file, through a store and a query, to an export."""

import json

import nibabel
import numpy as np
import pydicom
import pytest
import rasterio
import xarray
from click.testing import CliRunner
from rasterio.merge import merge

import rangestore
from rangestore.cli import commands
from tests.sources.reading import as_gdal_reads, assert_same, at, ramp, write
from tests.sources.scans import IDENTIFIERS, image, save, scan, write_series

NO_RASTERS = (".tsv", ".prj", ".hdr")


def query_json(store, *arguments):
    result = CliRunner().invoke(commands, ["query", str(store), "--json", *map(str, arguments)])
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout, parse_constant=pytest.fail)


def description(path):
    with rasterio.open(path) as dataset:
        points, points_crs = dataset.gcps
        return {
            "types": dataset.dtypes,
            "nodata": repr(dataset.nodata),
            "scaling": (dataset.scales, dataset.offsets),
            "units": [units or None for units in dataset.units],
            "is_point": dataset.tags().get("AREA_OR_POINT") == "Point",
            "gcps": [(p.row, p.col, p.x, p.y) for p in points],
            "crs": dataset.crs or points_crs or None,
            "transform": pytest.approx(dataset.transform[:6], rel=1e-12),
        }


def check_round_trip(path, folder):
    store = rangestore.compress(path, folder / "a.zarr", overwrite=True)
    store.export(folder / "a.tif", overwrite=True)
    expected, stated, exported = (
        as_gdal_reads(path),
        description(path),
        description(folder / "a.tif"),
    )
    assert_same(store.read(masked=True), expected)
    assert_same(as_gdal_reads(folder / "a.tif"), expected)
    if path.suffix == ".nc":  # GDAL does not always place these.
        stated |= {"crs": store.crs, "transform": store.transform[:6]}
    exported["transform"] = exported["transform"].expected
    assert exported == stated
    scales, offsets = (np.reshape(terms, (-1, 1, 1)) for terms in stated["scaling"])
    physical = expected * scales + offsets
    low, high = np.quantile(physical.compressed(), [0.3, 0.7], method="nearest").tolist()
    query = store.query(low, high)
    query.export(folder / "mask.tif", overwrite=True)
    inside = ((physical >= low) & (physical <= high)).filled(False)
    assert query.count() == inside.sum()
    np.testing.assert_array_equal(as_gdal_reads(folder / "mask.tif").ravel(), inside.ravel())


def test_a_scaled_and_masked_file(tmp_path):
    values = ramp((2, 40, 50))
    options = {"scales": [0.5, -2], "offsets": [1, 300], "tags": {"AREA_OR_POINT": "Point"}}
    check_round_trip(write(tmp_path / "in.tif", values, mask=values[0] > 30, **options), tmp_path)


@pytest.mark.parametrize("folder", ["formats", "dem"])
def test_real_rasters(data, folder, tmp_path):
    paths = [path for path in (data / folder).iterdir() if path.suffix.lower() not in NO_RASTERS]
    assert paths
    for path in paths:
        try:
            check_round_trip(path, tmp_path)
        except Exception as error:
            error.add_note(path.name)
            raise


def test_the_real_mosaic_equals_rasterio_merge(data, tmp_path):
    expected, transform = merge(sorted((data / "mosaic").glob("*.tif")))
    store = rangestore.compress(data / "mosaic", tmp_path / "a.zarr")
    assert np.array_equal(store.read(), expected[0])
    assert store.transform.almost_equals(transform, 1e-12)


def test_the_gaps_of_a_mosaic_stay_missing(tmp_path):
    tiles = [write(tmp_path / f"{n}.tif", ramp() - 1, transform=at(n, n)) for n in (0, 200)]
    store = rangestore.compress(tiles, tmp_path / "a.zarr", chunks=64)
    store.export(tmp_path / "a.tif")
    assert store.query(0, 0).count() == 2 * (ramp() == 1).sum()
    assert as_gdal_reads(tmp_path / "a.tif").count() == 2 * ramp().size


def test_a_store_can_be_compressed_again(tmp_path):
    values = np.ma.masked_less(ramp((2, 100, 150)), 30)
    first = rangestore.compress(values, tmp_path / "a.zarr", chunks=64, crs=32633, transform=at())
    for given in (first, tmp_path / "a.zarr"):
        again = rangestore.compress(given, tmp_path / "b.zarr", chunks=128, overwrite=True)
        assert_same(again.read(masked=True), values)
        assert (again.crs, again.transform) == (first.crs, first.transform)


def test_a_compound_crs_keeps_its_parts(tmp_path):
    check_round_trip(write(tmp_path / "in.tif", ramp(), crs="EPSG:7415"), tmp_path)


def test_a_dask_backed_data_array(tmp_path):
    array = xarray.DataArray(ramp((2, 100, 150)), dims=("time", "y", "x")).chunk(y=70, x=40) * 2
    store = rangestore.compress(array, tmp_path / "a.zarr", chunks=64)
    np.testing.assert_array_equal(store.read(), array.values)


def test_a_tilted_ct_gives_its_volume_and_a_mask_but_no_identifier(tmp_path):
    values, slopes = scan(), np.array([1, 0.5, 2, 1])
    tilted = {"ImageOrientationPatient": [1, 0, 0, 0, 0.8, 0.6]}
    write_series(tmp_path / "secret", values, None, {"RescaleSlope": slopes.tolist()}, **tilted)
    rangestore.compress(tmp_path / "secret", tmp_path / "a.zarr")
    answer = query_json(tmp_path / "a.zarr", "--min", 300, "-o", tmp_path / "bone.nii.gz")
    bone = values * slopes[:, None, None] - 1024 >= 300
    assert answer["volume_ml"] == pytest.approx(bone.sum() * 0.4 * 1.6 / 1000)
    in_python = rangestore.open(tmp_path / "a.zarr").query(300).volume_ml()
    assert in_python == pytest.approx(answer["volume_ml"])
    np.testing.assert_array_equal(nibabel.load(tmp_path / "bone.nii.gz").get_fdata().T, bone)
    stored = b"".join(
        file.read_bytes() for file in (tmp_path / "a.zarr").rglob("*") if file.is_file()
    )
    assert not [text for text in ("secret", *IDENTIFIERS.values()) if text.encode() in stored]


def test_an_unknown_voxel_size_gives_no_volume(tmp_path):
    rangestore.compress(save(tmp_path / "a", image(scan(), PixelSpacing=None)), tmp_path / "a.zarr")
    answer = query_json(tmp_path / "a.zarr", "--min", -1024)
    assert (answer["count"], answer["volume_ml"], answer["area_m2"]) == (scan().size, None, None)


def stored_and_physical(path):
    """As pydicom reads a file or a folder of axial slices."""
    slices = [
        pydicom.dcmread(file, force=True) for file in (path.iterdir() if path.is_dir() else [path])
    ]
    slices.sort(key=lambda dataset: dataset.get("ImagePositionPatient", [0])[-1])
    for dataset in slices:
        dataset.file_meta.setdefault("TransferSyntaxUID", pydicom.uid.ImplicitVRLittleEndian)
    stored = [
        np.ma.array(d.pixel_array, mask=d.pixel_array == d.get("PixelPaddingValue")) for d in slices
    ]
    physical = [
        plane * float(d.get("RescaleSlope", 1)) + float(d.get("RescaleIntercept", 0))
        for plane, d in zip(stored, slices, strict=True)
    ]
    if path.name == "enhanced_ct.dcm":  # Its functional groups rescale and reverse the frames.
        stored, physical = [stored[0][::-1]], [physical[0][::-1] - 1024]
    return np.ma.stack(stored).squeeze(), np.ma.stack(physical).squeeze()


def test_real_dicom(data, tmp_path):
    folders = [data / "medical" / name for name in ("ct_liver", "mr_thigh_t2", "pet_slopes")]
    for path in (*folders, *(data / "medical" / "forms").iterdir()):
        stored, physical = stored_and_physical(path)
        store = rangestore.compress(path, tmp_path / "a.zarr", overwrite=True)
        assert_same(store.read(masked=True), stored)
        low = float(physical.mean())
        assert store.query(low).count() == (physical >= low).sum(), path.name
        store.export(tmp_path / "a.nii", overwrite=True)
        exported = nibabel.load(tmp_path / "a.nii", mmap=False).get_fdata().T.squeeze()
        assert np.ma.allclose(exported, physical, rtol=1e-6), path.name


def test_real_nifti(data, tmp_path):
    source = nibabel.load(data / "medical" / "nifti" / "mr_brain_gd.nii.gz")
    rangestore.compress(source.get_filename(), tmp_path / "a.zarr")
    answer = query_json(tmp_path / "a.zarr", "--min", 600, "-o", tmp_path / "a.nii")
    bright, mask = source.get_fdata() >= 600, nibabel.load(tmp_path / "a.nii")
    np.testing.assert_array_equal(mask.get_fdata(), bright)
    np.testing.assert_array_equal(mask.affine, source.affine)
    assert answer["volume_ml"] == pytest.approx(bright.sum() * np.linalg.det(source.affine) / 1000)
