"""Changing a chunk's sections and repairing its checksums, so that the decoders meet the change."""

import itertools
from typing import NamedTuple

import numpy as np

from rangestore.chunk.directory import write_directory
from rangestore.chunk.header import HEADER_BYTES, join_sections
from rangestore.chunk.reader import Chunk
from rangestore.codecs.interface import Encoded

EXTREMES = [b"\x00", b"\x01", b"\x7f", b"\x80", b"\xff", b"\xff" * 4, b"\xff" * 8, bytes(8)]
LONG_NUMBERS = [b"\xff" * count + last for count in (1, 2, 4, 8, 9) for last in (b"\x01", b"\x7f")]
ODD_FLOATS = [np.float64(x).tobytes() for x in (np.nan, np.inf, -1, 1e308, 5e-324)]


class Sections(NamedTuple):
    index: bytes
    directory: bytes
    shared: bytes
    parts: list[bytes]
    tiled: bool
    hidden: bytes

    @classmethod
    def of(cls, data):
        chunk = Chunk(data)
        header, directory = chunk.header, chunk.directory
        body = data[header.directory_end :]
        return cls(
            data[HEADER_BYTES : header.index_end],
            data[header.index_end : header.directory_end],
            directory.shared,
            [body[start:end] for start, end in itertools.pairwise(directory.starts)],
            directory.tiled,
            body[directory.body_length :],
        )

    def joined(self, directory=None):
        body = b"".join(self.parts)
        lengths = np.array([len(part) for part in self.parts]) if self.tiled else None
        if directory is None:
            directory = write_directory(Encoded(body, None, self.shared, lengths), self.hidden)
        return join_sections(self.index, directory, body, self.hidden)


def mutate_bytes(data, rng):
    """Places lean toward the start, where streams keep their sizes and tables."""
    changed = bytearray(data)
    for _ in range(rng.choice([1, 1, 1, 2, 5])):
        at, kind = int(len(changed) * rng.random() ** rng.choice([1, 3])), rng.randrange(10)
        if kind < 3 and changed:
            changed[at] ^= 1 << rng.randrange(8)
        elif kind < 5:
            changed[at : at + 1] = rng.randbytes(1)
        elif kind == 5:
            extreme = rng.choice(EXTREMES + ODD_FLOATS)
            changed[at : at + len(extreme)] = extreme
        elif kind == 6:
            changed[at : at + 1] = rng.choice(LONG_NUMBERS)
        elif kind == 7:
            changed[at : at + rng.randrange(4)] = rng.randbytes(rng.randrange(4))
        elif kind == 8:
            del changed[at:]
        else:
            count = rng.choice([len(changed) - at, 300])
            changed[at:] = rng.choice([rng.randbytes(count), bytes(count), b"\xff" * count])
    return bytes(changed)


def mutate_chunk(seed, others, rng):
    """`others` lend whole sections, which are sound but belong to another shape."""
    kind = rng.random()
    if kind < 0.04:
        return seed.joined(mutate_bytes(seed.directory, rng))
    if kind < 0.22:
        seed = seed._replace(index=mutate_bytes(seed.index, rng))
    elif kind < 0.27:
        name = rng.choice(["index", "shared", "parts", "tiled"])
        seed = seed._replace(**{name: getattr(rng.choice(others), name)})
    elif kind < 0.4 and seed.hidden:
        seed = seed._replace(hidden=mutate_bytes(seed.hidden, rng))
    elif kind < 0.6 and seed.shared:
        seed = seed._replace(shared=mutate_bytes(seed.shared, rng))
    else:
        parts, at = list(seed.parts), rng.randrange(len(seed.parts))
        parts[at] = mutate_bytes(parts[at], rng)
        seed = seed._replace(parts=parts)
    return seed.joined()
