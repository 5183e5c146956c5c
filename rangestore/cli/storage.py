"""Flags about how a store is kept: storage options, for every command with a store, and shards."""

from __future__ import annotations

import functools
import itertools
import json
import re
from typing import Any

import click

from rangestore.cli.options import Numbers

_SHARDS = re.compile(r"auto|-?[\d, ]+")


class Location(str):
    """A store's URL, which carries its options to wherever it is opened."""

    storage_options: dict[str, Any]


class Commands(click.Group):
    def add_command(self, cmd: click.Command, name: str | None = None) -> None:
        names = [parameter.name for parameter in cmd.params]
        if "store" in names and "storage_options" not in names:
            _accept_storage_options(cmd)
        super().add_command(cmd, name)


def _accept_storage_options(command: click.Command) -> None:
    run: Any = command.callback

    @functools.wraps(run)
    def located(store: str, storage_options: dict[str, Any], **others: Any) -> Any:
        if storage_options:
            store = Location(store)
            store.storage_options = storage_options
        return run(store=store, **others)

    command.callback = located
    command.params.append(
        click.Option(
            ["--storage-option", "--storage-options", "storage_options"],
            multiple=True,
            callback=_parsed,
            metavar="NAME=VALUE",
            help="For a STORE at a URL, such as anon=true. May be repeated, or be a JSON object.",
        )
    )


def _parsed(ctx: Any, param: Any, texts: tuple[str, ...]) -> dict[str, Any]:
    """Errors never repeat the text, which may be a secret."""
    options: dict[str, Any] = {}
    for text in texts:
        name, equals, value = text.partition("=")
        try:
            if text.lstrip().startswith("{"):
                options |= json.loads(text)
            elif not equals:
                raise click.BadParameter("each must be NAME=VALUE, or a JSON object")
            elif value.lower() in ("true", "false"):
                options[name] = value.lower() == "true"
            else:
                options[name] = json.loads(value) if value.startswith("{") else value
        except json.JSONDecodeError as error:
            raise click.BadParameter(f"its JSON is malformed ({error})") from None
    return options


class ShardingCommand(click.Command):
    """`--shards` may stand alone, even just before a path."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        filled = [
            "--shards=auto" if word == "--shards" and not _SHARDS.fullmatch(following) else word
            for word, following in itertools.pairwise([*args, ""])
        ]
        return super().parse_args(ctx, filled)


def _shards(ctx: Any, param: Any, text: str | None) -> Any:
    if text is None or text == "auto":
        return text is not None
    sides = Numbers().convert(text, param, ctx)
    return sides[0] if len(sides) == 1 else sides


shards_flag = click.option(
    "--shards",
    callback=_shards,
    metavar="[SIDE|ROWS,COLS]",
    help="Pack chunks into Zarr v3 shards of this many pixels, or of about 128 MiB of them.",
)
