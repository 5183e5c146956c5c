"""The flags that limit a question to a range of values, and to a part of the raster."""

from __future__ import annotations

from typing import Any

import click

from rangestore.cli.options import Number, Numbers, with_options

_RANGE = [
    click.option(
        "--min", type=Number(), help="The lower end, in physical units. By default, open."
    ),
    click.option("--max", type=Number(), help="The upper end. By default, open."),
    click.option(
        "--inclusive",
        type=click.Choice(["both", "left", "right", "neither"]),
        default="both",
        help="Which ends belong to the range (both).",
    ),
]
_PLACE = [
    click.option(
        "--window",
        type=Numbers(4),
        metavar="COL,ROW,WIDTH,HEIGHT",
        help="Search only these pixels.",
    ),
    click.option(
        "--band", type=int, metavar="N", help="Search only this band or slice, counted from 1."
    ),
    click.option(
        "--bbox", type=Numbers(4), metavar="WEST,SOUTH,EAST,NORTH", help="Search only this box."
    ),
    click.option("--geometry", metavar="FILE", help="Search only within these GeoJSON polygons."),
    click.option(
        "--crs",
        metavar="CRS",
        help="Of the box, the polygons and any seed. By default the raster's, or for polygons "
        "WGS 84.",
    ),
]


def range_options(command: Any) -> Any:
    return with_options(command, _RANGE)


def where_options(command: Any) -> Any:
    return with_options(command, _PLACE)
