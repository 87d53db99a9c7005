"""A binary fuse filter (Graf and Lemire) over PRF output, at any fractional width.

The table's first `wide` cells hold one bit more than the rest. A key whose cells are all
wide is checked on that bit too, so PRF bits split the keys between two widths in one table.
"""

from __future__ import annotations

import itertools
import math
import struct
from dataclasses import astuple, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lbf_spark.filter.arrays import Bools, Bytes, Floats, Ints
from lbf_spark.filter.backups.base import Backup, scaled, seed_for
from lbf_spark.filter.backups.packing import cell_type, from_bits, to_bits
from lbf_spark.filter.backups.peeling import peel
from lbf_spark.filter.prf import Digests
from lbf_spark.filter.reader import Reader, require

_HEADER = "BBIIQ"


@dataclass(frozen=True)
class _Shape:
    width: int
    segment_bits: int
    segments: int  # Those that a key can start in; the table has `arity - 1` more.
    wide: int
    seed: int
    arity: int = 4  # Cells a key

    @classmethod
    def fitting(cls, keys: int, rate: float, attempt: int = 0) -> _Shape:
        growth = 1 + 0.02 * (attempt // 4)
        cells = keys * float(Fuse.overhead(np.array(float(keys)))) * growth
        # Longer segments waste cells at the ends; shorter ones stall the peeling.
        segment_bits = min(16, int(math.log(max(keys, 2)) / math.log(2.91) - 0.5))
        length = 1 << segment_bits
        segments = max(1, math.ceil(cells / length) - 3)
        width = math.floor(-math.log2(rate))
        wide_starts = math.ceil((2 - 2 * rate * 2**width) * segments * length)
        wide = wide_starts + 3 * length if wide_starts > 0 else 0
        return cls(width, segment_bits, segments, wide, seed_for(attempt))

    @property
    def cells(self) -> int:
        return (self.segments + self.arity - 1) << self.segment_bits

    @property
    def table_bytes(self) -> int:
        return (self.cells * self.width + self.wide + 7) // 8

    def cells_of(self, digests: Digests) -> list[Ints]:
        bits = digests.placement(self.seed)
        length = 1 << self.segment_bits
        first = scaled(bits >> np.uint64(32), self.segments * length).view(np.int64)
        signed = bits.view(np.int64)
        # Bits 32 to 47 of `high` neither mark a key nor shard it.
        offsets = [signed >> 16, signed, digests.high.view(np.int64) >> 32][: self.arity - 1]
        return [
            first,
            *((first + i * length) ^ (o & (length - 1)) for i, o in enumerate(offsets, 1)),
        ]


class Fuse(Backup):
    code = 4
    arity = 4
    name = "fuse"

    def __init__(self, shape: _Shape, table: Bytes) -> None:
        self.shape = shape
        self.table = table

    @property
    def rate(self) -> float:
        shape = self.shape
        length = 1 << shape.segment_bits
        wide_share = max(0, shape.wide - (shape.arity - 1) * length) / (shape.segments * length)
        return (1 - wide_share / 2) / float(2**shape.width)

    @staticmethod
    def overhead(keys: Floats) -> Floats:
        # Graf and Lemire's fit for four cells a key. Below it, peeling nearly always fails.
        return np.maximum(1.075, 0.77 + 0.305 * math.log(6e5) / np.log(np.maximum(keys, 2)))

    @classmethod
    def size(cls, keys: int, rate: float) -> int:
        return struct.calcsize("<" + _HEADER) + _Shape.fitting(keys, rate).table_bytes

    @classmethod
    def build(cls, digests: Digests, rate: float) -> Fuse:
        for attempt in itertools.count():
            shape = _Shape.fitting(digests.size, rate, attempt)
            cells_of_key = np.stack(shape.cells_of(digests), axis=1)
            rounds = peel(cells_of_key, shape.cells)
            if rounds is not None:
                break
        cells = np.zeros(shape.cells, cell_type(shape.width + 1))
        marks = digests.high.astype(cells.dtype)
        for keys, own in reversed(rounds or []):
            held = cells.take(cells_of_key.take(keys, axis=0))
            cells[own] = marks[keys] ^ held[:, 0] ^ held[:, 1] ^ held[:, 2] ^ held[:, 3]
        bits = [
            to_bits(cells[: shape.wide], shape.width + 1),
            to_bits(cells[shape.wide :], shape.width),
        ]
        return cls(shape, np.packbits(np.concatenate(bits), bitorder="little"))

    @cached_property
    def _cells(self) -> NDArray[Any]:
        """NumPy gathers whole cells several times faster than packed ones."""
        shape = self.shape
        bits = np.unpackbits(self.table, bitorder="little")
        dtype = cell_type(shape.width + 1)
        narrow_bits = bits[shape.wide * (shape.width + 1) :]
        wide = from_bits(bits, shape.wide, shape.width + 1, dtype)
        narrow = from_bits(narrow_bits, shape.cells - shape.wide, shape.width, dtype)
        return np.concatenate([wide, narrow])

    def contains(self, digests: Digests) -> Bools:
        cells, shape = self._cells, self.shape
        indexes = shape.cells_of(digests)
        difference = digests.high.astype(cells.dtype)
        for index in indexes:
            difference ^= cells.take(index)
        extra_bit = (indexes[-1] < shape.wide).astype(cells.dtype) * cells.dtype.type(
            1 << shape.width
        )
        found: Bools = difference & (extra_bit | cells.dtype.type((1 << shape.width) - 1)) == 0
        return found

    def to_bytes(self) -> bytes:
        return struct.pack("<" + _HEADER, *astuple(self.shape)[:-1]) + self.table.tobytes()

    @classmethod
    def read(cls, reader: Reader) -> Fuse:
        shape = replace(_Shape(*reader.unpack(_HEADER)), arity=cls.arity)
        require(shape.width <= 31 and shape.segment_bits <= 16, "a fuse backup's widths")
        require(shape.segments and shape.wide <= shape.cells < 2**27, "a fuse backup's size")
        return cls(shape, reader.array("u1", shape.table_bytes))


class ThreeWiseFuse(Fuse):
    """What format 1 built. It is only read."""

    code = 2
    arity = 3
