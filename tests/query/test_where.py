import json
import pickle

import numpy as np
import pytest
import shapely
from rasterio.transform import from_origin

from rangestore import OptionError, SourceError
from tests.query.answering import GRIDS, SHAPE, centres, hills, store_of, whole_mask

PACIFIC = "EPSG:4326", from_origin(0, 90, 360 / SHAPE[1], 180 / SHAPE[0])
ATLANTIC = "EPSG:4326", from_origin(-180, 90, 360 / SHAPE[1], 180 / SHAPE[0])
FIJI = "EPSG:32760", from_origin(700_000, 8_200_000, 1000, 1000)
GLOBE = "ESRI:54009", from_origin(-18.1e6, 9.1e6, 36.2e6 / SHAPE[1], 18.2e6 / SHAPE[0])


def check(store, query, inside):
    expected = inside & (hills() >= 100)
    assert 0 < expected.sum() < (hills() >= 100).sum()
    np.testing.assert_array_equal(whole_mask(store, query), expected)
    assert query.count() == query.stats()["count"] == expected.sum()
    rows, cols = np.nonzero(inside)
    assert query._selection.window == (rows.min(), cols.min(), rows.max() + 1, cols.max() + 1)


@pytest.mark.parametrize(
    ("grid", "box", "crs"),
    [
        (GRIDS["degrees"], (10.303, 48.9, 11.512, 49.7), None),
        (GRIDS["degrees"], (600_000, 5_420_000, 690_000, 5_500_000), "EPSG:32632"),
        (GRIDS["utm"], (9.99, 49.98, 10.03, 50.5), "EPSG:4326"),
        (GRIDS["utm"], (-170, -90, 10.03, 90), 4326),
        (GRIDS["rotated"], (572_001, 5_538_001, 575_000.2, 5_541_000.2), None),
        (GRIDS["polar"], (-180, -90, 180, -89), "EPSG:4326"),
        (GRIDS["polar"], (151, -89.8, -101, -88.5), "EPSG:4326"),
        (ATLANTIC, (-2e6, -3e6, 1e6, 2e6), "EPSG:3031"),
        (ATLANTIC, (150, -30, -120, 40), None),
        (ATLANTIC, (200, -30, 300, 40), None),
        (PACIFIC, (150, -30, -120, 40), None),
        (PACIFIC, (-40, -30, 50, 40), None),
        (PACIFIC, (-100, -30, -50, 40), "OGC:CRS84"),
        (PACIFIC, (-9e6, -4e6, 3e6, 5e6), "EPSG:3857"),
        (FIJI, (179.5, -17.3, -179.6, -16.5), "EPSG:4326"),
        (GLOBE, (100, -50, -100, 90), "EPSG:4326"),
    ],
)
def test_a_box_keeps_the_pixels_whose_centres_lie_in_it(tmp_path, grid, box, crs):
    store = store_of(tmp_path, hills(), grid)
    (x, y), (west, south, east, north) = centres(store, crs), box
    with np.errstate(invalid="ignore"):
        across = (x >= west) & (x < east)
        if max(map(abs, box)) <= 360:
            across = (x - west) % 360 < ((east - west) % 360 or 360)
    check(store, store.query(100, bbox=box, crs=crs), across & (y >= south) & (y < north))


@pytest.mark.parametrize("name", GRIDS)
def test_polygons_with_holes_and_overlaps_are_their_union(tmp_path, name):
    store = store_of(tmp_path, hills(), GRIDS[name])
    x, y = centres(store, "EPSG:4326")
    picks = [(70, 60), (60, 100), (110, 170)]
    radius = np.ptp(y) / 3.1
    ring, overlap, apart = (shapely.Point(x[at], y[at]).buffer(radius) for at in picks)
    parts = [ring.difference(ring.centroid.buffer(radius / 2)), overlap.reverse(), apart]
    features = [{"type": "Feature", "geometry": part.__geo_interface__} for part in parts]
    features.append({"type": "Feature", "geometry": None})
    query = store.query(100, geometry={"type": "FeatureCollection", "features": features})
    check(store, query, shapely.contains_xy(shapely.union_all(parts), x, y))
    assert pickle.loads(pickle.dumps(query._selection.footprints)) == query._selection.footprints


