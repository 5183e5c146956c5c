from __future__ import annotations

from typing import Any

import click

import rangestore
from rangestore.cli.options import Number, Numbers
from rangestore.cli.region_options import seed_options, seeded, take_seeds
from rangestore.cli.tables import (
    TABLE_SUFFIXES,
    check_output,
    show_table,
    table_options,
    write_table,
)
from rangestore.cli.where_options import where_options

_PLOT_SUFFIXES = ".png", ".svg", ".pdf"


@click.command(short_help="Table the area and volume below each of many levels.")
@click.argument("store")
@click.option("--levels", "listed", type=Numbers(), metavar="A,B,...", help="The levels.")
@click.option("--step", type=Number(), help="Or their spacing. By default, a round one.")
@click.option("--min", "low", type=Number(), help="The first level. By default, below the data.")
@click.option("--max", "high", type=Number(), help="No level is higher.")
@click.option("--above", is_flag=True, help="Measure at or above each level instead.")
@where_options
@seed_options
@click.option(
    "-o", "--output", metavar="FILE", help="Write .csv or .json; or plot .png, .svg, .pdf."
)
@table_options
def levels(
    store: str,
    listed: tuple[float, ...] | None,
    step: float | None,
    low: float | None,
    high: float | None,
    above: bool,
    output: str | None,
    overwrite: bool,
    as_csv: bool,
    as_json: bool,
    **where: Any,
) -> None:
    """Table the count, area and volume of STORE at or below each level, in one pass.

    With a seed, only the basin that it lies in at the highest level is measured.
    """
    check_output(output, TABLE_SUFFIXES + _PLOT_SUFFIXES, overwrite, as_csv, as_json)
    if seeds := take_seeds(where):
        end, given = ("min", low) if above else ("max", high)
        where[end] = (min if above else max)(listed) if listed else given
        if where[end] is None:
            raise click.UsageError(f"A seed needs the level to flood to. Add --{end} or --levels")
    found = seeded(rangestore.open(store).query(**where), seeds)
    frame = found.levels(listed, step=step, min=low, max=high, above=above)
    if output is not None and output.lower().endswith(_PLOT_SUFFIXES):
        from rangestore.output.level_plot import write_level_plot

        write_level_plot(frame, output, overwrite)
    elif output is not None:
        write_table(frame, output, overwrite)
    show_table(frame, output, as_csv, as_json)


levels.params = [param for param in levels.params if param.name != "depth"]  # One level only.
