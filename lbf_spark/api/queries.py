"""The calls that switch the plugin, and say what it does."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from lbf_spark.api import context
from lbf_spark.options import OF_THE_PLUGIN
from lbf_spark.results.comparison import Comparison
from lbf_spark.results.explanation import Explanation

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession
    from pyspark.sql.streaming.query import StreamingQuery

    from lbf_spark.comparing.queries import Query


@context.documenting(OF_THE_PLUGIN)
def enable(
    spark: SparkSession | None = None,
    *,
    force: bool | None = None,
    filters: str | os.PathLike[str] | None = None,
    secret: str | Sequence[str] | None = None,
    skip: bool | None = None,
    fpr: float | None = None,
    worst_case_fpr: float | None = None,
    memory_limit: int | str | None = None,
) -> None:
    """Filter the joins of every later query in a session, wherever that is safe and pays.

    The first call compiles the plugin. The options last until the next `enable` or `disable`. The
    plugin's own filters have no model, so the lower of the two rates counts.

    Args:
        spark: The session. The default is the active one.

    Example:
        >>> lbf.enable(spark)
        >>> spark.sql("SELECT * FROM items JOIN orders USING (order_id)").count()
        1000
    """
    arguments = locals()
    from lbf_spark.plugin import switching

    switching.enable(context.required_session(spark), arguments)


def disable(spark: SparkSession | None = None) -> None:
    """Leave a session's later queries alone.

    Args:
        spark: The session. The default is the active one.

    Example:
        >>> lbf.disable(spark)
    """
    if spark := spark or context.active_session():
        from lbf_spark.plugin import switching

        switching.disable(spark)


def explain(df: DataFrame | StreamingQuery) -> Explanation:
    """Each filter and index that a query gets, and each join that is left alone, with the reason.

    It runs nothing. After an action it also has each filter's kind, size and row counts.

    Args:
        df: A DataFrame, a pandas-on-Spark frame, the result of a statement, or a running stream.

    Example:
        >>> lbf.enable(spark, force=True)
        >>> len(lbf.explain(items.join(orders, "order_id", "right")).filters)
        1
    """
    from lbf_spark.plugin import explaining

    return explaining.explain(df)


def compare(
    queries: Query | Mapping[str, Query],
    *,
    rounds: int = 3,
    plan_only: bool = False,
    spark: SparkSession | None = None,
) -> Comparison:
    """Run your queries with the plugin off and on, and report times, bytes and equal results.

    Args:
        queries: SQL text, or a function that makes a DataFrame; or a dict that names several.
        rounds: The timed runs each way, after a warm-up.
        plan_only: Run nothing, and list what would be filtered.
        spark: The session. The default is the active one.

    Example:
        >>> report = lbf.compare({"sold": lambda: items.join(orders, "order_id")}, rounds=1)
        >>> report.queries[0].result
        'equal'
    """
    from lbf_spark.comparing import running

    return running.compare(context.required_session(spark), queries, rounds, plan_only)
