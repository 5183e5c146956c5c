"""Small uses of the library, which between them reach its kernels.

A kernel is compiled for each dtype that it meets, and some are reached only by steep ground, by
flat ground or by gaps. So the workloads vary the raster as well as the options.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

import rangestore
from rangestore.arrays import Array
from rangestore.codecs.registry import codec_names

_SHAPE = 1100, 330  # A whole chunk's height and a thin chunk, which both end in partial tiles.
_GRID = {"crs": "EPSG:4326", "transform": (1e-3, 0, 6, 0, -1e-3, 46)}
_PROJECTED = {"crs": "EPSG:32632", "transform": (30, 0, 3e5, 0, -30, 5e6)}
_RING = [(6.01, 45.99), (6.3, 45.9), (6.1, 45.2), (6.01, 45.99)]
_POLYGON = {"type": "Polygon", "coordinates": [_RING]}
_ROUGHNESS = {"flat": 0.02, "gentle": 1.0, "steep": 60.0}
"""About how much neighbouring pixels differ."""
_USUAL_DTYPES = "uint16", "float64", "int32", "uint8"
_RARE_DTYPES = "int8", "uint32", "int64", "uint64"


def _counts(store: rangestore.Store, query: rangestore.Query, folder: Path) -> None:
    """Unlike `stats`, these compile little anew for another dtype."""
    store.read()
    query.area()


def _common_answers(store: rangestore.Store, query: rangestore.Query, folder: Path) -> None:
    from rangestore.query.answers.hypsometry import curves

    store.read()
    store.read(((10, 200), (10, 200)), masked=True)
    store.export(folder / "raster.tif")
    for each in query, store.query(), query.possible() - store.query(window=((5, 99), (5, 99))):
        each.count()
        each.area()
        each.stats()
    query.any()
    query.volume()
    query.quantile(0.5)
    query.export(folder / "mask.tif")
    # What `levels` runs. The method itself would bring pandas into the build.
    for levels in np.arange(0, 1000, 50), np.arange(0, 1000, 49.5):
        curves(query._selection, query._store.table(), levels, False)


def _all_answers(store: rangestore.Store, query: rangestore.Query, folder: Path) -> None:
    _common_answers(store, query, folder)
    store.verify()
    store.read(stride=4)
    store.levels()
    store.highest()
    store.sample([6.1], [45.9], method="bilinear")
    store.contours([float(query.quantile(0.5))], window=((0, 200), (0, 200)))
    store.query(geometry=_POLYGON).stats()
    query.mask().compute()
    query.values().compute()
    query.cells().compute()
    query.zones([_POLYGON])
    query.zones([_POLYGON], ranges=[0, 50, 1000])
    labels = (np.indices(_SHAPE)[0] // 300).astype(np.uint8)
    query.zones(rangestore.compress(labels, folder / "labels.zarr", **_GRID))  # type: ignore[arg-type]
    query.regions()
    query.polygons(min_pixels=100)
    store.query().connected(pixel=(0, 0)).count()
    store.add_overviews(True)
    store.write(store.read(((0, 70), (0, 70))), 5, 5)


def _stack_answers(store: rangestore.Store, query: rangestore.Query, folder: Path) -> None:
    """Many small slices are decoded together, by kernels of their own."""
    slices = store.read()[:1024, :256].reshape(64, 64, 64)
    stack = rangestore.compress(slices, folder / "stack.zarr")
    stack.read()
    stack.query(query.quantile(0.5)).count()
    stack.query().stats()


@dataclass(frozen=True)
class Workload:
    """Compress a synthetic raster, and ask about it."""

    dtype: str
    ground: str
    options: dict[str, Any] = field(default_factory=dict)
    """For `compress`."""
    decimals: int | None = None
    """To round to. Integers that are rounded to tens or hundreds are mapped, as classes are."""
    ask: Callable[[rangestore.Store, rangestore.Query, Path], None] = _common_answers

    def __str__(self) -> str:
        options = (f"{name}={value}" for name, value in self.options.items() if name != "transform")
        return ", ".join([f"{self.ground} {self.dtype}", *options])

    def run(self, folder: Path) -> None:
        heights = self._heights()
        low, high = np.quantile(heights, [0.3, 0.7]).tolist()
        heights[700:900, :200] = (low + high) / 2  # A lake of whole tiles.
        heights[500:640, 100:200] = nodata = 0
        options = {**_GRID, **self.options, "nodata": nodata}
        store = rangestore.compress(heights, folder / "store.zarr", **options)
        self.ask(store, store.query(low, high), folder)

    def _heights(self) -> Array:
        """Hills with noise, above 0."""
        rows, cols = np.indices(_SHAPE, sparse=True)
        noise = np.random.default_rng(0).normal(0, 0.3, _SHAPE)
        hills = 25 * np.sin(rows / 31) * np.cos(cols / 23) + noise
        heights = 5 + _ROUGHNESS[self.ground] * (hills + 27)
        if self.decimals is not None:
            heights = heights.round(self.decimals)
        if np.dtype(self.dtype).kind != "f":
            heights = np.minimum(heights, np.iinfo(self.dtype).max)
        return heights.astype(self.dtype)


def common() -> list[Workload]:
    """What the wheel carries. The first few reach different kernels, so no core waits.

    They may import only the dependencies that `hatch_build.py` names.
    """
    return [
        Workload("int16", "steep"),
        Workload("int16", "steep", {"codec": "oplt"}),  # The demo's.
        Workload("int16", "gentle", {"max_error": 1}),
        Workload("float32", "steep"),
        Workload("int16", "gentle"),
        Workload("int16", "steep", {"max_error": 1}),
        Workload("float32", "gentle", {"max_error": 0.01}),
        Workload("float32", "gentle", {"max_error": 1}),
        Workload("float32", "gentle", decimals=2),
        Workload("float32", "flat", _PROJECTED, decimals=1),
        *(Workload(dtype, "gentle", ask=_counts) for dtype in _USUAL_DTYPES),
        Workload("int16", "steep", decimals=-1),
        Workload("uint8", "steep", decimals=-2, ask=_counts),
    ]


def everything() -> list[Workload]:
    """The common workloads, and then each installed codec, each dtype and the other answers."""
    aims: list[dict[str, Any]] = [{}, {"max_error": 2}, {"bpp": 1}, {"psnr": 40}]
    workloads = common()
    for aim in aims:
        for codec in "auto", *codec_names():
            workloads.append(Workload("int16", "gentle", {"codec": codec, **aim}))
    if "peak" in codec_names():  # By default it keeps only the peaks that pay, and hills have none.
        peaks = {"codec": "peak", "codec_options": {"peaks": "all"}, "max_error": 2}
        workloads.append(Workload("int16", "steep", peaks))
    for dtype in "int16", "float32", *_USUAL_DTYPES, *_RARE_DTYPES:
        workloads += [
            Workload(dtype, "steep", ask=_all_answers),
            Workload(dtype, "gentle", {"max_error": 1}),
            Workload(dtype, "gentle", {"codec": "oplt"}),
        ]
    for dtype in "int16", "uint16", "float32":
        workloads.append(Workload(dtype, "gentle", ask=_stack_answers))
    for effort in "fast", "max":
        for aim in aims[:2]:
            workloads.append(Workload("int16", "gentle", {"effort": effort, **aim}))
            workloads.append(Workload("float32", "steep", {"effort": effort, **aim}))
    return workloads
