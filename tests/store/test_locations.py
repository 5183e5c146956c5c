import pickle
import shutil
import sys
import zipfile
from pathlib import Path

import fsspec
import numpy as np
import obstore.store
import pytest
import zarr

import rangestore
from rangestore.cli import main
from rangestore.errors import DamageError, MissingDependencyError, OptionError, StoreError
from tests.store.servers import FileServer, running
from tests.support import terrain

VALUES = terrain((600, 700), relief=4000).astype("i2")
COUNT = int((VALUES >= 3500).sum())


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stores") / "höhe 1.zarr"
    rangestore.compress(VALUES, folder, chunks=256, shards=512, codec="predictive")
    return folder


def check(store):
    assert store.query(3500).count() == COUNT
    np.testing.assert_array_equal(store.read(), VALUES)


def zipped(folder, path, tops=("",), method=zipfile.ZIP_STORED):
    with zipfile.ZipFile(path, "w", method) as archive:
        for top in tops:
            for file in folder.rglob("*"):
                archive.write(file, top + file.relative_to(folder).as_posix())
    return path


@pytest.mark.parametrize(
    "make",
    [
        lambda path: path.as_uri(),
        lambda path: zarr.storage.LocalStore(path),
        lambda path: zarr.storage.MemoryStore(),
        lambda path: zarr.storage.StorePath(zarr.storage.MemoryStore(), "in/here"),
        lambda path: zarr.storage.WrapperStore(zarr.storage.LocalStore(path)),
        lambda path: zarr.storage.FsspecStore.from_url(path.as_uri(), {"auto_mkdir": True}),
        lambda path: fsspec.get_mapper(f"memory://{path.parent.name}"),
        lambda path: f"memory://{path.parent.name}",
        lambda path: obstore.store.MemoryStore(),
    ],
)
def test_each_kind_of_store_is_written_and_read(tmp_path, make):
    place = make(tmp_path / "a.zarr")
    rangestore.compress(VALUES[:50], place, codec="predictive")
    rangestore.compress(VALUES, place, chunks=256, codec="predictive", overwrite=True)
    check(rangestore.open(place))


def test_a_file_url_and_a_group_name_their_folder(folder):
    check(rangestore.open(folder.as_uri()))
    check(rangestore.open(zarr.open_group(folder, mode="r")))


@pytest.mark.parametrize("method", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])
@pytest.mark.parametrize("top", ["", "dem.zarr/"])
def test_a_zipped_store_opens(folder, tmp_path, top, method):
    store = rangestore.open(zipped(folder, tmp_path / "dem.zip", [top], method))
    check(store)
    check(pickle.loads(pickle.dumps(store)))


def test_other_ways_to_a_zip_file(folder, tmp_path, capsys):
    path = Path(shutil.make_archive(tmp_path / "dem", "zip", folder))
    check(rangestore.open(zarr.storage.ZipStore(path)))
    main(["query", str(path.rename(tmp_path / "dem.zarr")), "--min", "3500"])
    assert f"{COUNT:,}" in capsys.readouterr().out


def test_a_zip_store_is_written(tmp_path):
    with zarr.storage.ZipStore(tmp_path / "dem.zip", mode="w") as archive:
        check(rangestore.compress(VALUES, archive, chunks=256, codec="predictive"))
    check(rangestore.open(tmp_path / "dem.zip"))


def test_a_zip_file_on_a_server_is_read_in_part(folder, tmp_path):
    size = zipped(folder, tmp_path / "dem.zip").stat().st_size
    with running(FileServer(tmp_path)) as server:
        store = rangestore.open(f"{server.url}/dem.zip")
        assert len(server.requests) <= 4
        assert store.query(3500).count() == COUNT
        assert server.bytes_sent < size / 2
        server.honours_range = False
        check(rangestore.open(f"{server.url}/dem.zip"))


def test_bad_zip_files_are_explained(folder, tmp_path):
    path = tmp_path / "dem.zip"
    with pytest.raises(StoreError, match="There is no store at"):
        rangestore.open(path)
    with pytest.raises(StoreError, match="zip that afterwards"):
        rangestore.compress(VALUES, path)
    with pytest.raises(StoreError, match="several stores"):
        rangestore.open(zipped(folder, path, ["a/", "b/"]))
    with pytest.raises(StoreError, match="rare method"):
        rangestore.open(zipped(folder, path, method=zipfile.ZIP_BZIP2))
    whole = zipped(folder, path).read_bytes()
    for cut in b"", whole[:10], whole[:-10], whole[: len(whole) // 2]:
        path.write_bytes(cut)
        with pytest.raises(DamageError, match="not a whole zip file"):
            rangestore.open(path)


@pytest.mark.parametrize(
    ("place", "text"),
    [
        (7, "not int"),
        (Path("s3://terrain/dem.zarr"), "lacks a slash"),
        ("s3://", "names no bucket"),
        ("http://[::1", "malformed"),
        ("nosuchscheme://dem.zarr", "cannot open"),
    ],
)
def test_bad_places_are_explained(place, text):
    with pytest.raises(OptionError, match=text):
        rangestore.open(place)


def test_a_store_opened_for_reading_is_not_written(tmp_path):
    for store in zarr.storage.MemoryStore(), zarr.storage.LocalStore(tmp_path):
        with pytest.raises(StoreError, match="can only be read"):
            rangestore.compress(VALUES, store.with_read_only(True))


def test_a_missing_extra_is_named(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "obstore", None)
    with (
        running(FileServer(tmp_path)) as server,
        pytest.raises(MissingDependencyError, match="cloud"),
    ):
        rangestore.open(server.url)
