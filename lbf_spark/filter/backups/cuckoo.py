"""The NOY cuckoo filter: the backup of the paper's Cuckoo-LBF.

Two tables, each with its own fingerprint from its own PRF bits. No fingerprint is 0, so an empty
cell matches nothing; cells are chosen by the PRF too, so no one can aim at full ones.
"""

from __future__ import annotations

import itertools
import math
import struct
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lbf_spark.filter.arrays import Bools, Bytes, Floats, Ints, Words
from lbf_spark.filter.backups.base import Backup, scaled, seed_for
from lbf_spark.filter.backups.packing import cell_type, from_bits, to_bits
from lbf_spark.filter.backups.peeling import peel
from lbf_spark.filter.prf import Digests
from lbf_spark.filter.reader import Reader, require

_HEADER = "BIQ"
_MARK_BITS = 24
_CELLS_PER_KEY = 1.1  # In each table. At 1.0 and below, placement fails.


def _shape(keys: int, rate: float, attempt: int = 0) -> tuple[int, int]:
    """Cell width and cells per table. A sparser table can be cheaper than one more bit."""
    fewest = math.ceil(keys * _CELLS_PER_KEY * (1 + 0.05 * (attempt // 8))) + 1
    shapes = [
        (width, max(fewest, math.ceil(keys * _match_chance(width) / rate)))
        for width in range(1, _MARK_BITS + 1)
    ]
    return min(shapes, key=math.prod)


def _match_chance(width: int) -> float:
    """The chance of the likeliest fingerprint."""
    return math.ceil((1 << _MARK_BITS) / ((1 << width) - 1)) / (1 << _MARK_BITS)


def _cells_of(digests: Digests, length: int, seed: int) -> tuple[Ints, Ints]:
    bits = digests.placement(seed)
    first = scaled(bits >> np.uint64(32), length)
    second = scaled(bits & np.uint64(2**32 - 1), length) + np.uint64(length)
    return first.view(np.int64), second.view(np.int64)


def _mark(high: Words, table: int, width: int) -> Words:
    bits = (high >> np.uint64(_MARK_BITS * table)) & np.uint64(2**_MARK_BITS - 1)
    return ((bits * np.uint64((1 << width) - 1)) >> np.uint64(_MARK_BITS)) + np.uint64(1)


class Cuckoo(Backup):
    code = 3
    name = "cuckoo"
    min_rate = 2.0**-22

    def __init__(self, width: int, length: int, seed: int, table: Bytes) -> None:
        self.width = width
        self.length = length
        self.seed = seed
        self.table = table

    @cached_property
    def _cells(self) -> NDArray[Any]:
        bits = np.unpackbits(self.table, bitorder="little")
        return from_bits(bits, 2 * self.length, self.width, cell_type(self.width))

    @property
    def rate(self) -> float:
        first, second = (
            int(np.count_nonzero(table)) / self.length * _match_chance(self.width)
            for table in self._cells.reshape(2, -1)
        )
        return first + second - first * second

    @staticmethod
    def overhead(keys: Floats) -> Floats:
        return np.full_like(keys, 2 * _CELLS_PER_KEY)

    @classmethod
    def size(cls, keys: int, rate: float) -> int:
        return struct.calcsize("<" + _HEADER) + (2 * math.prod(_shape(keys, rate)) + 7) // 8

    @classmethod
    def build(cls, digests: Digests, rate: float) -> Cuckoo:
        for attempt in itertools.count():
            width, length = _shape(digests.size, rate, attempt)
            seed = seed_for(attempt)
            rounds = peel(np.stack(_cells_of(digests, length, seed), axis=1), 2 * length)
            if rounds is not None:
                break
        cells = np.zeros(2 * length, cell_type(width))
        for keys, own in rounds or []:
            high = digests.high[keys]
            cells[own] = np.where(own < length, _mark(high, 0, width), _mark(high, 1, width))
        return cls(width, length, seed, np.packbits(to_bits(cells, width), bitorder="little"))

    def contains(self, digests: Digests) -> Bools:
        first, second = (
            self._cells.take(index) == _mark(digests.high, table, self.width)
            for table, index in enumerate(_cells_of(digests, self.length, self.seed))
        )
        found: Bools = first | second
        return found

    def to_bytes(self) -> bytes:
        return struct.pack("<" + _HEADER, self.width, self.length, self.seed) + self.table.tobytes()

    @classmethod
    def read(cls, reader: Reader) -> Cuckoo:
        width, length, seed = reader.unpack(_HEADER)
        require(1 <= width <= _MARK_BITS and 0 < length < 2**30, "a cuckoo backup's shape")
        return cls(width, length, seed, reader.array("u1", (2 * length * width + 7) // 8))
