"""Bind a filter with features to the probe rows that it was built from.

A key is filed only where its rows' features route it, so a changed row could be lost.
"""

from __future__ import annotations

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lbf_spark.errors import CannotFilter
from lbf_spark.spark.session import explain
from lbf_spark.spark.stability import Level, assess


def require_fixed(probe: DataFrame) -> None:
    stability = assess(probe)
    cause = stability.cause if stability.level > Level.FILES else ""
    if stability.level == Level.FILES and "InMemoryRelation" in explain(probe, "simple"):
        cause = "cached files, which a write refreshes"
    if cause:
        raise CannotFilter(
            f"With features the probe must not change, and it depends on {cause}: "
            "read it from files, or use probe.localCheckpoint()."
        )


def fingerprint(wire_rows: DataFrame) -> str:
    """The same for the same keys and features, in any order and any files."""
    row_hash = F.xxhash64(*wire_rows.columns).cast("decimal(38,0)")
    count, total = wire_rows.agg(F.count(F.lit(1)), F.sum(row_hash)).collect()[0]
    return f"{count}:{int(total or 0) % 2**64:016x}"


def require_same(probe: DataFrame, wire_rows: DataFrame, expected: str | None) -> None:
    require_fixed(probe)
    if fingerprint(wire_rows) != expected:
        raise CannotFilter(
            "This filter's features were learnt from another snapshot of the probe, and a changed "
            "row could be lost: apply it to the same rows, or build it again."
        )