@pytest.mark.parametrize("grid", [PACIFIC, ATLANTIC, FIJI])
def test_a_polygon_may_be_cut_at_the_antimeridian_or_run_past_it(tmp_path, grid):
    store = store_of(tmp_path, hills(), grid)
    x, y = centres(store, "EPSG:4326")
    whole = shapely.Polygon([(179.3, -40), (195, -17), (178, 30), (179.6, -17)])
    east = shapely.transform(whole & shapely.box(180, -90, 360, 90), lambda xy: xy - (360, 0))
    for geometry in whole, [whole & shapely.box(0, -90, 180, 90), east]:
        check(store, store.query(100, geometry=geometry), shapely.contains_xy(whole, x % 360, y))


def test_neighbours_share_no_pixel_when_their_edges_run_through_centres(tmp_path):
    step = 1 / 120
    store = store_of(
        tmp_path, hills(), (4326, from_origin(7 - step / 2, 44 + step / 2, step, step))
    )
    box = store.query(bbox=(7, 43, 8, 44))
    assert box.mask().shape == (120, 120)
    halves = [store.query(bbox=(west, 43, west + 0.5, 44)) for west in (7, 7.5)]
    corners = [[(7, 43), (8, 44), corner] for corner in [(7, 44), (8, 43)]]
    for pair in halves, [store.query(geometry=shapely.Polygon(ring)) for ring in corners]:
        first, second = (whole_mask(store, part).astype(int) for part in pair)
        np.testing.assert_array_equal(first + second, whole_mask(store, box))


def test_a_geometry_may_be_a_file_or_text_and_name_its_crs(tmp_path):
    store = store_of(tmp_path, hills(), GRIDS["utm"])
    shape = shapely.Point(573_000, 5_538_000).buffer(1000)
    named = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32632"}}
    text = json.dumps({**shape.__geo_interface__, "crs": named, "name": "é"}, ensure_ascii=False)
    inside = shapely.contains_xy(shape, *centres(store))
    for encoding in "utf-8-sig", "utf-16", "cp1252":
        (tmp_path / "area.geojson").write_text(text, encoding)
        check(store, store.query(100, geometry=tmp_path / "area.geojson"), inside)
    check(store, store.query(100, geometry=text), inside)
    check(store, store.query(100, geometry=shape, crs=store.crs), inside)


def test_limits_combine_and_apply_to_every_band_without_a_crs(tmp_path):
    values = np.stack([hills(), hills(seed=3)])
    store, shape = store_of(tmp_path, values, None), shapely.Point(100.2, 70.1).buffer(60)
    rows, cols = np.indices(SHAPE)
    inside = shapely.contains_xy(shape, cols + 0.5, rows + 0.5) & (cols >= 70) & (rows < 90)
    query = store.query(100, geometry=shape, bbox=(70, 0, 500, 500), window=(0, 0, 210, 90))
    np.testing.assert_array_equal(whole_mask(store, query), inside & (values >= 100))
    with pytest.raises(OptionError, match="no CRS"):
        store.query(bbox=(0, 0, 9, 9), crs="EPSG:4326")


@pytest.mark.parametrize(
    ("limits", "error", "message"),
    [
        ({"bbox": (1, 2, 3)}, OptionError, "four numbers"),
        ({"bbox": (10, 50, 11, 49)}, OptionError, "four numbers"),
        ({"bbox": (10, 49, np.nan, 50)}, OptionError, "four numbers"),
        ({"bbox": (49, 10, 50, 11)}, OptionError, "spans 10,48.5,12.1,50"),
        ({"bbox": (5e5, 5e6, 6e5, 6e6)}, OptionError, "name its CRS"),
        ({"bbox": (10, 49, 11, 50), "crs": "EPSG:0"}, OptionError, "Cannot convert"),
        ({"bbox": (11, 49, 12, 50), "window": (0, 0, 5, 5)}, OptionError, "shares no pixel"),
        ({"crs": 4326}, OptionError, "bbox or geometry"),
        ({"geometry": shapely.box(5e5, 5e6, 6e5, 6e6)}, OptionError, "name its CRS"),
        ({"geometry": shapely.box(0, 0, 1, 1)}, OptionError, "no pixel"),
        ({"geometry": shapely.Point(11, 49)}, OptionError, "no polygon"),
        ({"geometry": {"type": "Polygon"}}, OptionError, "no 'coordinates'"),
        ({"geometry": {"type": "Polygon", "coordinates": [[1, 2]]}}, OptionError, "not GeoJSON"),
        ({"geometry": "absent.geojson"}, SourceError, "Cannot read"),
        ({"geometry": '{"type": '}, SourceError, "not JSON"),
    ],
)
def test_a_bad_place_is_explained(tmp_path, limits, error, message):
    with pytest.raises(error, match=message):
        store_of(tmp_path, hills()).query(**limits)
