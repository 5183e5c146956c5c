"""Storage options, for every command with a store."""

from __future__ import annotations

import functools
import json
from typing import Any

import click


class Location(str):
    """A store's URL, which carries its options to wherever it is opened."""

    storage_options: dict[str, Any]


def accept_storage_options(command: click.Command) -> None:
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
