"""Settings as the JSON configuration of a Zarr or numcodecs codec."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from rangestore.chunk.settings import Settings, number
from rangestore.codecs.registry import AUTO, codec_names

_SHARED = ("max_error", "bpp", "psnr", "effort", "preserve", "nodata")


def codec_name(module: str, class_name: str) -> str:
    """The codec id that a class such as `Oplt` stands for."""
    name = class_name.lower()
    if (
        class_name != name.capitalize()
        or name.startswith("_")
        or name not in [AUTO, *codec_names()]
    ):
        raise AttributeError(f"module {module!r} has no codec {class_name!r}")
    return f"rangestore.{name}"


def settings_of(codec: str, configuration: Mapping[str, Any]) -> Settings:
    options = dict(configuration)
    options |= options.pop("codec_options", None) or {}
    shared = {name: options.pop(name) for name in _SHARED if name in options}
    nodata = shared.pop("nodata", None)
    if nodata in ("inf", "-inf"):
        shared["nodata"] = float(nodata)
    elif nodata is not None and nodata == nodata:
        shared["nodata"] = number(nodata, "nodata")
    return Settings(codec, options, **shared)


def configuration_of(settings: Settings) -> dict[str, Any]:
    """Only what differs from the defaults."""
    plain = Settings()
    values = {name: getattr(settings, name) for name in _SHARED}
    values = {name: value for name, value in values.items() if value != getattr(plain, name)}
    if settings.preserve:
        values["preserve"] = list(settings.preserve)
    if values.get("nodata") in (math.inf, -math.inf):
        values["nodata"] = str(values["nodata"])
    return {**values, **settings.options}
