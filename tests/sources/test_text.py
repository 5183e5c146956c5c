import numpy as np
import pytest

from rangestore.errors import SourceError
from tests.sources.reading import assert_same, load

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
