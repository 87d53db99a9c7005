"""Recognise a probe's Parquet or ORC table by its files, without reading them.

A filter with features was built from every row of its probe table. While the files are the same,
it is right for any of those rows, so a query may select from the table as it likes.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from typing import Any

from pyspark.sql import Column, DataFrame

from lbf_spark.errors import CannotFilter
from lbf_spark.plugin import loading
from lbf_spark.plugin.scans import Scan, wait_until_changes_show
from lbf_spark.spark.frames.columns import Typed
from lbf_spark.spark.runtimes import classic


def identify(frame: DataFrame, used: Sequence[Typed], is_built_from: bool) -> str | None:
    """None unless these are stored columns of a table in which any change would show."""
    spark = frame.sparkSession
    if frame.isStreaming or not loading.is_callable(spark):
        return None
    selected = frame.select([each.column for each in used])
    stored = _in_jvm(selected).storedColumns(is_built_from)
    scan = None if stored is None else Scan.of(spark, stored)
    if scan is None or scan.refusals or not all(file.version for file in scan.files):
        return None
    if is_built_from:
        wait_until_changes_show(scan.files)
        if scan.unreliable(scan.files):
            return None
    facts = [scan.readings, sorted(str(file.version) for file in scan.files)]
    return hashlib.sha256(json.dumps(facts).encode()).hexdigest()[:32]


def never_cached(frame: DataFrame) -> DataFrame:
    return classic.Classic(frame.sparkSession).frame_of(_in_jvm(frame).neverCached())


def have_changed(frame: DataFrame, any_column: Column) -> Column:
    """True in a query for which the frame's files are not as they are now."""
    spark = frame.sparkSession
    if obstacle := loading.obstacle(spark):
        raise CannotFilter(
            f"With features the probe must not change, and only the plugin can watch its files: "
            f"use probe.localCheckpoint(). {obstacle}"
        )
    arguments = classic.scala_sequence(spark, [any_column._jc])
    return Column(_in_jvm(frame).haveChanged().apply(arguments))


def _in_jvm(frame: DataFrame) -> Any:
    spark = frame.sparkSession
    return loading.load(spark).probeFiles(spark._jsparkSession, classic.analyzed(frame))
