"""The flags and value types that several commands share."""

from __future__ import annotations

import re
from typing import Any

import click


class Number(click.ParamType):  # type: ignore[type-arg]  # Older clicks take no argument.
    """Whole numbers stay whole, so that a 64-bit bound is exact."""

    name = "number"

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        for kind in (int, float) if isinstance(value, str) else ():
            try:
                return kind(value)
            except ValueError:
                continue
        if isinstance(value, str):
            self.fail(f"{value!r} is not a number", param, ctx)
        return value


class Numbers(Number):
    """Numbers between commas or spaces, in brackets or not."""

    name = "numbers"

    def __init__(self, *counts: int) -> None:
        self.counts = counts

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        if not isinstance(value, str):
            return value
        parts = re.split(r"\s*,\s*|\s+", value.strip("[]() "))
        numbers = tuple(Number.convert(self, part, param, ctx) for part in parts)
        if self.counts and len(numbers) not in self.counts:
            wanted = " or ".join(map(str, self.counts))
            self.fail(f"{value!r} must be {wanted} numbers with commas between them", param, ctx)
        return numbers


class Sides(Numbers):
    """One number for all axes, or one for each."""

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        sides = super().convert(value, param, ctx)
        return sides[0] if isinstance(sides, tuple) and len(sides) == 1 else sides


class Switch(Sides):
    """Of a flag that may also stand alone, even just before a path. It is then True."""

    ALONE = "auto"

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        return value == self.ALONE or super().convert(value, param, ctx)


def list_option(*names: str, help: str) -> Any:
    """A list of numbers, which may be given in parts by repeating its flag."""
    return click.option(
        *names, type=Numbers(), multiple=True, callback=_joined, metavar="A,B,...", help=help
    )


def _joined(ctx: Any, param: Any, lists: tuple[tuple[float, ...], ...]) -> tuple[float, ...] | None:
    return sum(lists, ()) or None


def pairs(ctx: Any, param: Any, texts: tuple[str, ...]) -> dict[str, str]:
    for text in texts:
        if "=" not in text:
            raise click.BadParameter(f"{text!r} must be NAME=VALUE")
    return dict(text.split("=", 1) for text in texts)


def with_options(command: Any, options: list[Any]) -> Any:
    for option in reversed(options):
        command = option(command)
    return command


json_flag = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
csv_flag = click.option("--csv", "as_csv", is_flag=True, help="Print CSV.")
overwrite_flag = click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")
progress_flag = click.option(
    "--progress/--no-progress", default=None, help="Show a bar. By default, only on a terminal."
)
