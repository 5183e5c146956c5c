import numpy as np
import pytest
import rasterio.shutil

from rangestore.errors import SourceError
from tests.sources.reading import assert_same, load, ramp, write

GRID = """ncols 3
nrows 2
xllcorner 100.5
yllcorner 200
cellsize .5
NODATA_value -9999
1.5 2.25 -9999
4 -5.5 6
"""
POINTS = """100.75 200.75 1.5
101.25 200.75 2.25
100.75 200.25 4
101.25 200.25 -5.5
101.75 200.25 6
"""
EXPECTED = np.ma.masked_invalid([[1.5, 2.25, np.nan], [4, -5.5, 6]])
DIALECTS = {
    "plain": lambda text: text.encode(),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "upper case": lambda text: text.upper().encode(),
    "decimal commas": lambda text: text.replace(".", ",").encode(),
    "semicolons": lambda text: text.replace(" ", ";").replace(".", ",").encode(),
    "commas": lambda text: text.replace(" ", ",").encode(),
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", " \n\n")).encode(),
    "no last newline": lambda text: text.strip().encode(),
}


def assert_reads(path, content):
    path.write_bytes(content)
    raster, found = load(path)
    assert_same(found, EXPECTED)
    assert raster.grid.transform == (0.5, 0, 100.5, 0, -0.5, 201)


@pytest.mark.parametrize("dialect", DIALECTS)
@pytest.mark.parametrize(
    ("name", "text"),
    [("a.asc", GRID), ("a.txt", GRID), ("a.xyz", POINTS), ("a.csv", "X Y Höhe\n" + POINTS)],
    ids=["asc", "txt", "xyz", "csv"],
)
def test_dialects(tmp_path, name, text, dialect):
    assert_reads(tmp_path / name, DIALECTS[dialect](text))


def test_columns_follow_their_header_and_points_any_order(tmp_path):
    rows = [line.split() for line in POINTS.splitlines()]
    lines = [f"p{n},{rows[n][2]},{rows[n][1]},{rows[n][0]}" for n in (1, 4, 0, 2, 3)]
    assert_reads(tmp_path / "a.csv", "\n".join(["id,elevation,northing,easting", *lines]).encode())


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.asc", GRID.replace("2.25", "n/a"), "Line 7.*'n/a'"),
        ("a.asc", GRID.replace("2.25", "-"), "Line 7.*'-'"),
        ("a.asc", GRID.replace("nrows 2", "nrows 2.5"), "whole number of rows"),
        ("a.asc", "", "is empty"),
        ("a.grd", "DSAA\n2 2\n1 3\n1 3\n0 9\n1 2 3", "holds 3 values"),
        ("a.xyz", POINTS.replace("100.75 200.75", "#REF! 200.75"), "Line 1"),
        ("a.asc", GRID[:-3], "holds 5 values"),
        ("a.asc", GRID + "7 8 9\n", "holds 9 values"),
        ("a.xyz", POINTS + "100.75 200.75 9\n", "two values"),
        ("a.xyz", POINTS + "101.7531 200.2517 9\n", "do not form a grid"),
        ("a.xyz", POINTS + "total\n", "Line 6"),
        ("a.xyz", POINTS.replace("1.5", "about"), "Line 1"),
        ("a.xyz", POINTS.replace("2.25", "1 002.25"), "Line 2"),
        ("a.csv", POINTS.replace(" ", ",").replace("2.25", '"1,002.25"'), "Line 2"),
    ],
)
def test_faulty_text_is_refused_rather_than_misread(tmp_path, name, text, cause):
    (tmp_path / name).write_text(text)
    with pytest.raises(SourceError, match=cause):
        load(tmp_path / name)


ESRI = "ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 2\n"
GRASS = "north: 4\nsouth: 0\neast: 4\nwest: 0\nrows: 2\ncols: 2\n"
SURFER = "DSAA\n2 2\n1 3\n1 3\n0 9\n"


@pytest.mark.parametrize(
    ("text", "last"),
    [
        (ESRI + "NODATA_value *\n0 *\n3 4", 4),
        (ESRI + "0 nan\n3 4", 4),
        (ESRI + "NODATA_value -1\n0 -1\n3 3000000001", 3000000001),
        (ESRI + "NODATA_value -1\nbyteorder LSBFIRST\n0 -1\n3 4", 4),
        (GRASS + "0 *\n3 4", 4),
        (GRASS + "null: -1\n0 -1\n3 4,5", 4.5),
        (SURFER + "3 4,5\n0 1,70141e38", 4.5),
    ],
)
def test_grids_that_gdal_alone_would_misread(tmp_path, text, last):
    (tmp_path / "a.grd").write_text(text)
    raster, found = load(tmp_path / "a.grd")
    assert found.tolist() == [[0, None], [3, last]]
    assert raster.grid.transform == (2, 0, 0, 0, -2, 4)


@pytest.mark.parametrize(
    "header", ["id,lon,lat,dem", '"","x","y","layer"', "OID,POINT_X,POINT_Y,grid_code", "Nr,E,N,H"]
)
def test_row_numbers_are_not_taken_for_values(tmp_path, header):
    lines = [f"{n},{line.replace(' ', ',')}" for n, line in enumerate(POINTS.splitlines())]
    assert_reads(tmp_path / "a.csv", "\n".join([header, *lines]).encode())


def test_several_columns_of_values_are_listed_and_chosen(tmp_path):
    rows = [line.split() for line in POINTS.splitlines()]
    (tmp_path / "a.csv").write_text(
        "x y Slope Bed\n" + "".join(f"{x} {y} 1 {z}\n" for x, y, z in rows)
    )
    with pytest.raises(SourceError, match=r"slope, bed.*--variable"):
        load(tmp_path / "a.csv")
    assert_same(load(tmp_path / "a.csv", variable="Bed")[1], EXPECTED)


def test_zmap_is_not_taken_for_a_table(tmp_path):
    rasterio.shutil.copy(write(tmp_path / "a.tif", ramp()), tmp_path / "a.dat", driver="ZMap")
    assert_same(load(tmp_path / "a.dat")[1], ramp())
