"""The directory: what tiles share, where each lies in the body, and the body's checksums.

One running checksum is noted about every 2 KiB, at the end of a tile. Any stretch between two such
marks is then checked in one pass.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
from google_crc32c import extend as extend_checksum

from rangestore.arrays import Array
from rangestore.chunk.header import checksum
from rangestore.codecs.interface import Encoded
from rangestore.entropy.fields import FieldReader, FieldWriter
from rangestore.entropy.golomb import list_end, next_number, pack_numbers, start_list
from rangestore.errors import DamageError
from rangestore.kernels.bits import int64, padded
from rangestore.kernels.compile import brief_kernel

MAX_BODY_BYTES = (1 << 30) - 1
_MARK_BITS = 11


class Directory(NamedTuple):
    shared: bytes
    tiled: bool
    starts: Array
    """int32: where each tile begins in the body, and then its end. Untiled, there is one part."""
    marks: Array
    """Places in the body, from 0 to its end."""
    checksums: Array
    """Of the body up to each mark."""
    hidden_length: int
    hidden_checksum: int
    rest: bytes
    """What follows the checksums, and is not needed to decode: the tile sums, if any."""

    @property
    def body_length(self) -> int:
        return int(self.starts[-1])

    def stretches(self, parts: Array, gap: int) -> list[list[int]]:
        """Start, end and their checksums for what covers some parts, joined across short gaps."""
        found = np.empty((len(parts), 4), np.int64)
        return found[: _cover(parts, self.starts, self.marks, self.checksums, gap, found)].tolist()


def write_directory(encoded: Encoded, hidden: bytes) -> bytes:
    tiled = encoded.tile_lengths is not None
    lengths = [len(encoded.body)] if encoded.tile_lengths is None else encoded.tile_lengths
    changes = pack_numbers(np.diff(lengths, prepend=0))
    fields = FieldWriter()
    fields.unsigned(tiled, len(hidden))
    if hidden:
        fields.unsigned(checksum(hidden))
    fields.blob(encoded.shared)
    fields.blob(changes)
    marks = _places(changes, len(lengths))[1].tolist()
    pieces = [encoded.body[a:b] for a, b in itertools.pairwise(marks)]
    running = list(itertools.accumulate(pieces, extend_checksum, initial=0))
    fields.extend(np.array(running[1:], "<u4").tobytes())
    return bytes(fields)


def read_directory(data: bytes, tile_count: int) -> Directory:
    fields = FieldReader(data)
    tiled, hidden_length = fields.unsigned(1), fields.unsigned(MAX_BODY_BYTES)
    hidden_checksum = fields.unsigned() if hidden_length else 0
    shared = fields.blob()
    starts, marks = _places(fields.blob(), tile_count if tiled else 1)
    checksums = np.frombuffer(bytes(4) + fields.take(4 * len(marks) - 4), "<u4")
    hidden = hidden_length, hidden_checksum
    return Directory(shared, bool(tiled), starts, marks, checksums, *hidden, data[fields.at :])


def _places(changes: bytes, parts: int) -> tuple[Array, Array]:
    """The starts and the marks, from the list of how each part's length differs from the last."""
    found = np.zeros((2, parts + 1), np.int32)
    count = _accumulate(padded(changes), found)
    if count < 0:
        raise DamageError("its tile lengths are impossible")
    return found[0], found[1, :count]


@brief_kernel
def _accumulate(changes: Array, found: Array) -> int:
    """Gives the number of marks, or -1."""
    starts, marks, reader, length, end, count = found[0], found[1], start_list(int64(0)), 0, 0, 1
    for part in range(len(starts) - 1):
        change, reader = next_number(changes, reader)
        length += change
        if not 0 <= length <= MAX_BODY_BYTES - end:
            return -1
        end += length
        starts[part + 1] = end
        last = part == len(starts) - 2 and end > marks[count - 1]
        # A mark follows each part that crosses a multiple of 2 KiB.
        if last or end >> _MARK_BITS > marks[count - 1] >> _MARK_BITS:
            marks[count] = end
            count += 1
    return count if list_end(changes, reader) >= 0 else -1


@brief_kernel
def _cover(parts: Array, starts: Array, marks: Array, sums: Array, gap: int, found: Array) -> int:
    # The parts rise, so the marks before and after each only ever move forward.
    count = first = last = 0
    for part in parts:
        if starts[part] == starts[part + 1]:
            continue
        while marks[first + 1] <= starts[part]:
            first += 1
        while marks[last] < starts[part + 1]:
            last += 1
        # Past the gap a new stretch starts. Otherwise the last one grows.
        if not count or marks[first] > found[count - 1, 1] + gap:
            found[count, 0], found[count, 2] = marks[first], sums[first]
            count += 1
        found[count - 1, 1], found[count - 1, 3] = marks[last], sums[last]
    return count
