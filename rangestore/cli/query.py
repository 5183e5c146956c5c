from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

import rangestore
from rangestore.cli.options import Number, Numbers, json_flag, overwrite_flag, progress_flag
from rangestore.cli.printing import area_text, print_fields, print_json, share_text, size_text
from rangestore.cli.region_options import (
    minimum_options,
    seed_options,
    seeded,
    take_minimum,
    take_seeds,
)

if TYPE_CHECKING:
    from rangestore.api.query import Query


@click.command(short_help="Find where the value lies in a range.")
@click.argument("store")
@click.option("--min", type=Number(), help="The lower end, in physical units. By default, open.")
@click.option("--max", type=Number(), help="The upper end. By default, open.")
@click.option(
    "--inclusive",
    type=click.Choice(["both", "left", "right", "neither"]),
    default="both",
    help="Which ends belong to the range (both).",
)
@click.option(
    "--window", type=Numbers(4), metavar="COL,ROW,WIDTH,HEIGHT", help="Search only these pixels."
)
@click.option("--band", type=int, help="Search only this band or slice, counted from 1.")
@seed_options
@click.option(
    "-o",
    "--output",
    metavar="FILE",
    help="Also write the mask (.tif, .nii, .nii.gz) or polygons (.geojson, .gpkg).",
)
@minimum_options
@overwrite_flag
@progress_flag
@json_flag
def query(
    store: str,
    output: str | None,
    overwrite: bool,
    progress: bool | None,
    as_json: bool,
    **limits: Any,
) -> None:
    """Count and measure the pixels of STORE whose value lies from --min to --max."""
    seeds, minimum = take_seeds(limits), take_minimum(limits, output)
    found = seeded(rangestore.open(store).query(**limits), seeds)
    if output is not None:
        found.export(output, overwrite=overwrite, progress=progress, **minimum)
    answer = {"min": limits["min"], "max": limits["max"], **_measure(found)}
    if as_json:
        print_json(answer)
    else:
        print_fields([*_fields(answer), *work_fields(answer["work"]), ("wrote", output)])


def _measure(found: Query) -> dict[str, Any]:
    from rangestore.query.area import ground_of
    from rangestore.query.tally import tally

    raster, ground = found._stored.raster, ground_of(found._stored.raster)
    counted = tally(found._selection, found._stored.table(), ground)
    answer: dict[str, Any] = {"count": counted.total, "area_m2": counted.area if ground else None}
    if raster.volume is not None:
        from rangestore.raster.volume import voxel_volumes_ml

        volumes = voxel_volumes_ml(raster)
        volume = float(sum(volumes[plane] * n for plane, n in counted.counts.items()))
        answer["volume_ml"] = volume if volumes[0] >= 0 else None  # NaN: the size is not stated.
    return {**answer, "work": counted.work}


def _fields(answer: dict[str, Any]) -> list[tuple[str, str | None]]:
    area, volume = answer["area_m2"], answer.get("volume_ml")
    ground_text = "unknown: the raster has no CRS" if area is None else area_text(area)
    volume_text = "unknown: no voxel size is stated" if volume is None else f"{volume:,.3f} mL"
    return [
        (
            "pixels",
            f"{answer['count']:,} ({share_text(answer['count'], answer['work']['pixels_total'])})",
        ),
        ("volume", volume_text) if "volume_ml" in answer else ("area", ground_text),
    ]


def work_fields(work: dict[str, int]) -> list[tuple[str, str | None]]:
    decoded, read = work["pixels_decoded"], work["bytes_read"]
    return [
        (
            "chunks",
            "{chunks_skipped:,} skipped, {chunks_inside:,} inside, {chunks_read:,} read".format(
                **work
            ),
        ),
        (
            "cells",
            "{cells_skipped:,} outside, {cells_inside:,} inside, {cells_boundary:,} boundary".format(
                **work
            ),
        ),
        ("decoded", f"{decoded:,} pixels ({share_text(decoded, work['pixels_total'])})"),
        ("read", f"{size_text(read)} ({share_text(read, work['bytes_total'])})"),
    ]
