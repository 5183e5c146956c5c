"""The bytes of a bitmap: pixels in context, with shortcuts over repeated rows and calm runs."""

from __future__ import annotations

import numpy as np

from rangestore.arrays import Array, Shape
from rangestore.entropy import range_coder
from rangestore.entropy.range_coder import code_bit
from rangestore.kernels.bitmap import TILE, empty_bitmap
from rangestore.kernels.bits import int64, padded
from rangestore.kernels.compile import inline, kernel

# Where each group of the range coder's models starts. The first 1024 are for single pixels, by
# their ten neighbours, as in JBIG. Four are for calm bytes and four for calm words, by their colour
# and by whether the last word broke its run. Two say whether a row repeats the one above.
_CALM = 1 << 10
_SAME_ROW = _CALM + 8
_MODELS = _SAME_ROW + 2


def write_mask(bitmap: Array, shape: Shape) -> bytes:
    """No bytes stand for a bitmap with no bit set."""
    if not bitmap.any():
        return b""
    coder, data = range_coder.start_encoding(), np.empty(16 * bitmap.size + 4096, np.uint8)
    _code(coder, data, range_coder.new_models(_MODELS), bitmap.copy(), *shape)
    return range_coder.finish_encoding(coder, data) or b"\0"


def read_mask(stream: bytes, shape: Shape) -> Array:
    bitmap = empty_bitmap(shape)
    if stream:
        data, models = padded(stream), range_coder.new_models(_MODELS)
        _code(range_coder.start_decoding(data), data, models, bitmap, *shape)
    return bitmap


@inline
def _words(bitmap: Array, y: int, col: int) -> tuple[int, int]:
    """Of a row, the 64 pixels from 2 before a word on, and the 64 up to 2 after it.

    Those outside are 0.
    """
    if y < 0:
        return int64(0), int64(0)
    row, at = bitmap[y], np.uint64(col)
    before = row[np.uint64(col - 1)] >> 62 & 3 if col else 0
    after = row[np.uint64(col + 1)] if col + 1 < len(row) else 0
    return row[at] << 2 | before, row[at] >> 2 & (1 << 62) - 1 | after << 62


@inline
def _around(words: tuple[int, int], x: int) -> int:
    """The 12 pixels from 2 before a byte of the word on."""
    return (words[0] >> x if x < 56 else words[1] >> 52) & 0xFFF


@kernel
def _code(coder: Array, data: Array, models: Array, bitmap: Array, height: int, width: int) -> None:
    """Encode or decode: `code_bit` gives the bit that it was given, or the one that it read.

    A decoder starts from a blank bitmap, so what it passes to `code_bit` is ignored.
    """
    same = int64(0)
    for y in range(height):
        row, last, changes = bitmap[y], bitmap[max(y - 1, 0)], 0
        for col in range(len(row)):
            changes |= row[col] ^ (last[col] if y else 0)
        same = code_bit(coder, data, models, _SAME_ROW + same, int64(changes == 0))
        if same:
            for col in range(len(row)):
                row[col] = last[col]
            continue
        left = broke = int64(0)
        for col in range(len(row)):
            # `left` holds the last two pixels, and `colour` is the very last in all 64 bits.
            colour, room, word = -(left & 1), width - col * TILE, int64(0)
            # Under a word of that colour, one bit says whether this word has it too.
            if room >= TILE and (last[col] if y else colour) == colour:
                model, differs = _CALM + 4 + 2 * broke - colour, int64(row[col] != colour)
                broke = code_bit(coder, data, models, model, differs)
                if not broke:
                    row[col], left = colour, colour & 3
                    continue
            one_up, two_up = _words(bitmap, y - 1, col), _words(bitmap, y - 2, col)
            for x in range(0, min(room, TILE), 8):
                colour, above, byte = -(left & 1), _around(one_up, x), row[col] >> x & 255
                # The same shortcut for a byte.
                if room - x >= 8 and above == colour & 0xFFF:
                    model, differs = _CALM + 2 * broke - colour, int64(byte != colour & 255)
                    if not code_bit(coder, data, models, model, differs):
                        word, left = word | (colour & 255) << x, colour & 3
                        continue
                higher = _around(two_up, x)
                for at in range(min(room - x, 8)):
                    # Two pixels to the left, five in the row above, and three above those.
                    model = left | (above >> at & 31) << 2 | (higher >> (at + 1) & 7) << 7
                    bit = code_bit(coder, data, models, model, byte >> at & 1)
                    left, word = left << 1 & 3 | bit, word | bit << x + at
            row[col] = word
