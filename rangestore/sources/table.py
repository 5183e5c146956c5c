"""Read the text of an XYZ table, whatever its separator, decimal mark and header."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from rangestore.arrays import Array
from rangestore.errors import SourceError
from rangestore.sources import cf
from rangestore.sources.entry import Entry
from rangestore.sources.text import PLAIN, open_text

BATCH = 1 << 16
MISSING_WORDS = ("", "na", "n/a", "#n/a", "nan", "null", "none")
HEIGHT_NAMES = ("z", "alt", "altitude", "height", "elev", "elevation", "depth", "value")
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?", re.IGNORECASE)


class Table(NamedTuple):
    """How a table is written."""

    first_line: int
    separator: str | None
    """None for white space. Where it is not a comma, a comma is a decimal mark."""
    width: int
    names: list[str]

    def fields(self, line: str) -> list[str]:
        if self.separator != ",":
            line = line.replace(",", ".")
        return [field.strip() for field in line.split(self.separator)]


def sniff_table(head: str) -> Table | None:
    """The layout of a table of numbers, if the text is one."""
    lines = head.split("\n")
    for number, line in enumerate(lines[:100]):
        for separator in (";", "\t", "|", None, ","):
            table = Table(number, separator, 0, [])
            fields = table.fields(line)
            numbers = [field for field in fields if field.lower() not in MISSING_WORDS]
            is_split = separator is not None or not any(w.endswith(",") for w in line.split())
            is_row = is_split and len(fields) >= 3 and len(numbers) >= 2
            if is_row and all(map(_NUMBER.fullmatch, numbers)):
                above = next(filter(str.strip, reversed(lines[:number])), "")
                return table._replace(width=len(numbers), names=_column_names(above, separator))
    return None


def read_points(entry: Entry, table: Table) -> Iterator[Array]:
    """Batches of rows of x, y and value."""
    columns = _columns(table, entry)
    with open_text(entry) as text:
        lines, number = islice(text, table.first_line, None), table.first_line + 1
        while batch := list(islice(lines, BATCH)):
            try:
                with warnings.catch_warnings(action="ignore"):  # Of a batch of blank lines.
                    points = np.loadtxt(batch, delimiter=table.separator, usecols=columns, ndmin=2)
            except ValueError:
                rows = (
                    _point(line, n, table, columns, entry) for n, line in enumerate(batch, number)
                )
                points = np.array([row for row in rows if row]).reshape(-1, 3)
            yield points
            number += len(batch)


def _column_names(line: str, separator: str | None) -> list[str]:
    """Names in lower case, without units."""
    bare = re.sub(r"\(.*?\)|\[.*?\]", "", line.lower()).lstrip("#/ ")
    return [re.split(r"[\s_]", name.strip())[0] for name in bare.split(separator)]


def _columns(table: Table, entry: Entry) -> list[int]:
    """Which columns hold x, y and the value."""
    axes = [cf.axis_of(name, {}) for name in table.names]
    if "x" in axes and "y" in axes:
        others = [place for place, axis in enumerate(axes) if axis is None]
        heights = [place for place in others if table.names[place] in HEIGHT_NAMES]
        return [axes.index("x"), axes.index("y"), *(heights + others + [2])[:1]]
    if table.width > 3:
        raise SourceError(
            f"{entry} has {table.width} columns, so it is not plain XYZ. Add a header row that "
            "names x, y and z; or, if it is a matrix, pass numpy.loadtxt of it to compress."
        )
    return [0, 1, 2]


def _point(line: str, number: int, table: Table, columns: list[int], entry: Entry) -> list[float]:
    """The slow way, for lines that NumPy refuses."""
    fields = table.fields(line.translate(PLAIN).partition("# ")[0])
    if not any(fields) or fields[0].startswith("#"):
        return []
    try:
        x, y, value = (fields[column] for column in columns)
        return [float(x), float(y), np.nan if value.lower() in MISSING_WORDS else float(value)]
    except (ValueError, IndexError):
        raise SourceError(
            f"Line {number} of {entry} is not a point: {line.strip()[:80]!r}. "
            "Every line after the header needs x, y and a value, without thousands separators."
        ) from None
