"""Samples of keys and negatives, and their split for training."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lbf_spark.filter.arrays import Floats, Ints, binary_column, bytes_of, ints_of
from lbf_spark.filter.keys.encoding import Field, encode, ordered_bits

SAMPLE_ROWS = 300_000
_HELD_OUT = 0.4


@dataclass(frozen=True)
class Samples:
    keys: pa.Table  # Distinct canonical rows: all of them, or a uniform sample.
    key_count: int
    negatives: pa.Table | None  # Rows as they occur, repeats included, with no member among them.


def pick(rows: pa.Table, most: int, seed: int = 0) -> pa.Table:
    if len(rows) <= most:
        return rows
    return rows.take(np.sort(np.random.default_rng(seed).choice(len(rows), most, replace=False)))


def distinct(rows: pa.Table) -> pa.Table:
    return rows.group_by(rows.column_names, use_threads=False).aggregate([])


def without(rows: pa.Table, members: pa.Table, key_count: int) -> pa.Table:
    """The rows whose key is not among `members`."""
    mine, theirs = encode(rows, key_count), encode(members, key_count)
    if len(theirs) > len(mine):  # Hash the smaller side.
        theirs = theirs.filter(pc.is_in(theirs, value_set=mine))
    return rows.filter(pc.invert(pc.is_in(mine, value_set=theirs)))


def split_negatives(negatives: pa.Table) -> tuple[pa.Table, pa.Table, Floats]:
    """Rows to train on; rows to judge on, and the share of the traffic that each stands for.

    A value's repeats stay on one side, so the judge sees fresh rows. A hot value is judged in any
    case: it alone can decide the rate.
    """
    identity = ints_of(
        pc.dictionary_encode(encode(negatives, negatives.num_columns)).indices.cast(pa.int64())
    )
    repeats = np.bincount(identity)
    held_out = (np.random.default_rng(0).random(len(repeats)) < _HELD_OUT)[identity]
    hot = (repeats >= max(8, len(negatives) // 2000))[identity]
    cold_held_out = held_out & ~hot
    stands_for = int((~hot).sum()) / max(int(cold_held_out.sum()), 1)
    weight = hot + cold_held_out * stands_for
    judged = weight > 0
    return negatives.filter(~held_out), negatives.filter(judged), weight[judged] / weight.sum()


def made_up_negatives(keys: pa.Table, fields: Sequence[Field], count: int) -> pa.Table:
    """Random rows of the keys' ranges, lengths and alphabet."""
    random = np.random.default_rng(0)
    columns = []
    for field, column in zip(fields, keys.columns, strict=True):
        if field.is_bytes:
            data, offsets = bytes_of(column)
            ends = np.cumsum(np.append(0, random.choice(np.diff(offsets), count)))
            alphabet = np.unique(np.append(data, np.uint8(ord("0"))))
            columns.append(binary_column(random.choice(alphabet, ends[-1]), ends))
        elif field.type == "double":
            columns.append(pa.array(ordered_bits(random.standard_cauchy(count))))
        else:
            columns.append(pa.array(_around(ints_of(column), count, random)))
    return pa.table(columns, names=keys.column_names)


def _around(values: Ints, count: int, random: np.random.Generator) -> Ints:
    low, high = int(values.min()), int(values.max())
    margin = (high - low) // 2 + 1000
    return random.integers(max(low - margin, -(2**63)), min(high + margin, 2**63 - 1), count)
