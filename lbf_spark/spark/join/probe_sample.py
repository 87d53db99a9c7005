"""Estimate the share of the probe side that matches from its first rows, without scanning it."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame

from lbf_spark.filter.arrays import ints_of
from lbf_spark.filter.keys.encoding import Field
from lbf_spark.filter.learning.samples import distinct, without
from lbf_spark.spark.building.sampling import KeySample, Traffic
from lbf_spark.spark.frames import columns
from lbf_spark.spark.frames.statistics import SideStats
from lbf_spark.spark.join.costs import MOST_MATCH

_HEAD_ROWS = 4096


def head(frame: DataFrame, fields: Sequence[Field]) -> Traffic | None:
    first = frame.limit(_HEAD_ROWS)
    rows = columns.collect(first, fields)
    return Traffic(rows, first) if len(rows) else None


def match_share(rows: pa.Table, keys: KeySample, probe: SideStats) -> float:
    sampled = 1 - len(without(rows, keys.members, rows.num_columns)) / len(rows)
    values = rows.column(0).to_numpy()
    turns = min(np.sum(values[1:] > values[:-1]), np.sum(values[1:] < values[:-1]))
    if not probe.rows or turns > 0.1 * len(values):
        return sampled
    # The start of a sorted probe says little of the rest, but it does show a key's rows.
    most = keys.key_count * len(rows) / len(distinct(rows)) / probe.rows
    if probe.is_filtered and most > 0.1 and sampled >= MOST_MATCH:
        return sampled  # The row count is from before the filter, so the bound may be low.
    if most >= MOST_MATCH and rows.column(0).type == pa.int64():
        first, last, built = float(values[0]), float(values[-1]), ints_of(keys.rows.column(0))
        low, high = sorted([first, first + (last - first) * probe.rows / len(rows)])
        most *= float(np.mean((built >= low) & (built <= high)))  # If it goes on as it starts
    return min(1.0, most)
