"""The codecs for Zarr v3. Pass one as `serializer`, with `compressors=None`.

There is a class for each installed codec, such as `Auto`, `Predictive` and `Oplt`. All write one
format, so any of them decodes any chunk. A small selection decodes only the tiles that it touches.
"""

from __future__ import annotations

import asyncio
import functools
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
from zarr.abc.codec import ArrayBytesCodec, ArrayBytesCodecPartialDecodeMixin
from zarr.abc.store import RangeByteRequest
from zarr.storage import LocalStore

from rangestore.arrays import Array
from rangestore.chunk.array_spec import ArraySpec
from rangestore.chunk.enclosing_array import EnclosingArray
from rangestore.chunk.header import HEADER_BYTES, read_header
from rangestore.chunk.settings import (
    Settings,
    codec_class_names,
    codec_id_of,
    configuration_of,
    settings_of,
)
from rangestore.concurrency import shared_pool
from rangestore.errors import DamageError, OptionError
from rangestore.raster.window import Window

_SMALL_CHUNK, _SMALL_LOCAL_CHUNK = 1 << 16, 1 << 20
"""A chunk of up to so many pixels is fetched whole, as one request costs less than three."""
_GAP = 1 << 15
"""Tiles that lie up to so many bytes apart are fetched by one request."""
_DECODERS = 16
"""Threads for partial reads. They mostly wait for the store."""


class _Document(dict[str, Any]):
    """A codec's JSON. Shards pickle their codecs so, and what was seen of the array must go too."""

    array: EnclosingArray


@dataclass(frozen=True, repr=False)
class _Serializer(ArrayBytesCodec, ArrayBytesCodecPartialDecodeMixin):
    """Takes `max_error`, `bpp`, `psnr`, `effort`, `preserve`, `nodata` and the codec's options.

    Under loss, `nodata`, the array's `_FillValue` and a fill value other than 0 are kept exactly,
    and a filter that would enlarge the errors is refused.
    """

    codec_id: ClassVar[str]
    is_fixed_size = False
    _json: str
    _settings: Settings = field(compare=False)
    _array: EnclosingArray = field(compare=False)

    def __init__(self, max_error: float = 0, **configuration: Any) -> None:
        settings = settings_of(self.codec_id, {"max_error": max_error, **configuration})
        text = json.dumps(configuration_of(settings), sort_keys=True)
        vars(self).update(_json=text, _settings=settings, _array=EnclosingArray())

    @classmethod
    def from_dict(cls, data: Any) -> Self:
        codec = cls(**data.get("configuration", {}))
        if isinstance(data, _Document):
            vars(codec).update(_array=replace(data.array))
        codec._array.observe(codec, codec._settings, opening=True)
        return codec

    def to_dict(self) -> dict[str, Any]:
        self._array.observe(self, self._settings)
        document = _Document(name=self.codec_id, configuration=json.loads(self._json))
        document.array = self._array
        return document

    def __repr__(self) -> str:
        shown = (f"{name}={value!r}" for name, value in json.loads(self._json).items())
        return f"{type(self).__name__}({', '.join(shown)})"

    def validate(self, *, shape: Any, dtype: Any, chunk_grid: Any) -> None:
        ArraySpec(
            getattr(chunk_grid, "chunk_shape", ()), dtype.to_native_dtype().newbyteorder("=")
        ).check()

    def compute_encoded_size(self, input_byte_length: int, chunk_spec: Any) -> int:
        raise NotImplementedError("The size depends on the values.")

    def _encode_sync(self, chunk_array: Any, chunk_spec: Any) -> Any:
        from rangestore.chunk.arrays import encode_array

        settings = self._array.applied_to(self._settings, chunk_array.as_numpy_array())
        fill = np.asarray(chunk_spec.fill_value).item()
        if settings.is_lossy and fill == fill and fill != 0:
            others = {each for each in (settings.nodata, *settings.fill_values) if each is not None}
            # As nodata it needs no recoding by `reindex`, which would not keep to a rate.
            nodata = settings.nodata if others - {fill} or settings.max_error else fill
            settings = replace(settings, nodata=nodata, fill_values=(fill, *others))
        # Some filters hand on a flat array, and BitRound hands on its floats as integers.
        array, dtype = chunk_array.as_numpy_array(), chunk_spec.dtype.to_native_dtype()
        if array.itemsize != dtype.itemsize:
            raise OptionError(
                f"A filter gave {array.dtype} where it told Zarr {dtype}, so the chunk could not "
                "be read back. Change the type with the AsType filter instead."
            )
        if array.dtype.kind != dtype.kind:
            array = array.view(dtype)
        data = encode_array(array.reshape(chunk_spec.shape), settings)
        return chunk_spec.prototype.buffer.from_bytes(data)

    def _decode_sync(self, chunk_bytes: Any, chunk_spec: Any) -> Any:
        from rangestore.chunk.arrays import decode_array

        array = decode_array(chunk_bytes.to_bytes())
        if array.shape == (math.prod(chunk_spec.shape),):  # Release 0.1 kept it as Delta left it.
            array = array.reshape(chunk_spec.shape)
        _check_spec(ArraySpec(array.shape, array.dtype), chunk_spec, "A chunk")
        return chunk_spec.prototype.nd_buffer.from_numpy_array(array)

    async def _encode_single(self, chunk_array: Any, chunk_spec: Any) -> Any:
        return await asyncio.to_thread(self._encode_sync, chunk_array, chunk_spec)

    async def _decode_single(self, chunk_bytes: Any, chunk_spec: Any) -> Any:
        return await asyncio.to_thread(self._decode_sync, chunk_bytes, chunk_spec)

    async def _decode_partial_single(
        self, byte_getter: Any, selection: Any, chunk_spec: Any
    ) -> Any:
        window, rest = _bounding_window(selection, chunk_spec.shape)
        pixels = math.prod(chunk_spec.shape)
        store = getattr(byte_getter, "store", None)
        small = _SMALL_LOCAL_CHUNK if type(store) is LocalStore else _SMALL_CHUNK
        in_part = pixels > max(2 * window.size, small) and store is not None
        # Some stores refuse a range past an object's end, and only the header is sure to be there.
        first = RangeByteRequest(0, HEADER_BYTES) if in_part else None
        head = await byte_getter.get(prototype=chunk_spec.prototype, byte_range=first)
        if head is None:
            return None
        loop = asyncio.get_running_loop()

        async def get(start: int, end: int) -> bytes:
            piece = await byte_getter.get(chunk_spec.prototype, RangeByteRequest(start, end))
            data = b"" if piece is None else piece.to_bytes()
            return data[start:end] if len(data) > end - start else data

        def fetch(ranges: Sequence[tuple[int, int]]) -> tuple[list[bytes], int]:
            pending = [asyncio.run_coroutine_threadsafe(get(*each), loop) for each in ranges]
            pieces = [future.result() for future in pending]
            return pieces, sum(map(len, pieces))

        name = f"Chunk {byte_getter.path}" if hasattr(byte_getter, "path") else "A chunk"
        work = head.to_bytes(), fetch if in_part else None, window, chunk_spec, name
        # Not the loop's own threads: they would all wait for reads that need one of them.
        block = await loop.run_in_executor(shared_pool(_DECODERS, "decode"), _read_window, *work)
        return chunk_spec.prototype.nd_buffer.from_numpy_array(np.asarray(block[rest]))


