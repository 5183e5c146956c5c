from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import rangestore
from rangestore.cli.options import json_flag, overwrite_flag
from rangestore.cli.printing import area_text, print_json, print_table
from rangestore.cli.query import query
from rangestore.cli.region_options import connectivity_option, minimum_options
from rangestore.errors import OptionError

if TYPE_CHECKING:
    import pandas

_LIMITS = ("min", "max", "inclusive", "window", "band", "bbox", "geometry", "crs")


@click.command(
    short_help="List the connected regions of a range.",
    params=[param for param in query.params if param.name in _LIMITS],
)
@click.argument("store")
@connectivity_option
@minimum_options
@click.option("--min-volume-ml", type=float, metavar="ML", help="Leave out smaller ones in a scan.")
@click.option("--top", type=click.IntRange(1), help="Only the largest. As text, 20 by default.")
@click.option("-o", "--output", metavar="FILE", help="Also write the table, as .csv.")
@overwrite_flag
@json_flag
def regions(
    store: str, top: int | None, output: str | None, overwrite: bool, as_json: bool, **options: Any
) -> None:
    """List each connected region of STORE from --min to --max, the largest first."""
    if output is not None and Path(output).suffix.lower() != ".csv":
        raise OptionError(f"{output} must end in .csv. For polygons, use `rangestore query -o`.")
    limits = {name: options.pop(name) for name in _LIMITS if name in options}
    every = rangestore.open(store).query(**limits).regions(**options)
    table = every[:top]
    if output is not None:
        from rangestore.output.drafting import draft_of

        with draft_of(output, overwrite) as draft:
            table.assign(pixel=table["pixel"].map(_index_text)).to_csv(draft)
    if as_json:
        rows = table.astype(object).where(table.notna(), None).reset_index().to_dict("records")
        print_json({"count": len(every), "regions": rows})
    else:
        _print_regions(table[: top or 20], len(every))


def _index_text(index: tuple[int, ...]) -> str:
    return ",".join(map(str, index))


def _print_regions(table: pandas.DataFrame, count: int) -> None:
    columns: dict[str, tuple[str, Callable[[Any], str]]] = {
        "count": ("pixels", "{:,}".format),
        "area_m2": ("area", area_text),
        "volume_ml": ("volume", "{:,.3f} mL".format),
        **{f"centroid_{axis}": (f"centroid {axis}", "{:.8g}".format) for axis in "xyz"},
        "band": ("band", str),
        "pixel": ("seed pixel", _index_text),
    }
    known = [name for name in columns if name in table and table[name].notna().all()]
    if count:
        cells = [map(columns[name][1], table[name]) for name in known]
        header = ["region", *(columns[name][0] for name in known)]
        print_table(header, zip(map(str, table.index), *cells, strict=True))
    rest = ". --top, --json and -o give more." if len(table) < count else ""
    click.echo(f"{count:,} region{'s' * (count != 1)}{rest}")
