"""Bind a filter with features to the probe rows that it was built from.

A key is filed only where its rows' features route it, so a changed row could be lost.
"""

from __future__ import annotations

from decimal import Decimal

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lbf_spark.errors import CannotFilter
from lbf_spark.spark.frames.stability import Level, assess


def require_repeatable(probe: DataFrame) -> None:
    stability = assess(probe)
    if stability.level > Level.PER_QUERY or probe.isStreaming:
        raise CannotFilter(
            f"With features the probe must not change, and it depends on {stability.cause}: "
            "read it from files, or use probe.localCheckpoint()."
        )


def _summary(wire_rows: DataFrame) -> DataFrame:
    row_hash = F.xxhash64(*wire_rows.columns).cast("decimal(38,0)")
    total = F.pmod(F.coalesce(F.sum(row_hash), F.lit(0)), F.expr(f"{2**64}BD"))
    return wire_rows.agg(F.count(F.lit(1)).alias("rows"), total.alias("total"))


def fingerprint(wire_rows: DataFrame) -> str:
    """The same for the same keys and features, in any order and any files."""
    rows, total = _summary(wire_rows).collect()[0]
    return f"{rows}:{int(total):016x}"


def if_same(wire_rows: DataFrame, expected: str | None) -> DataFrame:
    """One row if the fingerprint still holds when a query reads this, and else none."""
    rows, total = str(expected).split(":")
    # As data, since a literal would put a hash of the keys in the plan.
    wanted = wire_rows.sparkSession.createDataFrame(
        [(int(rows), Decimal(int(total, 16)))], "rows long, total decimal(38,0)"
    )
    return _summary(wire_rows).join(F.broadcast(wanted), ["rows", "total"], "left_semi")


def require_same(probe: DataFrame, wire_rows: DataFrame, expected: str | None) -> None:
    require_repeatable(probe)
    if fingerprint(wire_rows) != expected:
        raise CannotFilter(
            "This filter's features were learnt from another snapshot of the probe, and a changed "
            "row could be lost: apply it to the same rows, or build it again. Part of the rows "
            "will do only for an unchanged, uncached Parquet or ORC table that it learnt whole."
        )
