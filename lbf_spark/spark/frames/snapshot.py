"""Bind a filter with features to the probe rows that it was built from.

A key is filed only where its rows' features route it, so a changed row could be lost.
"""

from __future__ import annotations

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lbf_spark.errors import CannotFilter
from lbf_spark.spark.frames import new_files
from lbf_spark.spark.frames.stability import Level, assess
from lbf_spark.spark.session import explain


def _cause_of_change(probe: DataFrame) -> str:
    stability = assess(probe)
    if stability.level == Level.FILES and "InMemoryRelation" in explain(probe, "simple"):
        return "cached files, which a write refreshes"
    return stability.cause if stability.level > Level.FILES else ""


def require_fixed(probe: DataFrame) -> None:
    if cause := _cause_of_change(probe):
        raise CannotFilter(
            f"With features the probe must not change, and it depends on {cause}: "
            "read it from files, or use probe.localCheckpoint()."
        )


def watched(probe: DataFrame) -> DataFrame:
    """Where Spark allows it, the probe fails if it is handed files written after this call."""
    guarded = None if _cause_of_change(probe) else new_files.guarded(probe)
    return probe if guarded is None else guarded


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
