"""Ask the plugin what it does with a query, or did with a statement or a stream."""

from __future__ import annotations

import json
from collections.abc import Callable
from typing import Any, cast

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.streaming.query import StreamingQuery

from lbf_spark.errors import LbfError
from lbf_spark.plugin import loading
from lbf_spark.results.explanation import Explanation
from lbf_spark.spark import session
from lbf_spark.spark.runtimes import classic, connect

_OWN_EXPLANATION = "_lbf_explanation"


class NotAQuery(LbfError):
    """A statement that is not run, and can't be explained without running it."""


def explained_by(frame: DataFrame, explanation: Callable[[], Explanation]) -> DataFrame:
    """For a join that the plugin had no part in."""
    vars(frame)[_OWN_EXPLANATION] = explanation
    return frame


def explain(subject: DataFrame | StreamingQuery) -> Explanation:
    frame: Any = subject
    if type(frame).__module__.startswith("pyspark.pandas"):
        frame = frame.to_spark()
    if own := getattr(frame, "__dict__", {}).get(_OWN_EXPLANATION):
        return cast(Explanation, own())
    if hasattr(type(subject), "runId"):  # Connect has a class of its own.
        return _of_stream(subject)
    session.require_frame(frame, "df")
    if frame.isStreaming:
        return _remark("Each micro-batch is planned by itself: explain what start() returns.")
    spark = frame.sparkSession
    plugin = loading.load(spark)
    if plugin is None:
        return _on_connect(frame)
    plan = frame._jdf.queryExecution().commandExecuted()
    if plan.nodeName() == "CommandResult":
        unknown = "This statement ran before the plugin was loaded, or too long ago."
        return _of_run(spark, str(plan.commandPhysicalPlan().id()), unknown)
    return Explanation.of(json.loads(plugin.explain(spark._jsparkSession, classic.analyzed(frame))))


def explain_text(spark: SparkSession, statement: str) -> Explanation:
    """Of a query, or of the query whose rows a statement would write. Nothing runs."""
    report = _ask(spark.sql("SELECT 1"), "text", statement)
    if "refusal" in report:
        raise NotAQuery(report["refusal"])
    return Explanation.of(report)


def _on_connect(frame: DataFrame) -> Explanation:
    is_a_result = type(frame._plan).__name__ == "CachedRelation"
    if is_a_result and connect.proto(frame).HasField("local_relation"):
        return _remark(
            "On Spark Connect, a statement that has run leaves only its result: "
            "see lbf-spark report on the server's event log."
        )
    return Explanation.of(_ask(frame))


def _of_stream(query: Any) -> Explanation:
    spark = getattr(query, "_session", None) or session.active()
    if spark is None:
        raise LbfError("The stream's session has stopped: see lbf-spark report on its event log.")
    loading.load(spark)
    unknown = "No micro-batch has ended since the plugin was loaded, or it was too long ago."
    return _of_run(spark, str(query.runId), unknown)


def _of_run(spark: SparkSession, name: str, unknown: str) -> Explanation:
    report = _ask(spark.sql("SELECT 1"), "run", name)
    return Explanation.of(report) if report else _remark(unknown)


def _ask(frame: DataFrame, *words: str) -> Any:
    """By a hint, which also reaches the plugin of a Connect server."""
    return json.loads(frame.hint("lbf_explain", *words).collect()[0][0])


def _remark(text: str) -> Explanation:
    return Explanation(filters=[], joins=[], remark=text)
