"""Output files are checked before the work is done, so that a mistake costs nothing."""

from __future__ import annotations

from pathlib import Path

import click

from rangestore.errors import StoreError


def check_output(path: str | None, suffixes: tuple[str, ...], overwrite: bool) -> None:
    if path is None:
        return
    if not path.lower().endswith(suffixes):
        raise click.UsageError(f"End {path!r} in one of: {', '.join(suffixes)}")
    if not overwrite and Path(path).expanduser().is_file():
        raise StoreError(f"{path} exists. Pass --overwrite to replace it.")
