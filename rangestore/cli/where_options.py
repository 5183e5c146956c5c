"""The flags that limit a question to a part of the raster."""

from __future__ import annotations

from typing import Any

import click

from rangestore.cli.options import Numbers

_OPTIONS = [
    click.option(
        "--window",
        type=Numbers(4),
        metavar="COL,ROW,WIDTH,HEIGHT",
        help="Search only these pixels.",
    ),
    click.option("--band", type=int, help="Search only this band or slice, counted from 1."),
    click.option(
        "--bbox", type=Numbers(4), metavar="WEST,SOUTH,EAST,NORTH", help="Search only this box."
    ),
    click.option("--geometry", metavar="FILE", help="Search only within these GeoJSON polygons."),
    click.option(
        "--crs",
        metavar="CRS",
        help="Of --bbox (by default the raster's) and --geometry (by default WGS 84).",
    ),
]


def where_options(command: Any) -> Any:
    for option in reversed(_OPTIONS):
        command = option(command)
    return command
