"""Fields, bit streams, Golomb codes and lists: docs/format/entropy.md."""

import struct

from tests.reference.notation import divide_up, require, unfold


def order_for(level):
    return max((level + (level >> 2) + 4).bit_length() - 4, 0)


def next_level(level, number):
    return level - (level >> 3) + min(number, 2**50)


def read_frame(frame, count, size, decompress):
    """The unsigned numbers in a Zstandard frame, which holds all their first bytes first."""
    require(decompress is not None, "this chunk needs a function that decompresses Zstandard")
    content = bytes(decompress(frame))
    require(len(content) == count * size, "a Zstandard frame has the wrong length")
    return [int.from_bytes(content[k::count], "little") for k in range(count)]


class Bits:
    def __init__(self, data):
        self.data = data
        self.position = 0

    def bits(self, count):
        start, self.position = self.position, self.position + count
        require(self.position <= 8 * len(self.data), "a bit stream is cut short")
        window = int.from_bytes(self.data[start // 8 : divide_up(self.position, 8)], "little")
        return (window >> start % 8) & ((1 << count) - 1)

    def golomb(self, order):
        group = 0
        while group < 20 and self.bits(1) == 0:
            group += 1
        if group == 20:
            return self.bits(64)
        high = group if group <= 3 else 2 + (1 << (group - 3)) + self.bits(group - 3)
        return (high << order) | self.bits(order)

    def align(self):
        """Skip the padding, and give the number of bytes read."""
        require(self.bits(-self.position % 8) == 0, "a bit stream must end with zeros")
        return self.position // 8

    def finish(self):
        require(self.align() == len(self.data), "bytes follow a bit stream")


class Fields:
    def __init__(self, data):
        self.rest = data

    def take(self, count):
        require(count <= len(self.rest), "a field is cut short")
        taken, self.rest = self.rest[:count], self.rest[count:]
        return taken

    def uint(self, size):
        return int.from_bytes(self.take(size), "little")

    def varint(self):
        value = shift = 0
        while True:
            byte = self.uint(1)
            value |= (byte & 127) << shift
            shift += 7
            if byte < 128:
                return value

    def signed(self):
        return unfold(self.varint())

    def double(self):
        return struct.unpack("<d", self.take(8))[0]

    def blob(self):
        return self.take(self.varint())

    def list(self, count):
        stream, level, numbers = Bits(self.rest), 8, []
        for _ in range(count):
            folded = stream.golomb(order_for(level))
            numbers.append(unfold(folded))
            level = next_level(level, folded)
        self.take(stream.align())
        return numbers

    def finish(self):
        require(not self.rest, "bytes follow the last field")
