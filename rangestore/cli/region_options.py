"""The flags for seeds, neighbours and least sizes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

from rangestore.cli.options import Numbers

if TYPE_CHECKING:
    from rangestore.api.query import Query

connectivity_option = click.option(
    "--connectivity",
    type=click.Choice([4, 8, 6, 18, 26]),
    help="Neighbours that join a pixel: 4 by default, or 6 in a medical volume.",
)


def seed_options(command: Any) -> Any:
    options = [
        click.option(
            "--seed",
            type=Numbers(2, 3),
            multiple=True,
            metavar="X,Y[,Z]",
            help="Keep only what joins this point. May be repeated.",
        ),
        click.option("--seed-crs", metavar="CRS", help="Of the seed. By default, the raster's."),
        click.option(
            "--seed-pixel",
            type=Numbers(),
            multiple=True,
            metavar="[SLICE,]ROW,COL",
            help="A seed as an array index, counted from 0.",
        ),
        connectivity_option,
    ]
    for option in reversed(options):
        command = option(command)
    return command


def minimum_options(command: Any) -> Any:
    pixels = click.option("--min-pixels", type=int, metavar="N", help="Or those of fewer pixels.")
    area = click.option(
        "--min-area", type=float, metavar="M2", help="Leave out smaller polygons or regions."
    )
    return area(pixels(command))


def take_seeds(options: dict[str, Any]) -> dict[str, Any]:
    """Remove the flags of `seed_options`, and give the arguments for `connected` that were set."""
    names = {
        "seed": "seed",
        "seed_pixel": "pixel",
        "seed_crs": "crs",
        "connectivity": "connectivity",
    }
    return {name: value for flag, name in names.items() if (value := options.pop(flag))}


def take_minimum(options: dict[str, Any], output: str | None) -> dict[str, Any]:
    """Remove the flags of `minimum_options`, and give those that were set."""
    sizes = {name: options.pop(name) for name in ("min_area", "min_pixels")}
    if output is None and any(sizes.values()):
        raise click.UsageError("A least size is for polygons. Add -o FILE.geojson or FILE.gpkg")
    return {name: size for name, size in sizes.items() if size}


def seeded(found: Query, seeds: dict[str, Any]) -> Query:
    return found.connected(**seeds) if seeds else found
