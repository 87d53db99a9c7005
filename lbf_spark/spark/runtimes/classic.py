"""Classic Spark, whose JVM this process calls through Py4J."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession

from lbf_spark.spark.runtimes.runtime import Runtime

_STREAMS_ROWS = {"Filter", "Sample", "Project", "Union", "Generate", "SubqueryAlias", "View"}


class Classic(Runtime):
    has_jvm = True

    def properties(self, prefix: str) -> list[str]:
        names = self.spark._jsparkSession.conf().getAll().keys().mkString("\n").split("\n")
        return [name for name in names if name.startswith(prefix)]

    def cores(self) -> int:
        return self.spark.sparkContext.defaultParallelism

    def to_arrow(self, frame: DataFrame) -> pa.Table | None:
        batches = [batch for batch in frame._collect_as_arrow() if len(batch)]  # type: ignore[operator]
        return pa.Table.from_batches(batches) if batches else None

    def plan_text(self, frame: DataFrame) -> str:
        return str(
            jvm_of(self.spark).PythonSQLUtils.explainString(frame._jdf.queryExecution(), "simple")
        )

    def is_scan(self, frame: DataFrame) -> bool:
        step = analyzed(frame)
        while step.nodeName() in _STREAMS_ROWS:
            step = step.children().head()
        return bool(step.children().isEmpty())

    def fresh_copy(self, frame: DataFrame) -> DataFrame:
        renewed = analyzed(frame.crossJoin(frame)).right().clone()
        hidden = self._catalyst.plans.logical.Project.hiddenOutputTag()
        pending = [renewed]
        while pending:  # Spark doesn't renumber the keys that a join by name hides.
            pending[-1].unsetTagValue(hidden)
            pending += each(pending.pop().children())
        return self.frame_of(renewed)

    def join_hint(self, frame: DataFrame) -> str:
        rule = getattr(getattr(self._catalyst.optimizer, "EliminateResolvedHint$"), "MODULE$")
        hints = each(rule.extractHintsFromPlan(analyzed(frame))._2())
        strategies = [hint.strategy() for hint in hints if hint.strategy().isDefined()]
        return str(strategies[0].get().displayName()) if strategies else ""

    def or_null(self, column: Column) -> Column:
        is_new, inner = self.version >= (4, 0), column._jc
        expression = self.spark._jsparkSession.expression(inner) if is_new else inner.expr()  # type: ignore[operator]
        return self.column_of(self._catalyst.expressions.TryEval(expression))

    def add_file(self, path: Path) -> None:
        location = path.as_uri()  # Percent-encoded, so it holds no quote.
        self.spark.sql(f"ADD {'JAR' if path.suffix == '.jar' else 'FILE'} '{location}'")

    @contextmanager
    def with_job_property(self, name: str, value: str) -> Iterator[None]:
        context = self.spark.sparkContext
        before = context.getLocalProperty(name)
        context.setLocalProperty(name, value)
        try:
            yield
        finally:
            context.setLocalProperty(name, before)  # type: ignore[arg-type]

    def frame_of(self, plan: Any) -> DataFrame:
        sql = jvm_of(self.spark).org.apache.spark.sql
        dataset = sql.classic.Dataset if self.version >= (4, 0) else sql.Dataset
        return DataFrame(dataset.ofRows(self.spark._jsparkSession, plan), self.spark)

    def column_of(self, expression: Any) -> Column:
        sql = jvm_of(self.spark).org.apache.spark.sql
        wrap = sql.classic.ExpressionUtils.column if self.version >= (4, 0) else sql.Column
        return Column(wrap(expression))

    @property
    def _catalyst(self) -> Any:
        return jvm_of(self.spark).org.apache.spark.sql.catalyst


def jvm_of(spark: SparkSession) -> Any:
    return spark._jvm


def hadoop_conf(spark: SparkSession) -> Any:
    return spark._jsparkSession.sessionState().newHadoopConf()


def analyzed(frame: DataFrame) -> Any:
    return frame._jdf.queryExecution().analyzed()


def each(sequence: Any) -> list[Any]:
    """A Scala sequence's items."""
    return [sequence.apply(i) for i in range(sequence.size())]


def scala_sequence(spark: SparkSession, items: list[Any]) -> Any:
    return jvm_of(spark).PythonUtils.toSeq(items)


def java_array(spark: SparkSession, kind: Any, items: list[Any]) -> Any:
    gateway: Any = spark.sparkContext._gateway
    array = gateway.new_array(kind, len(items))
    for position, item in enumerate(items):
        array[position] = item
    return array
