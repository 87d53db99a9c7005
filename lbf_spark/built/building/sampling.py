"""Bring bounded amounts of a wire frame to the driver."""

from __future__ import annotations

import random
from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from lbf_spark.filter.keys.encoding import Field, check_length
from lbf_spark.filter.learning.samples import SAMPLE_ROWS
from lbf_spark.spark import session
from lbf_spark.spark.frames import columns

DRIVER_ROWS = 1_000_000  # Up to here, collecting beats starting Python workers and a shuffle.
DRIVER_BYTES = 64 << 20


def collect_as(frame: DataFrame, names: Sequence[str], fields: Sequence[Field]) -> pa.Table:
    """All the distinct keys in these columns. Text, as from a CSV file, is parsed."""
    wires = []
    for name, field in zip(names, fields, strict=True):
        key = columns.find(frame, name, "The keys")
        if key.type == "string" and not field.is_text:
            key = columns.Typed(name, key.column.cast(field.type), field.type)
        wires.append(columns.key_wire(key, field))
    return columns.collect(columns.wire_frame(frame, wires, len(wires)).distinct(), fields)


def key_hash(keys: Sequence[Field], *salt: Column) -> Column:
    """Only ever picks rows for a sample, so it need not be keyed."""
    wires = [F.col(f"c{i}") for i in range(len(keys))]
    alike = (
        w.cast("double") if key.type == "double" else w for w, key in zip(wires, keys, strict=True)
    )
    return F.xxhash64(*salt, *alike)


@dataclass(frozen=True)
class Size:
    rows: int
    row_bytes: float

    @classmethod
    def of(cls, frame: DataFrame, fields: Sequence[Field], key_count: int) -> Size:
        lengths = {
            i: F.length(f"c{i}") for i, f in enumerate(fields) if f.is_text or f.type == "binary"
        }
        total = sum(lengths.values(), F.lit(0))
        key_length = sum((length for i, length in lengths.items() if i < key_count), F.lit(0))
        measures = [F.count(F.lit(1)), F.avg(total), F.max(key_length)]
        rows, *rest = frame.agg(*measures[: 3 if lengths else 1]).collect()[0]
        average, longest = (value or 0 for value in rest or (0, 0))
        check_length(longest)
        return cls(rows, 8 * len(fields) + average)

    @property
    def fits_driver(self) -> bool:
        return self.rows <= DRIVER_ROWS and self.rows * self.row_bytes <= DRIVER_BYTES

    def sample_fraction(self, rows: int) -> float:
        return min(1.0, min(rows, DRIVER_BYTES / self.row_bytes) / max(self.rows, 1))


@dataclass(frozen=True)
class Traffic:
    """Probe rows. A join looks for their keys among the build side's, so none is in a plan."""

    rows: pa.Table
    frame: DataFrame


def uniform_traffic(frame: DataFrame, fields: Sequence[Field]) -> Traffic:
    """A fair sample, as honest rates need. It reads these columns of the whole probe."""
    size = Size.of(frame, fields, 0)
    sample = frame.sample(fraction=size.sample_fraction(SAMPLE_ROWS), seed=0)
    sample = session.of(frame.sparkSession).checkpointed(sample, eager=False)
    return Traffic(columns.collect(sample, fields), sample)


@dataclass(frozen=True)
class KeySample:
    rows: pa.Table  # Uniform over the distinct keys
    key_count: int  # Estimated, unless `rows` is all of them
    members: pa.Table  # Every key that the traffic sample holds, and maybe more
    is_whole: bool

    @classmethod
    def whole(cls, rows: pa.Table) -> KeySample:
        return cls(rows, len(rows), rows, True)


def sample_keys(
    frame: DataFrame,
    fields: Sequence[Field],
    key_count: int,
    size: Size,
    traffic: Traffic | None,
    rows: int,
) -> KeySample:
    """About `rows` distinct keys, picked by hash so that a key's repeats don't count."""
    fraction = size.sample_fraction(rows)
    draw = F.pmod(key_hash(fields[:key_count], F.lit(random.getrandbits(31))), F.lit(1 << 40))
    marked = _mark_members(frame, fields[:key_count], traffic)
    while True:
        picked = marked.withColumn("picked", draw < int(fraction * (1 << 40)))
        table = session.to_arrow(picked.where(F.col("picked") | F.col("member")).distinct())
        sample = columns.rows_of(table and table.filter(table.column("picked")), fields)
        if len(sample) >= size.sample_fraction(rows) * size.rows / 8 or fraction == 1:
            return KeySample(
                sample, round(len(sample) / fraction), columns.rows_of(table, fields), fraction == 1
            )
        # Keys repeat a lot, so there are fewer than the rows suggested.
        wanted = size.sample_fraction(rows) * size.rows
        fraction = min(1.0, fraction * wanted / (len(sample) + 10))


def _mark_members(frame: DataFrame, keys: Sequence[Field], traffic: Traffic | None) -> DataFrame:
    if traffic is None:
        return frame.withColumn("member", F.lit(False))
    wanted = traffic.frame.select(key_hash(keys).alias("hash"), F.lit(True).alias("member"))
    hashed = frame.withColumn("hash", key_hash(keys))
    return hashed.join(F.broadcast(wanted.distinct()), "hash", "left").drop("hash")
