"""The flags for seeds, neighbours and least sizes."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import click

from rangestore.cli.options import Numbers, with_options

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
            help="Keep only what joins this point, in --crs or the raster's CRS. May be repeated.",
        ),
        click.option(
            "--seed-pixel",
            type=Numbers(),
            multiple=True,
            metavar="[SLICE,]ROW,COL",
            help="A seed as an array index, counted from 0.",
        ),
        connectivity_option,
    ]
    return with_options(command, options)


def minimum_options(command: Any) -> Any:
    pixels = click.option("--min-pixels", type=int, metavar="N", help="Or those of fewer pixels.")
    area = click.option(
        "--min-area", type=float, metavar="M2", help="Leave out smaller polygons or regions."
    )
    return area(pixels(command))


def take_seeds(options: dict[str, Any]) -> dict[str, Any]:
    """Remove the flags for seeds, and give the arguments for `connected` that were set."""
    names = {"seed": "seed", "seed_pixel": "pixel", "connectivity": "connectivity"}
    seeds = {name: value for flag, name in names.items() if (value := options.pop(flag))}
    if list(seeds) == ["connectivity"]:
        raise click.UsageError("--connectivity is for a flood. Add --seed or --seed-pixel")
    if "seed" in seeds:
        is_shared = options["bbox"] or options["geometry"]
        seeds["crs"] = options["crs"] if is_shared else options.pop("crs")
    return seeds


def take_minimum(options: dict[str, Any], output: str | None) -> dict[str, Any]:
    """Remove the flags of `minimum_options`, and give those that were set."""
    sizes = {name: options.pop(name) for name in ("min_area", "min_pixels")}
    if output is None and any(sizes.values()):
        raise click.UsageError("A least size is for polygons. Add -o FILE.geojson or FILE.gpkg")
    return {name: size for name, size in sizes.items() if size}


def seeded(found: Query, seeds: dict[str, Any]) -> Query:
    return found.connected(**seeds) if seeds else found


def write_depth(found: Query, path: str, level: float | None, **options: Any) -> None:
    from rangestore.api.regions import submerged, water_level
    from rangestore.output.files import export_mask

    level = water_level(found, level)
    export_mask(found._stored, submerged(found, level)._selection, path, level, **options)


def measure_water(
    found: Query, level: float | None, stats: dict[str, Any] | None
) -> dict[str, Any]:
    """Depths are in the raster's units. Nothing for a scan, or where no level is known."""
    from rangestore.api.regions import submerged

    level = found._selection.bounds.high if level is None else level
    if level is None or not math.isfinite(level) or found._stored.raster.volume is not None:
        return {}
    if stats is None or (stats["count"] and stats["max"] > level):
        stats = submerged(found, level).stats(level)
    if not stats["count"]:
        return {}
    depths = {"mean_depth": level - stats["mean"], "max_depth": level - stats["min"]}
    return {"volume_m3": stats.get("volume_below_m3"), **depths}


def water_fields(answer: dict[str, Any]) -> list[tuple[str, str | None]]:
    if "max_depth" not in answer:
        return []
    volume, depths = answer["volume_m3"], "{mean_depth:,.6g} on average, {max_depth:,.6g} at most"
    return [("volume", volume and f"{volume:,.0f} m3"), ("depth", depths.format(**answer))]
