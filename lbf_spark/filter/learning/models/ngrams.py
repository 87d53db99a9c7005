"""A linear model with int8 weights over the hashed byte n-grams of one column."""

from __future__ import annotations

import struct
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from lbf_spark.filter.arrays import Ints, bytes_of
from lbf_spark.filter.keys.encoding import Field
from lbf_spark.filter.learning.models.base import Term, require_column
from lbf_spark.filter.reader import Reader, require

MAX_BYTES = 256  # Read no further, so that a long key costs no more than this.
ORDERS = (1, 3, 4)
_MULTIPLIER = np.uint32(0x9E3779B1)  # Unkeyed is fine here: it picks a region, never an answer.


def hashed_ngrams(
    column: pa.ChunkedArray, table_bits: int
) -> tuple[list[NDArray[np.uint32]], Ints]:
    """For each order, the bucket of the n-gram that ends at each byte; and each row's offset.

    A row is followed by one zero byte and preceded by zeros, so that its ends are features too.
    """
    clipped = pc.binary_slice(column, 0, MAX_BYTES)
    zero, empty = (pa.scalar(value, pa.large_binary()) for value in (b"\0", b""))
    data, offsets = bytes_of(pc.binary_join_element_wise(clipped, zero, empty))
    window = data.astype(np.uint32)
    window[1:] |= window[:-1] << np.uint32(8)
    window[2:] |= window[:-2] << np.uint32(16)
    # Clear what a row's first bytes see of the row before. The byte just before is its zero.
    starts, lengths = offsets[:-1], np.diff(offsets)
    window[starts] &= np.uint32(0xFF)
    window[starts[lengths > 1] + 1] &= np.uint32(0xFFFF)
    buckets = [
        ((window & np.uint32(256**order - 1)) + np.uint32(order << 28)) * _MULTIPLIER
        >> np.uint32(32 - table_bits)
        for order in ORDERS
    ]
    return buckets, offsets


@dataclass(frozen=True, eq=False)
class Ngrams(Term):
    code = 3
    column: int
    table_bits: int
    weights: NDArray[np.int8]

    def score(self, rows: pa.Table) -> Ints:
        buckets, offsets = hashed_ngrams(rows.column(self.column), self.table_bits)
        per_byte = np.zeros(offsets[-1], np.int16)
        for bucket in buckets:
            per_byte += self.weights.take(bucket)
        total: Ints = np.add.reduceat(per_byte, offsets[:-1], dtype=np.int64)
        return total

    def describe(self) -> str:
        return f"n-grams ({len(self.weights)} weights)"

    def to_bytes(self) -> bytes:
        return struct.pack("<BB", self.column, self.table_bits) + self.weights.tobytes()

    @classmethod
    def read(cls, reader: Reader, fields: Sequence[Field]) -> Ngrams:
        column, table_bits = reader.unpack("BB")
        require_column(fields, column, is_bytes=True)
        require(1 <= table_bits <= 24, "an n-gram table's size")
        return cls(column, table_bits, reader.array("i1", 1 << table_bits))
