"""The samples that an index's model learns from. Their size doesn't grow with a table's rows."""

from __future__ import annotations

from typing import Any

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from lbf_spark.filter.arrays import Ints, ints_of
from lbf_spark.filter.keys.encoding import Field
from lbf_spark.indexes import model
from lbf_spark.indexes.job.table import key_of
from lbf_spark.indexes.model import Marks
from lbf_spark.spark import session
from lbf_spark.spark.frames import columns

_KEYS_PER_FILE = 500
_FEWEST_KEYS, _MOST_KEYS = 20_000, 500_000
_RECENT_KEYS = 30_000  # Enough to tell a late share of one in 10,000 from none
_MOST_NEWEST_FILES = 16


def row_counts(rows: DataFrame, marks: list[int]) -> list[int]:
    """For each file. No column is read."""
    counts = dict(map(tuple, rows.groupBy("file").count().collect()))
    return [counts.get(mark, 0) for mark in marks]


def of_files(
    rows: DataFrame, first: Field, marks: list[int], counts: list[int]
) -> tuple[tuple[Ints, Marks], list[Marks]]:
    """An even sample, with each key's file; and a denser one of each of the last few files."""
    newest = range(len(marks))[-min(_MOST_NEWEST_FILES, len(marks) // 4 or 1) :]
    wanted = min(max(_KEYS_PER_FILE * len(marks), _FEWEST_KEYS), _MOST_KEYS)
    even = wanted / max(1, sum(counts))
    dense = max(even, _RECENT_KEYS / max(1, sum(counts[at] for at in newest)))
    is_newest = F.col("file").isin([marks[at] for at in newest])
    drawn = rows.select(_start(F.col("c0"), first).alias("c0"), "file", F.rand(0).alias("draw"))
    table = session.to_arrow(
        drawn.where((F.col("draw") < even) | (is_newest & (F.col("draw") < dense))).dropna()
    )
    keys = model.marks(columns.rows_of(table, [first]).column(0))
    if table is None:
        return (np.zeros(0, np.int64), keys), []
    numbers = {mark: at for at, mark in enumerate(marks)}
    files = np.array([numbers.get(mark, -1) for mark in ints_of(table["file"]).tolist()])
    is_even = (table["draw"].to_numpy() < even) & (files >= 0)
    return (files[is_even], keys[is_even]), [keys[files == at] for at in newest]


def of_probe(probe: Any, first: Field) -> Marks:
    session.require_frame(probe, "probe")
    wire = columns.key_wire(key_of(probe, first.name, "The probe"), first)
    keys = columns.wire_frame(probe, [_start(wire, first)], 1).orderBy(F.rand(0))
    return model.marks(columns.collect(keys.limit(_RECENT_KEYS), [first]).column(0))


def _start(wire: Column, field: Field) -> Column:
    is_long = field.is_text or field.type == "binary"
    return F.substring(wire, 1, model.LONGEST_CUT) if is_long else wire
