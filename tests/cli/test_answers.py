import csv
import io
import json

import numpy as np
import pandas
import pytest
import rasterio
import shapely

from rangestore.cli import main
from tests.query.answering import hills, scaled_bands, store_of


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    """Runs a command on the one store in the folder."""
    monkeypatch.chdir(tmp_path)

    def run(command, *flags):
        [store] = tmp_path.glob("*/store.zarr")
        main([command, str(store), *map(str, flags)])
        return capsys.readouterr().out

    return run


def test_query_gives_statistics_within_a_place(tmp_path, run):
    store, shape = store_of(tmp_path, hills()), shapely.Point(11, 49.3).buffer(0.6)
    (tmp_path / "area.geojson").write_text(shapely.to_geojson(shape))
    flags = "--max", 300, "--geometry", "area.geojson", "--bbox", "-10,40,11,60"
    stats = store.query(max=300, geometry=shape, bbox=(-10, 40, 11, 60)).stats()
    answer = json.loads(run("query", *flags, "--stats", "--json"))
    assert answer["stats"] == json.loads(json.dumps(stats))
    assert "certain" not in answer
    assert f"below 300  {stats['volume_below_m3']:,.0f} m3" in run("query", *flags, "--stats")
    assert "above 250" in run("query", *flags, "--level", 250)
    assert (run("query", *flags, "--any"), run("query", "--min", 501, "--any")) == ("yes\n", "no\n")


def test_query_shows_the_margin_of_a_lossy_store(tmp_path, run):
    query = store_of(tmp_path, hills(), max_error=3).query(100, 200)
    flags = "query", "--min", 100, "--max", 200
    answer = json.loads(run(*flags, "--json"))
    assert answer["max_error"] == 3
    for side, part in ("certain", query.certain()), ("possible", query.possible()):
        assert answer[side] == {"count": part.count(), "area_m2": pytest.approx(part.area())}
        assert f"{side:8}  {part.count():,} pixels" in run(*flags)
        assert json.loads(run(*flags, f"--{side}", "--json"))["count"] == part.count()
    assert answer["certain"]["count"] < answer["possible"]["count"]


def test_levels_come_in_every_format_and_names_stay_text(tmp_path, run):
    table = scaled_bands(tmp_path)[0].levels([120, 140.5])
    flags = "levels", "--levels", "120,140.5"
    assert json.loads(run(*flags, "--json")) == table.to_dict("records")
    assert f"{table['count'][0]:,}" in run(*flags)
    for suffix in "csv", "json", "png", "svg":
        run(*flags, "-o", f"curve.{suffix}")
    assert json.loads((tmp_path / "curve.json").read_text()) == table.to_dict("records")
    assert (tmp_path / "curve.png").read_bytes().startswith(b"\x89PNG")
    text = run(*flags, "--csv")
    assert text == (tmp_path / "curve.csv").read_text("utf-8-sig")
    assert [row[1] for row in csv.reader(io.StringIO(text))][1::2] == ["'=1+1", "$é_$, 007"]
    numbers = pandas.read_csv(tmp_path / "curve.csv").drop(columns="name")
    pandas.testing.assert_frame_equal(numbers, table.drop(columns="name"))


def test_levels_of_a_seeded_basin(tmp_path, run):
    store = store_of(tmp_path, hills())
    row, col = store.lowest()[["row", "col"]].iloc[0]
    flags = "--step", 50, "--max", 250, "--seed-pixel", f"{row},{col}", "--json"
    full = json.loads(run("levels", *flags))[-1]
    assert full["count"] == store.query(max=250).connected(pixel=(row, col)).count()


def test_what_stands_above_the_level_is_dry(tmp_path, run):
    store = store_of(tmp_path, hills())
    row, col = store.lowest()[["row", "col"]].iloc[0]
    lake, level = store.query(max=250).connected(pixel=(row, col)), 150
    heights = lake.values().to_numpy()
    depths = np.where(heights <= level, level - heights, np.nan)
    assert np.nanmin(heights) < level < np.nanmax(heights)
    flags = "--max", 250, "--level", level, "--seed-pixel", row, col, "--depth", "depth.tif"
    answer = json.loads(run("query", *flags, "--json"))
    assert answer["mean_depth"] == pytest.approx(np.nanmean(depths))
    assert answer["volume_m3"] == pytest.approx(lake.volume(level))
    np.testing.assert_array_equal(lake.depth(level), depths)
    with rasterio.open("depth.tif") as written:
        np.testing.assert_array_equal(written.read(1), depths)


def test_highest_and_lowest(tmp_path, run):
    store = store_of(tmp_path, hills("float32"))
    assert json.loads(run("highest", "--json")) == store.highest(10).to_dict("records")
    lines = run("lowest", "-k", 3, "--min", 100).splitlines()
    assert [line.split()[0] for line in lines[1:]] == [
        str(value) for value in store.query(100).lowest(3).value.to_numpy()
    ]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["levels", "-o", "curve.doc"], ".csv, .json, .png"),
        (["levels", "-o", "taken.csv"], "--overwrite"),
        (["levels", "--seed", "11,49"], "Add --max"),
        (["highest", "--csv", "--json"], "only one"),
        (["query", "--certain", "--possible"], "only one"),
        (["query", "--any", "--stats"], "yes or no"),
    ],
)
def test_misuse_is_explained(tmp_path, run, capsys, flags, message):
    store_of(tmp_path, hills())
    (tmp_path / "taken.csv").write_text("mine")
    with pytest.raises(SystemExit) as stopped:
        run(*flags)
    assert stopped.value.code
    assert message in capsys.readouterr().err
    assert (tmp_path / "taken.csv").read_text() == "mine"
