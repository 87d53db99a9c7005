"""Ask the plugin what it does with a DataFrame."""

from __future__ import annotations

import json

from pyspark.sql import DataFrame

from lbf_spark.display.explanation import Explanation
from lbf_spark.spark import session
from lbf_spark.spark.plugin import loading


def explain(frame: DataFrame) -> Explanation:
    session.require_frame(frame, "df")
    if frame.isStreaming:
        return Explanation([], [], "Each micro-batch is planned by itself: see Spark's SQL tab.")
    spark = frame.sparkSession
    plugin = loading.load(spark)
    if plugin is None:
        report = frame.hint("lbf_explain").collect()[0][0]
    else:
        report = plugin.explain(spark._jsparkSession, session.analyzed(frame))
    return Explanation.of(json.loads(report))
