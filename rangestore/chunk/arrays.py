"""Whole arrays of any shape, order and endianness as chunks, for the Zarr codecs."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rangestore.arrays import Array
from rangestore.chunk.array_spec import ArraySpec
from rangestore.chunk.reader import Chunk
from rangestore.chunk.settings import Settings, stored_nodata
from rangestore.chunk.writer import write_chunk
from rangestore.errors import DamageError
from rangestore.raster.window import Window
from rangestore.values.ranges import Number


def encode_array(array: Array, settings: Settings) -> bytes:
    fortran = array.flags.f_contiguous and not array.flags.c_contiguous
    spec = ArraySpec(
        array.shape, array.dtype.newbyteorder("="), fortran, array.dtype.byteorder == ">"
    )
    spec.check()
    values, valid = np.asarray(array), None
    if isinstance(array, np.ma.MaskedArray):
        valid = ~np.ma.getmaskarray(array)
    if settings.is_lossy:
        outliers = _outliers(values if valid is None else values[valid], settings)
        settings = replace(settings, fill_values=(*settings.fill_values, *outliers))
    if spare := math.prod(spec.plane_shape) - array.size:
        values = np.pad(values, (0, spare), mode="edge")
        valid = None if valid is None else np.pad(valid, (0, spare), mode="edge")
    valid = None if valid is None else valid.reshape(spec.plane_shape)
    return write_chunk(values.reshape(spec.plane_shape), settings, valid, spec).data


def _outliers(values: Array, settings: Settings) -> list[Number]:
    """The least and the greatest value, if it lies further from the rest than the rest spans.

    Such a value may mark gaps though no metadata says so yet, as when attributes are set last.
    """
    usable = np.isfinite(values)
    for known in settings.nodata, *settings.fill_values:
        if (stored := stored_nodata(known, values.dtype)) is not None:
            usable &= values != stored
    values = values if usable.all() else values[usable]
    if not values.size:
        return []
    least, most = values.min().item(), values.max().item()
    # The rest spans at least what a sample of it does, so a sample mostly shows that there is none.
    for sample in values.ravel()[::61], values:
        rest = sample[(sample != least) & (sample != most)]
        low, high = (rest.min().item(), rest.max().item()) if rest.size else (most, least)
        far = max(high - low, 2 * settings.max_error)
        found = [end for end, gap in ((least, low - least), (most, most - high)) if gap > far]
        if rest.size and not found:
            break
    return found


def decode_array(data: bytes) -> Array:
    """The array as it was given, memory order included."""
    with naming_damage("A chunk"):
        chunk = Chunk(data)
        if chunk.length != len(data):
            raise DamageError(f"it has {len(data)} bytes where it should have {chunk.length}")
        spec = chunk.index.spec
        plane = read_padded(chunk, Window.of_shape(spec.plane_shape))
    if spec == (plane.shape, plane.dtype, False, False):
        return plane
    array = plane.ravel()[: math.prod(spec.shape)].reshape(spec.shape)
    dtype = spec.dtype.newbyteorder(">" if spec.big_endian else "=")
    return array.astype(dtype, order="F" if spec.fortran else "C", copy=False)


def read_padded(chunk: Chunk, window: Window) -> Array:
    """A window of the chunk's whole plane, with the fill beyond the pixels of an edge chunk."""
    if window == (0, 0, *chunk.shape) and 0 not in chunk.shape:
        return chunk.read(window)
    stored = window.overlap(Window.of_shape(chunk.shape))
    out = np.empty(window.shape, chunk.index.spec.dtype)
    if stored != window:
        out[...] = chunk.index.fill[0]
    if stored.size:
        chunk.read_into(out, (0, 0), stored)
    return out


def named_damage(error: DamageError, name: str) -> DamageError:
    """Complete an error of the decoders, which know neither the chunk nor the remedy."""
    if str(error)[:1].isupper():
        return error
    return DamageError(
        f"{name} is damaged: {error}. Restore it from a copy, or compress its source again."
    )


class naming_damage(NamedTuple):
    """A block whose damage is laid to one chunk. A generator would cost a small chunk dearly."""

    name: str

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if isinstance(error, DamageError):
            raise named_damage(error, self.name) from None
