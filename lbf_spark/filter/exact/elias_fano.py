"""A sorted list of offsets below `width`, in Elias-Fano coding."""

from __future__ import annotations

import numpy as np

from lbf_spark.filter.arrays import Bytes, Ints
from lbf_spark.filter.reader import require


def _shape(count: int, width: int) -> tuple[int, int, int]:
    """Low bits of each offset, the bytes that they take, and the bits of the rest."""
    low_bits = min(56, (width // count).bit_length() - 1)
    return low_bits, (count * low_bits + 7) // 8, count + ((width - 1) >> low_bits) + 1


def size(count: int, width: int) -> int:
    _, low_bytes, high_bits = _shape(count, width)
    return low_bytes + (high_bits + 7) // 8


def encode(offsets: Ints, width: int) -> bytes:
    low_bits, _, high_bits = _shape(len(offsets), width)
    lows = np.empty((len(offsets), low_bits), np.uint8)
    for bit in range(low_bits):
        lows[:, bit] = offsets >> bit & 1
    highs = np.zeros(high_bits, np.uint8)
    highs[(offsets >> low_bits) + np.arange(len(offsets))] = 1
    return b"".join(np.packbits(bits, bitorder="little").tobytes() for bits in (lows, highs))


def decode(table: Bytes, count: int, width: int) -> Ints:
    require(0 < count <= width and len(table) == size(count, width), "a list's size")
    low_bits, low_bytes, high_bits = _shape(count, width)
    ones = np.flatnonzero(np.unpackbits(table[low_bytes:], count=high_bits, bitorder="little"))
    require(len(ones) == count and ones[-1] < high_bits - 1, "a list's count")
    offsets: Ints = (ones - np.arange(count)) << low_bits
    lows = np.unpackbits(table[:low_bytes], count=count * low_bits, bitorder="little")
    for bit in range(low_bits):
        offsets |= lows[bit::low_bits].astype(np.int64) << bit
    require((np.diff(offsets) > 0).all() and offsets[-1] < width, "a list is out of order")
    return offsets
