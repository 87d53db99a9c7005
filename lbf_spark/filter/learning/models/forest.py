"""Decision trees over numeric columns, as integer arrays."""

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

LEAF = 255


@dataclass(frozen=True, eq=False)
class Forest(Term):
    """Nodes in preorder. A row goes to the next node if x <= value, else `skip` nodes on."""

    code = 2
    roots: Ints
    column: Ints  # LEAF for a leaf
    skip: Ints
    value: Ints  # A branch's cut or a leaf's score

    def score(self, rows: pa.Table) -> Ints:
        count = len(rows)
        inputs = np.zeros((rows.num_columns, count), np.int64)
        for position, column in enumerate(rows.columns):
            if column.type == pa.int64():
                inputs[position] = ints_of(column)
        total = np.zeros(count, np.int64)
        for root in self.roots:
            row, node = np.arange(count), np.full(count, root)
            while len(row):
                column, value = self.column.take(node), self.value.take(node)
                at_leaf = column == LEAF
                if at_leaf.any():
                    total[row[at_leaf]] += value[at_leaf]
                    on = np.flatnonzero(~at_leaf)
                    row, node, column, value = row[on], node[on], column[on], value[on]
                above = inputs.take(column * count + row) > value
                node += 1 + above * (self.skip.take(node) - 1)
        return total

    def describe(self) -> str:
        trees = "tree" if len(self.roots) == 1 else f"{len(self.roots)} trees"
        return f"{trees} ({np.count_nonzero(self.column == LEAF)} leaves)"

    def to_bytes(self) -> bytes:
        arrays = [
            self.roots.astype("<u4"),
            self.column.astype("u1"),
            self.skip.astype("<u4"),
            self.value,
        ]
        header = struct.pack("<II", len(self.roots), len(self.column))
        return header + b"".join(array.tobytes() for array in arrays)

    @classmethod
    def read(cls, reader: Reader, fields: Sequence[Field]) -> Forest:
        trees, nodes = reader.unpack("II")
        roots = reader.array("<u4", trees).astype(np.int64)
        column, skip, value = (
            reader.array(dtype, nodes).astype(np.int64) for dtype in ("u1", "<u4", "<i8")
        )
        branches = np.flatnonzero(column != LEAF)
        forward = (skip[branches] > 1) & (branches + skip[branches] < nodes)
        require(forward.all() and (roots < nodes).all(), "a tree's links")
        for used in np.unique(column[branches]):
            require_column(fields, int(used), is_bytes=False)
        return cls(roots, column, skip, value)
