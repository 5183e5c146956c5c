"""Codecs by name: the built-in ones, and plugins from the entry-point group "rangestore.codecs"."""

from __future__ import annotations

import dataclasses
import functools
import importlib
import types
import typing
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from rangestore.errors import MissingDependencyError, OptionError

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

    from rangestore.codecs.interface import Codec

AUTO = "auto"
VERSION_2_CODECS = frozenset({"blend"})
"""A chunk or store that uses one says so in its version, so that older readers ask to upgrade."""
_BUILT_IN = ("predictive", "oplt", "zstd", "blend")
_SHIPPED = (*_BUILT_IN, "pyramid", "lct", "peak", "otic")
_LONGEST_NAME = 64
_WORDS = {"true": True, "yes": True, "on": True, "1": True}
_WORDS |= {"false": False, "no": False, "off": False, "0": False}


@functools.cache
def _plugins() -> dict[str, EntryPoint]:
    from importlib.metadata import entry_points

    return {point.name: point for point in entry_points(group="rangestore.codecs")}


def codec_names() -> list[str]:
    return [*_BUILT_IN, *sorted(set(_plugins()) - {AUTO, *_BUILT_IN})]


def zarr_codec_id(name: str) -> str:
    """What an array's metadata calls a codec. Zarr may not know an outside plugin's own name."""
    return f"rangestore.{name if name in _SHIPPED else AUTO}"


@functools.cache
def codec_class(name: str) -> type[Codec]:
    """The codec of a chunk. A stored name only selects among what is installed."""
    if name in _BUILT_IN:
        return getattr(importlib.import_module(f"rangestore.codecs.{name}"), name.capitalize())
    if name not in _plugins():
        raise MissingDependencyError(
            f"The codec plugin {name!r} is not installed. Install the package that provides it."
        )
    try:
        codec = _plugins()[name].load()
    except Exception as error:
        raise MissingDependencyError(
            f"The codec plugin {name!r} does not load ({error}). Reinstall its package."
        ) from error
    # Chunks keep the class's name, so under any other they could be written and never read.
    if getattr(codec, "name", None) != name or len(name.encode()) > _LONGEST_NAME:
        raise MissingDependencyError(
            f"The codec plugin {name!r} calls itself {getattr(codec, 'name', None)!r}. Give its "
            f"class and its entry point the same name, of at most {_LONGEST_NAME} bytes."
        )
    return codec


@functools.cache
def loadable_codecs() -> tuple[type[Codec], ...]:
    """Every codec that works. One broken plugin does not stop `auto`."""
    found = []
    for name in codec_names():
        try:
            found.append(codec_class(name))
        except MissingDependencyError:
            continue
    return tuple(found)


def make_codec(name: str, options: Mapping[str, Any] | None = None) -> Codec:
    """A codec with its options, which may be given as text."""
    name = name.removeprefix("rangestore.")
    if name not in _BUILT_IN and name not in _plugins():
        choices = ", ".join([AUTO, *codec_names()])
        raise OptionError(f"There is no codec {name!r}. Choose one of: {choices}.")
    codec = codec_class(name)
    known = [field.name for field in dataclasses.fields(codec)]
    hints = typing.get_type_hints(codec) if options else {}
    settings = {}
    for given, value in (options or {}).items():
        option = str(given).replace("-", "_")
        if option not in known:
            others = f"Its options are: {', '.join(known)}." if known else "It takes none."
            raise OptionError(f"The {name} codec has no option {given!r}. {others}")
        settings[option] = _convert(value, hints[option], f"The {name} option {option}")
    return codec(**settings)


def _convert(value: Any, hint: Any, label: str) -> Any:
    if typing.get_origin(hint) is typing.Literal:
        choices = {str(choice): choice for choice in typing.get_args(hint)}
        if str(value) not in choices:
            raise OptionError(f"{label} is {value!r}. Choose one of: {', '.join(choices)}.")
        return choices[str(value)]
    is_union = typing.get_origin(hint) in (types.UnionType, typing.Union)
    kinds = typing.get_args(hint) if is_union else (hint,)
    if type(None) in kinds and str(value).lower() == "none" and str not in kinds:
        return None
    for kind in kinds:
        try:
            if kind is bool:
                return _WORDS[str(value).lower()]
            if kind in (int, float):
                return kind(str(value))
        except (KeyError, ValueError):
            continue
        if kind is not type(None) and (kind is not str or isinstance(value, str)):
            return value
    if value is None and type(None) in kinds:
        return None
    wanted = {bool: "true or false", int: "a whole number", float: "a number", str: "a name"}
    raise OptionError(f"{label} is {value!r}. Give {wanted.get(kinds[0], kinds[0])}.")
