"""A DataFrame as a command's result: text, CSV or JSON, printed or in a file."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from rangestore.cli.options import json_flag, overwrite_flag
from rangestore.cli.printing import json_text, print_json, print_table
from rangestore.cli.query_summary import amount_text, plain
from rangestore.errors import StoreError

if TYPE_CHECKING:
    import pandas

TABLE_SUFFIXES = ".csv", ".json"


def table_options(command: Any) -> Any:
    csv_flag = click.option("--csv", "as_csv", is_flag=True, help="Print CSV.")
    return overwrite_flag(csv_flag(json_flag(command)))


def check_output(
    output: str | None, suffixes: tuple[str, ...], overwrite: bool, as_csv: bool, as_json: bool
) -> None:
    """Before the work is done."""
    if as_csv and as_json:
        raise click.UsageError("Give only one of --csv and --json")
    if output is not None:
        if not output.lower().endswith(suffixes):
            raise click.UsageError(f"End {output} in one of: {', '.join(suffixes)}")
        if not overwrite and Path(output).expanduser().is_file():
            raise StoreError(f"{output} exists. Pass --overwrite to replace it.")


def write_table(frame: pandas.DataFrame, path: str, overwrite: bool) -> None:
    from rangestore.output.drafting import draft_of
    from rangestore.output.tables import csv_text

    if path.lower().endswith(".csv"):
        text = csv_text(frame)
    else:
        text = json_text(frame.to_dict("records")) + "\n"
    with draft_of(path, overwrite) as draft:
        # Without the byte-order mark, a spreadsheet would guess another encoding.
        draft.write_bytes(text.encode("utf-8" if text.isascii() else "utf-8-sig"))


def show_table(frame: pandas.DataFrame, output: str | None, as_csv: bool, as_json: bool) -> None:
    from rangestore.output.tables import csv_text

    if as_json:
        print_json(frame.to_dict("records"))
    elif as_csv:
        click.echo(csv_text(frame), nl=False)
    elif output is not None:
        click.echo(f"Wrote {output}")
    else:
        columns = [[_text(name, cell) for cell in frame[name].to_numpy()] for name in frame]
        print_table(list(frame), zip(*columns, strict=True))


def _text(name: str, cell: Any) -> str:
    if name.startswith(("count", "area", "volume")):
        return amount_text(cell)
    return f"{cell:.10g}" if isinstance(cell, float) else plain(str(cell))
