"""How an array's metadata says that its chunks are coded and named."""

from __future__ import annotations

from typing import NamedTuple

import numcodecs
import numpy as np

from rangestore.errors import DamageError, StoreError
from rangestore.store.metadata.array_document import ArrayDocument
from rangestore.store.metadata.nodes import Json

_WRAPPERS = ("zstd", "gzip", "zlib", "blosc", "lz4", "crc32c")
_SHARD_INDEX = ["bytes", "crc32c"]


class CodecChain(NamedTuple):
    codec: str
    configuration: Json
    wrappers: list[str]
    """The compressors that Zarr adds unless told not to. They prevent reading in part."""
    unwrapped: Json
    """The array's document without them."""
    chunk: tuple[int, ...]
    shard: tuple[int, ...] | None
    """Chunks to a shard."""
    separator: str

    def unwrap(self, data: bytes) -> bytes:
        for name in reversed(self.wrappers):
            try:
                data = bytes(numcodecs.get_codec({"id": name}).decode(data))
            except Exception as error:  # Each library has errors of its own.
                raise DamageError(f"{name} cannot unpack it") from error
        return data


def chain_of(document: ArrayDocument, name: str) -> CodecChain:
    if not document.names_our_codec:
        raise unindexable(name, "it has no rangestore codec")
    chain = (_version_3 if document.zarr_format == 3 else _version_2)(document.fields, name)
    if not chain.codec.startswith("rangestore.") or not set(chain.wrappers) <= set(_WRAPPERS):
        raise unindexable(name, f"its codecs are {', '.join([chain.codec, *chain.wrappers])}")
    return chain


def unindexable(name: str, reason: str) -> StoreError:
    return StoreError(
        f"{name} cannot be indexed in place: {reason}. Run `rangestore compress` on it instead."
    )


def _version_2(fields: Json, name: str) -> CodecChain:
    if fields["order"] != "C" or not np.dtype(fields["dtype"]).isnative:
        raise unindexable(name, "it is big-endian or in Fortran order")
    first, *rest = filter(None, [*(fields["filters"] or ()), fields["compressor"]])
    configuration = {key: value for key, value in first.items() if key != "id"}
    unwrapped = {**fields, "filters": [first], "compressor": None}
    wrappers, separator = [codec["id"] for codec in rest], fields.get("dimension_separator") or "."
    chunk = tuple(fields["chunks"])
    return CodecChain(first["id"], configuration, wrappers, unwrapped, chunk, None, separator)


def _version_3(fields: Json, name: str) -> CodecChain:
    keys, chunk = fields["chunk_key_encoding"], fields["chunk_grid"]["configuration"]["chunk_shape"]
    if keys["name"] != "default":
        raise unindexable(name, "its chunks are named as in version 2")
    (first, *rest), shard = fields["codecs"], None
    alone = first
    if first["name"] == "sharding_indexed":
        inner = first["configuration"]
        index = [codec["name"] for codec in inner["index_codecs"]]
        if rest or index != _SHARD_INDEX or inner.get("index_location", "end") != "end":
            raise unindexable(name, "its shards do not end in an index with a checksum")
        shard = tuple(a // b for a, b in zip(chunk, inner["chunk_shape"], strict=True))
        chunk, (first, *rest) = inner["chunk_shape"], inner["codecs"]
        alone = {**alone, "configuration": {**inner, "codecs": [first]}}
    return CodecChain(
        first["name"],
        first.get("configuration", {}),
        [codec["name"].removeprefix("numcodecs.") for codec in rest],
        {**fields, "codecs": [alone]},
        tuple(chunk),
        shard,
        keys.get("configuration", {}).get("separator", "/"),
    )
