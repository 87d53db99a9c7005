"""A Bloom filter over PRF output: the backup of the paper's PRP-LBF."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from lbf_spark.filter.arrays import Bools, Bytes, Floats, Ints, Words
from lbf_spark.filter.backups.base import Backup, scaled
from lbf_spark.filter.prf import Digests
from lbf_spark.filter.reader import Reader, require

_STEP = np.uint64(6364136223846793005)  # Knuth's 64-bit LCG; only its top 35 bits are used.
_CHUNK = 1 << 15
_ONES = np.array([bin(byte).count("1") for byte in range(256)])


def bit_index(state: Words, table_bytes: int) -> Ints:
    byte = scaled(state >> np.uint64(32), table_bytes)
    index: Words = (byte << np.uint64(3)) | ((state >> np.uint64(29)) & np.uint64(7))
    return index.view(np.int64)


def _shape(keys: int, rate: float) -> tuple[int, int]:
    """Table bytes and hash count."""

    def table_bytes(hashes: int) -> int:
        bits = -hashes * keys / math.log1p(-(rate ** (1 / hashes)))
        # The slack is about two standard deviations of the fill, so the first try mostly holds.
        return math.ceil((bits + 1.5 * math.sqrt(bits)) / 8)

    ideal = -math.log2(rate)
    return min((table_bytes(k), k) for k in {max(1, math.floor(ideal)), math.ceil(ideal)})


class Bloom(Backup):
    code = 1
    name = "bloom"

    def __init__(self, table: Bytes, hashes: int) -> None:
        self.table = table
        self.hashes = hashes

    @property
    def rate(self) -> float:
        ones = int(np.bincount(self.table, minlength=256) @ _ONES)
        return (ones / (8 * len(self.table))) ** self.hashes

    @staticmethod
    def overhead(keys: Floats) -> Floats:
        return np.full_like(keys, 1 / math.log(2))

    @classmethod
    def size(cls, keys: int, rate: float) -> int:
        return 1 + _shape(keys, rate)[0]

    @classmethod
    def build(cls, digests: Digests, rate: float) -> Bloom:
        table_bytes, hashes = _shape(digests.size, rate)
        while True:
            bits = np.zeros(8 * table_bytes, np.bool_)
            for index in _indexes(digests, table_bytes, hashes):
                bits[index] = True
            built = cls(np.packbits(bits, bitorder="little"), hashes)
            if built.rate <= rate:
                return built
            table_bytes += 1 + table_bytes // 500

    @classmethod
    def empty(cls, keys: int, rate: float) -> Bloom:
        table_bytes, hashes = _shape(keys, rate)
        return cls(np.zeros(table_bytes, np.uint8), hashes)

    def with_added(self, digests: Digests) -> Bloom:
        table = self.table.copy()
        for index in _indexes(digests, len(table), self.hashes):
            np.bitwise_or.at(table, index >> 3, (1 << (index & 7)).astype(np.uint8))
        return Bloom(table, self.hashes)

    def contains(self, digests: Digests) -> Bools:
        found = np.zeros(digests.size, np.bool_)
        alive = np.arange(digests.size)
        state, increment = digests
        # Dropping the failed rows costs about as much as a probe, so do it every second one.
        for done in range(0, self.hashes, 2):
            passed = np.ones(len(alive), np.uint8)
            for _ in range(min(2, self.hashes - done)):
                index = bit_index(state, len(self.table))
                passed &= self.table.take(index >> 3) >> (index & 7).astype(np.uint8)
                state = state * _STEP + increment
            kept = np.flatnonzero(passed.view(np.bool_))
            alive, state, increment = alive[kept], state[kept], increment[kept]
        found[alive] = True
        return found

    def to_bytes(self) -> bytes:
        return bytes([self.hashes]) + self.table.tobytes()

    @classmethod
    def read(cls, reader: Reader) -> Bloom:
        (hashes,) = reader.unpack("B")
        require(1 <= hashes <= 64 and reader.remaining, "a Bloom backup's shape")
        return cls(reader.array("u1", reader.remaining), hashes)


def _indexes(digests: Digests, table_bytes: int, hashes: int) -> Iterator[Ints]:
    for start in range(0, digests.size, _CHUNK):
        state, increment = digests.take(slice(start, start + _CHUNK))
        for _ in range(hashes):
            yield bit_index(state, table_bytes)
            state = state * _STEP + increment
