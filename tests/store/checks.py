"""Small stores, and a check that one gives the answers that NumPy does."""

import hashlib

import numpy as np
import pytest
import zarr

import rangestore
from rangestore.cli import main
from tests.support import terrain

NODATA = -9999
FORMS = {"v3": {}, "v2": {"zarr_format": 2}, "shards": {"shards": 128}}
in_every_form = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)


def hills(shape=(150, 200), seed=0, dtype="i2"):
    values = terrain(shape, seed) + 1
    return (values if np.dtype(dtype).kind == "f" else np.rint(values)).astype(dtype)


def compressed(path, values=None, **options):
    options = {"chunks": 64, "nodata": NODATA, **options}
    return rangestore.compress(hills() if values is None else values, path, **options)


def assert_holds(store, values, nodata=NODATA):
    """Its pixels, its checksums and its index are all right."""
    np.testing.assert_array_equal(store.read(), values)
    assert store.verify() == {}
    valid = values != nodata
    for low, high in (-np.inf, np.inf), (0, 0), (100, 300), (501, np.inf):
        assert store.query(low, high).count() == (valid & (values >= low) & (values <= high)).sum()


def plain(path, name="data"):
    return zarr.open_array(path, path=name, mode="r+")


def contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {
        p.relative_to(folder).as_posix(): hashlib.sha256(p.read_bytes()).digest() for p in files
    }


def run(capsys, *arguments):
    """The command's status, and what it printed on each stream."""
    try:
        main(list(map(str, arguments)))
        status = 0
    except SystemExit as exit:
        status = exit.code
    return status, *capsys.readouterr()
