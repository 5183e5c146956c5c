"""The arithmetic and the checksum of docs/format.md."""

import ctypes
import struct

TILE = 64


class FormatError(Exception):
    """The bytes break a rule of the format."""


def require(condition, rule):
    if not condition:
        raise FormatError(rule)


def clamp(value, low, high):
    return min(max(value, low), high)


def divide_up(count, size):
    return -(-count // size)


def unsigned(value, bits):
    return value & ((1 << bits) - 1)


def wrap(value, bits):
    half = 1 << (bits - 1)
    return unsigned(value + half, bits) - half


def unfold(number):
    return (number >> 1) ^ -(number & 1)


def mirror(value, bits):
    return value if value >= 0 else value ^ (2 ** (bits - 1) - 1)


def single(value):
    """Round to float32.

    Applied to the float64 sum or product of two float32, this gives their float32 sum or product:
    float64 has enough digits that rounding twice does no harm.
    """
    return ctypes.c_float(value).value


def bits_of(value):
    return struct.unpack("<i", struct.pack("<f", value))[0]


def float_of(bits):
    return struct.unpack("<f", struct.pack("<I", unsigned(bits, 32)))[0]


def crc32c(data, before=0):
    """The checksum of `data`, continued from that of the bytes before it."""
    crc = before ^ 0xFFFFFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = (crc >> 1) ^ (0x82F63B78 if crc & 1 else 0)
    return crc ^ 0xFFFFFFFF
