"""Bitmaps: docs/format/cells.md."""

from tests.reference.range_coder import RangeDecoder

# The rows and columns from a pixel to those of its context, from bit 0 up.
CONTEXT = [(0, -1), (0, -2), *((-1, x) for x in range(-2, 3)), *((-2, x) for x in range(-1, 2))]


def read_bitmap(data, height, width):
    """The (y, x) of each set bit, in raster order."""
    if not data:
        return []
    coder = RangeDecoder(data, 1034)
    rows = []
    same = 0
    for y in range(height):
        same = coder.bit(1032 + same)
        rows.append([0] * width)
        if not same:
            read_row(coder, rows, y, width)
        elif y > 0:
            rows[y] = rows[y - 1]
    return [(y, x) for y in range(height) for x in range(width) if rows[y][x]]


def read_row(coder, rows, y, width):
    def pixel(v, u):
        return rows[v][u] if v >= 0 and 0 <= u < width else 0

    def all_above(first, last, colour):
        return all(pixel(y - 1, u) == colour for u in range(first, last + 1))

    x = broke = 0
    while x < width:
        colour = pixel(y, x - 1)
        if x % 64 == 0 and x + 64 <= width and (y == 0 or all_above(x, x + 63, colour)):
            broke = coder.bit(1028 + 2 * broke + colour)
            if not broke:
                rows[y][x : x + 64] = [colour] * 64
                x += 64
                continue
        calm = x + 8 <= width and all_above(x - 2, x + 9, colour)
        if calm and coder.bit(1024 + 2 * broke + colour) == 0:
            rows[y][x : x + 8] = [colour] * 8
        else:
            for u in range(x, min(x + 8, width)):
                context = sum(pixel(y + dy, u + dx) << bit for bit, (dy, dx) in enumerate(CONTEXT))
                rows[y][u] = coder.bit(context)
        x += 8
