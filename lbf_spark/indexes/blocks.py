"""Where in its file a key lies. A large file is cut into blocks, each of about a Parquet page.

Iceberg reads whole row groups or stripes, so the plugin cuts its files and marks each block.

An entry's *spot* is its file's position in a list, and below that `BITS` bits for its block. Blocks
count from 1, since 0 stands for the whole file.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lbf_spark.filter.arrays import Ints

BITS = 8
MOST = (1 << BITS) - 1
FEWEST_ROWS_OF_A_FILE = 500_000  # A smaller one is read in about the time that opening it takes.
FEWEST_ROWS_OF_A_BLOCK = 20_000  # Parquet's own limit on a page
_MOST_FOR_A_KEY = 4


@dataclass(frozen=True)
class Cut:
    """How one file is cut: by its rows' numbers, or else into the blocks that have these marks."""

    rows: int
    block_rows: int = 0  # 0 for a file that is not cut. Of marked blocks, it is their mean.
    marks: Sequence[int] = ()

    @classmethod
    def of(cls, rows: int, marks: Sequence[int]) -> Cut:
        if len(marks) > 1:
            return cls(rows, math.ceil(rows / len(marks)), marks)
        if marks or rows < FEWEST_ROWS_OF_A_FILE:
            return cls(rows)
        return cls(rows, max(FEWEST_ROWS_OF_A_BLOCK, math.ceil(rows / MOST)))

    @property
    def bits(self) -> int:
        if not self.block_rows:
            return 0
        return (len(self.marks) or math.ceil(self.rows / self.block_rows)).bit_length()

    def blocks_of(self, places: Ints) -> Ints:
        """Takes each row's number, or its block's mark. One that is not known gets block 0."""
        if not self.block_rows:
            return np.zeros_like(places)
        if not self.marks:
            return np.where((places >= 0) & (places < self.rows), places // self.block_rows + 1, 0)
        known = {mark: block for block, mark in enumerate(self.marks, 1)}
        marks, of_each_row = np.unique(places, return_inverse=True)
        return np.array([known.get(mark, 0) for mark in marks.tolist()], np.int64)[of_each_row]


def packed(spots: Ints, bits: int) -> Ints:
    """With only as many bits for the block as a list needs."""
    return (spots >> BITS) << bits | spots & MOST


def unpacked(cells: Ints, bits: int) -> Ints:
    return (cells >> bits) << BITS | cells & ((1 << bits) - 1)


def without_scattered(digests: Ints, spots: Ints) -> tuple[Ints, Ints]:
    """A key that lies in many blocks of a file gets one entry, for all of it. They are in order."""
    files = spots >> BITS
    is_first = np.ones(len(spots), np.bool_)
    is_first[1:] = (digests[1:] != digests[:-1]) | (files[1:] != files[:-1])
    group = np.cumsum(is_first) - 1
    is_whole = ((np.bincount(group) > _MOST_FOR_A_KEY) | (spots[is_first] & MOST == 0))[group]
    is_kept = is_first | ~is_whole
    return digests[is_kept], np.where(is_whole, files << BITS, spots)[is_kept]
