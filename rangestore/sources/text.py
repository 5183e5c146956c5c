"""Text grids as editors and spreadsheets save them, made plain for GDAL."""

from __future__ import annotations

import codecs
import io
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import TextIO

from rangestore.errors import SourceError
from rangestore.sources.entry import Entry
from rangestore.sources.scratch import Scratch

HEAD_BYTES = 1 << 14
PLAIN = str.maketrans({"\u2212": "-", "\u00a0": " ", "\ufeff": None, "\x1a": None, '"': " "})
"""Typographic minus, no-break space, a stray byte-order mark, DOS's end of file, and quotes."""

_KEYS = "ncols|nrows|[xy]ll(?:corner|center)|cellsize|d[xy]|nodata_value"
_ESRI = re.compile(rf"^[ \t]*(?:{_KEYS})[ \t;,=]+[-+.,\d]", re.IGNORECASE | re.MULTILINE)
_OTHER = re.compile(r"\A\s*(?:DSAA\s|(?:north|south|east|west|rows|cols)\s*:)", re.IGNORECASE)
# In "cellsize ,5" the comma is a decimal mark; in "cellsize,5" it is a separator.
_HEADER_LINE = re.compile(rf"\s*({_KEYS})(?:\s*[;=]\s*|\s*,\s+|,|\s+)(\S+?)[\s;,]*", re.IGNORECASE)
_NUMBER = re.compile(r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?|[-+]?(?:nan|inf)|null", re.I)
_NUMBER_BYTES = b"0123456789+-.,eE \t\r\n"


def read_head(entry: Entry) -> str:
    """The first lines of a text file. Empty for a binary one."""
    with open_text(entry) as file:
        head = file.read(HEAD_BYTES)
    return "" if "\0" in head else head.translate(PLAIN)


def has_grid_header(head: str) -> bool:
    return len(_ESRI.findall(head)) >= 4 or bool(_OTHER.match(head))


@contextmanager
def open_text(entry: Entry) -> Iterator[TextIO]:
    """Only numbers matter, so letters of an unknown code page may come out wrong."""
    with entry.open() as file:
        encoding = _encoding(file.read(4))
        file.seek(0)
        with io.TextIOWrapper(file, encoding, errors="replace") as text:
            yield text


def plain_grid(entry: Entry, head: str, scratch: Scratch) -> str:
    """The name under which GDAL reads a text grid rightly: its own, or that of a cleaned copy."""
    is_esri = not _OTHER.match(head)
    if _is_plain(entry, is_esri):
        return entry.gdal_name
    copy = scratch.new_path().with_suffix(".asc")
    with open_text(entry) as text, copy.open("w", encoding="ascii", errors="replace") as plain:
        lines = (line.translate(PLAIN).strip() for line in text)
        for line in _esri_lines(lines, entry) if is_esri else filter(None, lines):
            plain.write(line + "\n")
    copy_sidecars(entry, copy)
    return str(copy)


def copy_sidecars(entry: Entry, copy: Path) -> None:
    stem = Path(entry.name).stem
    sidecars = {f"{stem}.prj": ".prj", f"{stem}.PRJ": ".prj"}
    sidecars[f"{entry.name}.aux.xml"] = f"{copy.suffix}.aux.xml"
    for name, suffix in sidecars.items():
        with suppress(SourceError), open_text(entry.beside(name)) as text:
            copy.with_suffix(suffix).write_text(text.read(), encoding="utf-8")


def _encoding(start: bytes) -> str:
    if start in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    zeros = [byte == 0 for byte in start]
    if zeros in ([False, True, False, True], [True, False, True, False]):
        return "utf-16-be" if zeros[0] else "utf-16-le"
    return "utf-8-sig"


def _is_plain(entry: Entry, is_esri: bool) -> bool:
    """GDAL reads a word that it does not know as zero, and drops what is left over."""
    with entry.open() as file:
        block = file.read(1 << 20)
        if not block[:1].isalpha() or not block.isascii() or b"\0" in block:
            return False
        if not is_esri:
            return True
        header = re.match(rf"(?:(?:{_KEYS})[ \t]+[-+.\deE]+[ \t]*\r?\n)+".encode(), block, re.I)
        block = block[header.end() if header else 0 :]
        sizes = re.findall(rb"n(?:cols|rows)\s+(\d+)", header[0].lower() if header else b"")
        unread = math.prod(map(int, sizes))
        while block := block + file.readline():
            if block.translate(None, _NUMBER_BYTES) or b"," in block:
                return False
            unread -= len(block.split())
            block = file.read(1 << 20)
    return not unread


def _esri_lines(lines: Iterator[str], entry: Entry) -> Iterator[str]:
    """The header and the values of an ESRI grid, checked, without what comes before them."""
    header: dict[str, str] = {}
    count = 0
    for number, line in enumerate(lines, 1):
        if not count and (match := _HEADER_LINE.fullmatch(line)):
            header[match[1].lower()] = match[2].replace(",", ".")
            yield f"{match[1].lower()} {header[match[1].lower()]}"
        elif header and line.strip(";, \t") and not line.startswith("#"):
            words = _values(line, f"Line {number} of {entry}", header)
            count += len(words)
            yield " ".join(words)
    with suppress(KeyError, ValueError):  # GDAL reports a faulty header.
        rows, cols = int(header["nrows"]), int(header["ncols"])
        if count != rows * cols:
            raise SourceError(
                f"{entry} holds {count} values, but its header promises {rows} rows of {cols}. "
                "Check that it is complete, and that no number has a thousands separator."
            )


def _values(line: str, place: str, header: dict[str, str]) -> list[str]:
    words = line.replace(";", " ").split()
    if any(word.count(",") > 1 or word.endswith(",") or {",", "."} <= set(word) for word in words):
        words = line.replace(",", " ").split()
    missing = header.get("nodata_value", "nan")
    for word in islice((w for w in words if w != missing and not _NUMBER.fullmatch(w)), 1):
        raise SourceError(
            f"{place} holds {word!r}, which is not a number. "
            "Write missing pixels as the header's NODATA_value."
        )
    return [_for_gdal(word, missing) for word in words]


def _for_gdal(word: str, missing: str) -> str:
    is_missing = word == missing or word.lower().lstrip("+-") in ("nan", "null")
    return missing if is_missing else word.replace(",", ".")
