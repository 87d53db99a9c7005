"""A few numbers that stand for a query's rows, so that results compare without collecting."""

from __future__ import annotations

import math
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import DoubleType, FloatType, StructField

# Floats are summed in the order that rows arrive, so a result's last digits vary from run to run.
_TOLERANCE = {"double": 1e-9, "float": 1e-5}
_NOT_HASHED = ("map<", "variant")


@dataclass(frozen=True)
class Digest:
    """Of the rows in any order. Each of `floats` is a weighted sum, and how far it may be off."""

    rows: int
    hashed: object
    floats: list[tuple[float, float]]

    @classmethod
    def of(cls, result: DataFrame) -> Digest:
        frame = result.toDF(*(f"c{at}" for at in range(len(result.columns))))
        inexact = [f for f in frame.schema if isinstance(f.dataType, DoubleType | FloatType)]
        exact = (_special(f) if f in inexact else _hashable(f) for f in frame.schema)
        nulls = (F.col(name).isNull() for name in frame.columns)  # A hash passes over them.
        frame = frame.withColumn("hash", F.xxhash64(F.lit(0), *exact, *nulls))
        # The weight ties each float to the rest of its row.
        weight = 1 + F.pmod("hash", F.lit(1 << 20)) / (1 << 20)
        finite = [F.when(_special(f).isNull(), F.col(f.name) * weight) for f in inexact]
        sums = (F.sum(term) for each in finite for term in (each, F.abs(each)))
        rows, hashed, *totals = frame.agg(
            F.count("*"), F.sum(F.col("hash").cast("decimal(38,0)")), *sums
        ).collect()[0]
        floats = [
            (total or 0, (size or 0) * _TOLERANCE[field.dataType.typeName()])
            for field, total, size in zip(inexact, totals[::2], totals[1::2], strict=True)
        ]
        return cls(rows, hashed, floats)

    def matches(self, other: Digest) -> bool:
        return (self.rows, self.hashed) == (other.rows, other.hashed) and all(
            math.isinf(slack) or abs(ours - theirs) <= slack
            for (ours, slack), (theirs, _) in zip(self.floats, other.floats, strict=True)
        )


def _special(field: StructField) -> Column:
    """A NaN or an infinity, and else NULL."""
    value = F.col(field.name)
    return F.when(F.isnan(value) | (F.abs(value) == math.inf), value)


def _hashable(field: StructField) -> Column:
    is_hashed = not any(kind in field.dataType.simpleString() for kind in _NOT_HASHED)
    return F.col(field.name) if is_hashed else F.to_json(F.struct(field.name))
