import os
import shutil
import time

import numpy as np
import pytest
import zarr

import rangestore
from rangestore import DamageError, StoreError
from tests.store.checks import NODATA, assert_holds, compressed, hills, in_every_form, plain


def sparse_hills():
    values = hills()
    values[128:, 128:] = NODATA
    return values


CHANGES = {
    "changed": lambda array: array.set_basic_selection((5, 5), 2000),
    "deleted": lambda array: array.set_basic_selection(np.s_[:64, :64], NODATA),
    "added": lambda array: array.set_basic_selection((140, 150), 2000),
    "grown": lambda array: array.resize((200, 300)),
    "shrunk": lambda array: array.resize((100, 70)),
}


def settle(store):
    """Until files are this old, their times are not trusted, and every question looks at them."""
    time.sleep(0.04)
    assert store.query(1000).count() == 0


@in_every_form
@pytest.mark.parametrize("change", CHANGES)
def test_a_change_by_plain_zarr_is_refused_until_reindexed(tmp_path, form, change):
    store = compressed(tmp_path / "s", sparse_hills(), **form)
    settle(store)
    CHANGES[change](plain(tmp_path / "s"))
    for handle in store, rangestore.open(tmp_path / "s"):
        with pytest.raises(DamageError, match="reindex"):
            handle.query(1000).count()
    assert store.verify()
    assert_holds(rangestore.reindex(tmp_path / "s"), plain(tmp_path / "s")[...])


def test_a_new_scale_is_refused_until_reindexed(tmp_path):
    store = compressed(tmp_path / "s")
    plain(tmp_path / "s").attrs["scale_factor"] = 10
    with pytest.raises(DamageError, match=r"scale.*reindex"):
        store.query(1000).count()
    assert rangestore.reindex(tmp_path / "s").query(1000).count() == (hills() >= 100).sum()


def test_a_change_in_place_that_keeps_size_and_time_is_noticed(tmp_path):
    store, path = compressed(tmp_path / "s"), tmp_path / "s/data/c/0/0"
    settle(store)
    before = path.stat()
    with path.open("r+b") as file:
        file.write((tmp_path / "s/data/c/0/1").read_bytes()[:100])
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    with pytest.raises(DamageError, match="data/c/0/0"):
        store.query(1000).count()


@in_every_form
@pytest.mark.parametrize("change", ["changed", "deleted", "added"])
def test_a_lazy_array_notices_a_later_change_to_a_chunk_that_it_skips(tmp_path, form, change):
    store = compressed(tmp_path / "s", sparse_hills(), **form)
    query = store.query(1000)
    lazy = [query.mask(), query.values(), query.cells(), store.to_xarray(), store.index()["max"]]
    CHANGES[change](plain(tmp_path / "s"))
    for array in lazy:
        with pytest.raises(DamageError, match="reindex"):
            array.compute(scheduler="synchronous")


@in_every_form
@pytest.mark.parametrize("place", ["folder", "memory"])
def test_an_open_store_follows_an_update_by_another(tmp_path, form, place):
    location = tmp_path / "s" if place == "folder" else zarr.storage.MemoryStore()
    asked, unasked = compressed(location, **form), rangestore.open(location)
    settle(asked)
    query, name = asked.query(1000), asked.to_xarray().data.name
    rangestore.open(location).write([[2000]], 5, 5)
    assert query.count() == unasked.query(1000).count() == 1
    assert asked.to_xarray().data.name != name


def test_an_open_store_that_was_replaced_says_so(tmp_path):
    store = compressed(tmp_path / "s")
    compressed(tmp_path / "s", hills((20, 20)), overwrite=True)
    with pytest.raises(StoreError, match="Open it again"):
        store.read()


@in_every_form
def test_a_copied_or_moved_store_just_works(tmp_path, form):
    settle(compressed(tmp_path / "s", **form))
    shutil.copytree(tmp_path / "s", tmp_path / "copy", copy_function=shutil.copyfile)
    (tmp_path / "s").rename(tmp_path / "moved")
    (tmp_path / "copy/data/.DS_Store").touch()
    for name in "copy", "moved":
        assert_holds(rangestore.open(tmp_path / name), hills())


def test_a_copy_of_a_stale_store_is_stale(tmp_path):
    compressed(tmp_path / "s")
    CHANGES["changed"](plain(tmp_path / "s"))
    shutil.copytree(tmp_path / "s", tmp_path / "copy")
    with pytest.raises(DamageError, match="reindex"):
        rangestore.open(tmp_path / "copy").query(1000).count()


def test_a_remote_store_checks_the_chunks_that_it_reads():
    memory = zarr.storage.MemoryStore()
    store = compressed(memory)
    CHANGES["changed"](plain(memory))
    with pytest.raises(DamageError, match=r"data/c/0/0.*reindex"):
        store.read()
    assert list(store.verify()) == ["data/c/0/0"]
    assert rangestore.reindex(memory).query(1000).count() == 1
