"""The parsed heads of recent chunks, since parsing costs a query as much as decoding does.

They are found by their own bytes, which a reader has just fetched and checked, so none is stale.
"""

from __future__ import annotations

import threading
from typing import Any

from rangestore.chunk.header import HEADER_BYTES
from rangestore.chunk.index import ChunkIndex

_MOST_KEPT = 128
"""Each takes about 0.1 MB, and at most 0.6."""
_MOST_PIXELS, _MOST_BYTES = 1 << 20, 1 << 15
_KEPT: dict[bytes, tuple[ChunkIndex, dict[str, Any]]] = {}
_LOCK = threading.Lock()


def remembered(section: bytes) -> tuple[ChunkIndex, dict[str, Any]]:
    """The index of a chunk that begins so, and a place for what else is parsed of that chunk."""
    found = _KEPT.get(section)
    if found is None:
        found = index, _ = ChunkIndex(section, HEADER_BYTES), {}
        small = 64 * index.present.size <= _MOST_PIXELS and len(section) <= _MOST_BYTES
        if small and index.exceptions is None:
            with _LOCK:
                _KEPT[section] = found
                if len(_KEPT) > _MOST_KEPT:
                    del _KEPT[next(iter(_KEPT))]
    return found


def forget() -> None:
    with _LOCK:
        _KEPT.clear()
