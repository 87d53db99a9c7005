"""What a build read, as the plugin records it in a filter and checks it in a query."""

from __future__ import annotations

import json
from typing import Any

from py4j.protocol import Py4JJavaError
from pyspark.sql import DataFrame, SparkSession

from lbf_spark.errors import LbfError, log
from lbf_spark.spark import session
from lbf_spark.spark.frames import columns
from lbf_spark.spark.plugin import loading
from lbf_spark.spark.shipping import storage

_RECORDED = ("LogicalRelation", "DataSourceV2Relation")


def describe(frame: DataFrame, on: Any) -> dict[str, Any] | None:
    """None unless the frame is Parquet, ORC or Iceberg under plain predicates."""
    spark = frame.sparkSession
    if session.is_connect(spark) or frame.isStreaming:
        return None
    leaves = session.each(session.analyzed(frame).collectLeaves())
    if len(leaves) != 1 or leaves[0].nodeName() not in _RECORDED or loading.obstacle(spark):
        return None
    names = columns.names_of(list(on) if isinstance(on, dict) else on, "on")
    keys = frame.select([columns.find(frame, name, "The build side").column for name in names])
    try:
        text = loading.load(spark).describe(spark._jsparkSession, session.analyzed(keys))
    except Py4JJavaError as error:  # The filter is as good without it, except as an index.
        log.warning("The build's source can't be recorded: %s.", session.gist(error))
        return None
    return json.loads(text) if text else None


def state(spark: SparkSession, source: dict[str, Any] | None) -> str:
    """Whether the source has changed at all since it was recorded."""
    if source is None:
        return "no source recorded"
    loading.load(spark)
    kind, *names = source["origin"]
    try:
        if kind == "table":
            spark.catalog.refreshTable(names[0])
            frame = spark.table(names[0])
        else:
            frame = spark.read.format(kind).load([storage.no_glob(name) for name in names])
        now = describe(frame, frame.columns[0])
    except LbfError:
        raise
    except Exception as error:
        return f"source unreadable ({session.gist(error)})"
    recorded = [name for name in ("version", "revisions") if name in source]  # Once only the first
    return "fresh" if now and all(now[name] == source[name] for name in recorded) else "stale"
