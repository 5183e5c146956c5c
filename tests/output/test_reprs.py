import shutil
from xml.etree import ElementTree

import numpy as np
import pytest
import xarray as xr
from rasterio.transform import from_origin

import rangestore

MARKUP = "<b>&\"'</td>"


@pytest.fixture
def store(tmp_path):
    attributes = {"units": MARKUP, "long_name": "two\nlines\x1b[0m", MARKUP: "x" * 999}
    array = xr.DataArray(np.arange(600, dtype="i2").reshape(20, 30), attrs=attributes)
    place = {"crs": "EPSG:4326", "transform": from_origin(6, 46, 0.1, 0.1)}
    return rangestore.compress(array, tmp_path / "a&b.zarr", max_error=1, overviews=2, **place)


def test_reprs_tell_the_facts_and_read_nothing(store, tmp_path):
    query = store.query(5, 90.5, inclusive="left", window=((0, 10), (2, 30)))
    lake = query.connected(pixel=(1, 5))
    shutil.rmtree(tmp_path / "a&b.zarr")
    for fact in "20 x 30", "int16", "EPSG:4326", "x 6 to 9, y 44 to 46", "max_error 1", "1:2, 1:4":
        assert fact in repr(store)
    for fact in "5 ≤ value < 90.5", "rows 0:10, columns 2:30", "a&b.zarr":
        assert fact in repr(query) and fact in repr(lake)
    assert "seed" in lake._repr_html_() and "seed" not in repr(query)


def test_names_stay_text(store):
    for shown in store, store.query(1, 2), (store.to_xarray() * 1).rangestore.query(1, 2):
        page = ElementTree.fromstring(shown._repr_html_())
        assert {node.tag for node in page.iter()} == {"table", "caption", "tr", "th", "td", "code"}
        assert MARKUP in "".join(page.itertext())
    assert r"two\nlines\x1b[0m" in repr(store)
    assert max(map(len, repr(store).splitlines())) < 200
