"""What all commands get from their group: looser spellings, and storage options."""

from __future__ import annotations

from typing import Any

import click

from rangestore.cli.spellings import respelled
from rangestore.cli.storage import accept_storage_options


class Commands(click.Group):
    def add_command(self, cmd: click.Command, name: str | None = None) -> None:
        if any(parameter.name == "store" for parameter in cmd.params):
            accept_storage_options(cmd)
        super().add_command(cmd, name)

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, command, words = super().resolve_command(ctx, args)
        if command is not None and not ctx.resilient_parsing:
            words = respelled(click.Context(command, ctx, name), words)
        return name, command, words

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except click.UsageError as error:
            # click's parser raises some without saying whose help would explain them.
            if error.ctx is None and (name := ctx.invoked_subcommand):
                error.ctx = click.Context(self.commands[name], ctx, name)
            raise
