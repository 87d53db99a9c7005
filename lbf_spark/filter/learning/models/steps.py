"""A tree over one numeric column, flattened into sorted cuts."""

from __future__ import annotations

import struct
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from lbf_spark.filter.arrays import Ints, ints_of
from lbf_spark.filter.keys.encoding import Field
from lbf_spark.filter.learning.models.base import Term, require_column
from lbf_spark.filter.reader import Reader, require


@dataclass(frozen=True, eq=False)
class Steps(Term):
    """Scores x as values[number of cuts below x]."""

    code = 1
    column: int
    cuts: Ints
    values: Ints

    def score(self, rows: pa.Table) -> Ints:
        return self.values.take(np.searchsorted(self.cuts, ints_of(rows.column(self.column))))

    def describe(self) -> str:
        return f"tree ({len(self.values)} ranges)"

    def to_bytes(self) -> bytes:
        gaps = np.diff(self.cuts, prepend=0)  # Smaller than the cuts, so they compress better.
        header = struct.pack("<BI", self.column, len(self.cuts))
        return header + gaps.tobytes() + self.values.astype("<i2").tobytes()

    @classmethod
    def read(cls, reader: Reader, fields: Sequence[Field]) -> Steps:
        column, count = reader.unpack("BI")
        require_column(fields, column, is_bytes=False)
        cuts = np.cumsum(reader.array("<i8", count))
        require((cuts[1:] > cuts[:-1]).all(), "a model's cuts are out of order")
        return cls(column, cuts, reader.array("<i2", count + 1).astype(np.int64))
