"""Spellings that click has no form for, turned into those that it has."""

from __future__ import annotations

import re
from collections import deque
from os.path import lexists

import click

from rangestore.cli.options import Numbers, Switch

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)


def respelled(ctx: click.Context, words: list[str]) -> list[str]:
    """Join a flag's numbers that stand apart, as in `--bbox 6 45 7 46`, and fill in switches."""
    options = {
        flag: option
        for option in ctx.command.params
        if isinstance(option, click.Option) and not option.is_flag
        for flag in option.opts
    }
    left, done = deque(words), []
    while left and left[0] != "--":
        done.append(word := left.popleft())
        if (option := options.get(word)) is None:
            # After a mistyped flag, click has the better message.
            is_stray = len(done) > 1 and not done[-2].startswith("--")
            if "--min" in options and is_stray and _is_numbers(word):
                ctx.fail(f"{word} follows no flag. Give a range as --min A --max B")
            continue
        if isinstance(option.type, Switch) and not (left and _is_value(left[0])):
            done.append(Switch.ALONE)
        elif left:
            done.append(left.popleft())
            while isinstance(option.type, Numbers) and left and _continues(done[-1], left[0]):
                done[-1] += f" {left.popleft()}"
    return [*done, *left]


def _is_value(word: str) -> bool:
    return word == Switch.ALONE or _is_numbers(word)


def _continues(value: str, word: str) -> bool:
    """A list with commas is complete, unless it ends in one."""
    return ("," not in value or value.endswith(",")) and _is_numbers(word)


def _is_numbers(word: str) -> bool:
    """A folder may be named 2020."""
    parts = word.replace(",", " ").split()
    return bool(parts) and all(map(_NUMBER.fullmatch, parts)) and not lexists(word)
