import json
from pathlib import Path

import numpy as np
import pandas
import pyogrio
import pytest
import rasterio

import rangestore
from rangestore.cli import main
from tests.shapes import LOCAL, store_of
from tests.sources.scans import write_series


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """A lake of 300 pixels, a pond of 4 at its corner, and a puddle of 1."""
    mask = np.zeros((40, 40), bool)
    mask[2:12, 2:32] = mask[12:14, 32:34] = mask[30, 30] = True
    store_of(tmp_path, mask, **LOCAL)
    monkeypatch.chdir(tmp_path)

    def run(command, store="store.zarr"):
        name, *flags = command.split()
        capsys.readouterr()
        main([name, store, "--min", "1", *flags])
        printed = capsys.readouterr().out
        return json.loads(printed) if "--json" in flags else printed

    return run


@pytest.mark.parametrize(
    ("flags", "count"),
    [
        ("--seed 500025,4999975", 300),
        ("--seed 500025,4999975 --connectivity 8", 304),
        ("--seed 15.00127,45.15285 --crs EPSG:4326", 300),
        ("--seed-pixel 12,33 --seed-pixel 30,30", 5),
    ],
)
def test_a_seed_limits_the_query(run, flags, count):
    assert run(f"query {flags} --json")["count"] == count


def test_a_seed_gives_depth_and_volume(run):
    answer = run("query --max 3.5 --seed-pixel 12,33 --depth depth.tif --json")
    assert answer["volume_m3"] == pytest.approx(2.5 * answer["area_m2"])
    assert answer["mean_depth"] == answer["max_depth"] == 2.5
    with rasterio.open("depth.tif") as written:
        assert written.read(1, masked=True).compressed().tolist() == [2.5] * 4
    assert "1,001 m3" in run("query --max 3.5 --seed-pixel 12,33")


@pytest.mark.parametrize("name", ["out.geojson", "out.gpkg"])
def test_polygons_are_written(run, name):
    run(f"query -o {name} --min-area 200")
    assert sorted(pyogrio.raw.read(name)[3][0]) == [4, 300]
    run(f"query -o {name} --seed-pixel 30,30 --overwrite")
    assert list(pyogrio.raw.read(name)[3][0]) == [1]


def test_regions_as_text_json_and_csv(run):
    lines = run("regions --top 2").splitlines()
    assert [line.split()[1] for line in lines[1:3]] == ["300", "4"]
    assert lines[3].startswith("3 regions")
    answer = run("regions --connectivity 8 --json -o regions.csv")
    assert [(row["count"], row["pixel"]) for row in answer["regions"]] == [
        (304, [2, 2]),
        (1, [30, 30]),
    ]
    assert pandas.read_csv("regions.csv")["pixel"].tolist() == ["2,2", "30,30"]
    assert run("regions --connectivity 8 --csv") == Path("regions.csv").read_text()
    run("regions --connectivity 8 -o regions.json")
    assert json.loads(Path("regions.json").read_text()) == answer
    assert run("regions --window 0,0,10,10 --json")["regions"][0]["count"] == 64
    assert run("regions --min-pixels 999") == "0 regions\n"


def test_a_scan_gives_millilitres(run, tmp_path):
    values = np.zeros((4, 12, 10), "i2")
    values[:3, 4, 5] = values[3, 0, 0] = 2000
    rangestore.compress(write_series(tmp_path / "ct", values), "ct.zarr")
    assert run("query --seed 4,2,0 --json", "ct.zarr")["volume_ml"] == pytest.approx(0.0024)
    assert run("regions --json", "ct.zarr")["regions"][1]["volume_ml"] == pytest.approx(0.0008)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("query --seed -5,5", "outside the raster"),
        ("query --seed-pixel 0,0", "has the value 0"),
        ("query --seed 5", "2 or 3 numbers"),
        ("query --connectivity 8", "--seed"),
        ("query --min-area 5", "-o FILE"),
        ("regions -o out.gpkg", "rangestore query -o"),
    ],
)
def test_mistakes_are_explained(run, capsys, command, message):
    with pytest.raises(SystemExit) as stop:
        run(command)
    assert stop.value.code
    assert message in capsys.readouterr().err
