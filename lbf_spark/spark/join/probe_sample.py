"""Estimate the probe side from the starts of its partitions, without scanning it."""

from __future__ import annotations

import pickle
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lbf_spark.filter.arrays import ints_of
from lbf_spark.filter.keys.convert import wire_type
from lbf_spark.filter.keys.encoding import Field
from lbf_spark.filter.learning.samples import distinct, without
from lbf_spark.spark import session
from lbf_spark.spark.building.sampling import KeySample, Traffic, key_hash
from lbf_spark.spark.join.costs import MOST_MATCH

_HEAD_ROWS = 512
_HEADS = 16
_SPREAD_HEADS = 8


@dataclass(frozen=True)
class Heads:
    traffic: Traffic
    lengths: tuple[int, ...]
    partitions: int
    probe_rows: float | None

    def _is_sorted(self, position: int) -> bool:
        """If so, a partition's start says little of the rest."""
        values = self.traffic.rows.column(position).to_numpy()
        rising, falling = values[1:] > values[:-1], values[1:] < values[:-1]
        return min(int(rising.sum()), int(falling.sum())) <= 0.1 * len(values)

    def likely_values(self, position: int) -> NDArray[Any] | None:
        """Values that stand for a whole column. A sorted one is taken to go on as it starts."""
        column = self.traffic.rows.column(position)
        values: NDArray[Any] = column.to_numpy()
        if not self._is_sorted(position):
            return values
        if column.type != pa.int64() or not self.probe_rows:
            return None
        ends, partition_rows = [], self.probe_rows / self.partitions
        for head in np.split(values.astype(np.float64), np.cumsum(self.lengths)[:-1]):
            ends += [head[0], head[0] + (head[-1] - head[0]) * partition_rows / len(head)]
        return np.linspace(min(ends), max(ends), 1000)

    def match_share(self, keys: KeySample, is_filtered: bool) -> float:
        rows = self.traffic.rows
        sampled = 1 - len(without(rows, keys.members, rows.num_columns)) / len(rows)
        if not self.probe_rows or not self._is_sorted(0):
            return sampled
        # Equal keys are neighbours, so the sample does show how many rows a key has.
        most = keys.key_count * len(rows) / len(distinct(rows)) / self.probe_rows
        if is_filtered and most > 0.1 and sampled >= MOST_MATCH:
            return sampled  # The row count is from before the filter, so the bound may be low.
        if most < MOST_MATCH:
            return most
        if len(self.lengths) >= _SPREAD_HEADS:
            return sampled
        if (reach := self.likely_values(0)) is not None:
            built = ints_of(keys.rows.column(0))
            most *= float(np.mean((built >= reach[0]) & (built <= reach[-1])))
        return min(1.0, most)


def partition_heads(frame: DataFrame, fields: Sequence[Field], rows: float | None) -> Heads | None:
    """The first rows of a few evenly spread partitions, of about `rows` in all."""
    spark = frame.sparkSession
    hashed = frame.select("*", key_hash(fields).alias("hash"))
    if session.is_connect(spark):  # It can't address partitions.
        table = session.to_arrow(hashed.limit(_HEAD_ROWS * 4))
        return Heads(Traffic.of(table, fields), (len(table),), 1, rows) if table else None

    # A limit is a global limit over a per-partition one. Only the second is wanted.
    per_partition = session.frame_of(spark, session.analyzed(hashed.limit(_HEAD_ROWS)).child())
    # Pickled rows say what they are. Spark's bare Arrow batches would need their schema guessed.
    rdd = per_partition.select("*", F.spark_partition_id())._jdf.javaToPython()
    partitions = rdd.getNumPartitions()
    chosen = np.unique(np.linspace(0, partitions - 1, min(partitions, _HEADS)).astype(int)).tolist()
    pickles = session.collect_partitions(spark, rdd, chosen)
    sampled = [row for each in pickles for row in pickle.loads(each)]
    if not sampled:
        return None
    *values, hashes, origins = zip(*sampled, strict=True)
    arrays = [pa.array(column, wire_type(f)) for column, f in zip(values, fields, strict=True)]
    table = pa.table([*arrays, pa.array(hashes)], names=hashed.columns)
    lengths = tuple(len(list(run)) for _, run in groupby(origins))
    return Heads(Traffic.of(table, fields), lengths, partitions, rows)
