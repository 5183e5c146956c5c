import numpy as np
import pyproj
import pytest
from rasterio.transform import Affine
from zarr.storage import MemoryStore

import rangestore
from tests.support import terrain

GRIDS = {
    "degrees": ("EPSG:4326", Affine(0.001, 0, 6, 0, -0.001, 66)),
    "south-up degrees": ("EPSG:4326", Affine(0.001, 0, 200, 0, 0.001, -40)),
    "rotated degrees": ("EPSG:4326", Affine(0.001, 0.0004, 6, 0.0004, -0.001, 46)),
    "UTM": ("EPSG:32632", Affine(30, 0, 200_000, 0, -30, 5_100_000)),
    "Web Mercator": ("EPSG:3857", Affine(100, 0, 1e6, 0, -100, 9e6)),
    "coarse polar": ("EPSG:3413", Affine(5000, 0, -2e5, 0, -5000, 1e5)),
    "feet with heights": ("EPSG:2227+6360", Affine(10, 0, 6e6, 0, -10, 2e6)),
}


@pytest.mark.parametrize(("crs", "transform"), GRIDS.values(), ids=GRIDS)
def test_area_is_the_sum_of_geodesic_pixels(crs, transform):
    values = terrain((40, 150)).astype("f4")
    store = rangestore.compress(values, MemoryStore(), crs=crs, transform=transform, chunks=100)
    flat = pyproj.CRS(crs).to_2d()
    to_degrees = pyproj.Transformer.from_crs(flat, flat.geodetic_crs, always_xy=True).transform
    expected = 0
    for row, col in np.argwhere(values >= 250):
        corners = transform @ (col + np.array([0, 1, 1, 0]), row + np.array([0, 0, 1, 1]))
        expected += abs(flat.get_geod().polygon_area_perimeter(*to_degrees(*corners))[0])
    assert store.query(250).area() == pytest.approx(expected, rel=3e-6)


def test_the_whole_earth_has_its_known_area():
    degrees = {"crs": "EPSG:4326", "transform": Affine(10, 0, 0, 0, -10, 90)}
    store = rangestore.compress(np.ones((18, 36), "u1"), MemoryStore(), **degrees)
    assert store.query().area() == pytest.approx(510_065_621.724e6, rel=1e-11)


def test_without_a_crs_the_error_names_the_remedy():
    with pytest.raises(rangestore.OptionError, match="--crs"):
        rangestore.compress(np.ones((3, 3)), MemoryStore()).query().area()
