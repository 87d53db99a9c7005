"""Where in its file a key lies. A large file is cut into blocks, each of about a Parquet page.

An entry's *spot* is its file's position in a list, and below that `BITS` bits for its block. Blocks
count from 1, since 0 stands for the whole file.
"""

from __future__ import annotations

import math

import numpy as np

from lbf_spark.filter.arrays import Ints

BITS = 8
MOST = (1 << BITS) - 1
FEWEST_ROWS_OF_A_FILE = 500_000  # A smaller one is read in about the time that opening it takes.
FEWEST_ROWS_OF_A_BLOCK = 20_000  # Parquet's own limit on a page
_MOST_FOR_A_KEY = 4


def rows_in_each(file_rows: int) -> int:
    """0 for a file that is not cut."""
    if file_rows < FEWEST_ROWS_OF_A_FILE:
        return 0
    return max(FEWEST_ROWS_OF_A_BLOCK, math.ceil(file_rows / MOST))


def bits_for(file_rows: int) -> int:
    each = rows_in_each(file_rows)
    return math.ceil(file_rows / each).bit_length() if each else 0


def of_rows(row_numbers: Ints, file_rows: int, each: int) -> Ints:
    if not each:
        return np.zeros_like(row_numbers)
    return np.where((row_numbers >= 0) & (row_numbers < file_rows), row_numbers // each + 1, 0)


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