def _read_window(head: bytes, fetch: Any, window: Window, chunk_spec: Any, name: str) -> Array:
    from rangestore.chunk.arrays import naming_damage, read_padded
    from rangestore.chunk.reader import Chunk

    with naming_damage(name):
        if fetch is not None and len(head) == HEADER_BYTES:  # Index and directory in one request.
            head += fetch([(HEADER_BYTES, read_header(head).directory_end)])[0][0]
        chunk = Chunk(head, fetch, _GAP)
        spec = chunk.index.spec
        _check_spec(spec, chunk_spec, name)
        block = read_padded(chunk, window)
    if window.shape == spec.plane_shape:
        return block.ravel()[: int(np.prod(spec.shape))].reshape(spec.shape)
    return block.reshape(*spec.shape[:-2], *window.shape)


def _check_spec(spec: ArraySpec, chunk_spec: Any, name: str) -> None:
    dtype = chunk_spec.dtype.to_native_dtype().newbyteorder("=")
    if (spec.shape, spec.dtype.newbyteorder("=")) != (tuple(chunk_spec.shape), dtype):
        raise DamageError(
            f"{name} holds {spec.dtype} {spec.shape}, but its array needs {dtype} "
            f"{chunk_spec.shape}. Restore it from a copy."
        )


def _bounding_window(selection: Any, shape: tuple[int, ...]) -> tuple[Window, Any]:
    """The window around a selection in one plane, and the same selection within that window."""
    whole = Window.of_shape(ArraySpec(shape, np.dtype("u1")).plane_shape)
    if len(shape) < 2 or whole.bottom != shape[-2] or len(selection) != len(shape):
        return whole, selection
    ends, rest = [], []
    for chosen, length in zip(selection[-2:], shape[-2:], strict=True):
        places = np.arange(length)[chosen]
        if not np.size(places) or np.asarray(chosen).dtype == bool:
            return whole, selection
        first = int(np.min(places))
        ends.append((first, int(np.max(places)) + 1))
        rest.append(slice(None, None, chosen.step) if isinstance(chosen, slice) else places - first)
    (top, bottom), (left, right) = ends
    return Window(top, left, bottom, right), (*selection[:-2], *rest)


__dir__ = codec_class_names


@functools.cache
def __getattr__(name: str) -> type[_Serializer]:
    members = {"codec_id": codec_id_of(__name__, name), "__doc__": _Serializer.__doc__}
    return type(_Serializer)(name, (_Serializer,), {**members, "__module__": __name__})  # type: ignore
