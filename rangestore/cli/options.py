"""The flags and value types that several commands share."""

from __future__ import annotations

from typing import Any

import click


class Number(click.ParamType):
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
    """Numbers between commas."""

    name = "numbers"

    def __init__(self, *counts: int) -> None:
        self.counts = counts

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        if not isinstance(value, str):
            return value
        numbers = tuple(Number.convert(self, part.strip(), param, ctx) for part in value.split(","))
        if self.counts and len(numbers) not in self.counts:
            wanted = " or ".join(map(str, self.counts))
            self.fail(f"{value!r} must be {wanted} numbers with commas between them", param, ctx)
        return numbers


def pairs(ctx: Any, param: Any, texts: tuple[str, ...]) -> dict[str, str]:
    for text in texts:
        if "=" not in text:
            raise click.BadParameter(f"{text!r} must be NAME=VALUE")
    return dict(text.split("=", 1) for text in texts)


json_flag = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
overwrite_flag = click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")
progress_flag = click.option(
    "--progress/--no-progress", default=None, help="Show a bar. By default, only on a terminal."
)
