"""Whether reading a DataFrame again gives the same rows. What is not listed here may not.

The pandas engine must work where none of our JVM code can load, so this reads the plan itself.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from lbf_spark.jvm import pure_functions
from lbf_spark.spark import session
from lbf_spark.spark.frames import python_rows
from lbf_spark.spark.runtimes import classic, connect


class Level(IntEnum):
    FIXED = 0  # The same rows at any time.
    FILES = 1  # A list of files, which a write can refresh and something could rewrite.
    PER_QUERY = 2  # Looked up for each query, and the same throughout it.
    LIVE = 3  # A source that can change between two reads in one query.
    UNSTABLE = 4  # A step that can give other rows from the same input.


@dataclass(frozen=True, order=True)
class Stability:
    level: Level
    cause: str = ""


_FILE_FORMATS = {"parquet", "orc", "json", "csv", "text", "avro"}
_SKIPS = ("ignoreMissingFiles", "ignoreCorruptFiles")
_ORDER_FREE = {"min", "max", "count"}
_LIVE = Stability(Level.LIVE, "a table, database or RDD that can change")


def assess(frame: DataFrame) -> Stability:
    if not session.of(frame.sparkSession).has_jvm:
        found = [
            Stability(Level.PER_QUERY),
            *map(_of_message, connect.messages(connect.proto(frame))),
        ]
    else:
        found = list(_of_plan(frame.sparkSession, classic.analyzed(frame)))
    if max(found).level > Level.FIXED and may_skip_files(frame.sparkSession):
        found.append(Stability(Level.LIVE, "files that may be skipped"))
    return max(found)


def unknown_function(frame: DataFrame) -> str:
    """One that may give other values in a later query, such as a UDF or the current time."""
    if not session.of(frame.sparkSession).has_jvm:
        found = assess(frame)
        return found.cause if found.level == Level.UNSTABLE else ""
    expressions = (each for step in _steps(frame) for each in classic.each(step.expressions()))
    return next(filter(None, map(impurity, expressions)), "")


def _steps(frame: DataFrame) -> list[Any]:
    steps = [classic.analyzed(frame)]
    for step in steps:
        steps += classic.each(step.children())
    return steps


def reads_a_view(frame: DataFrame) -> bool:
    """Of a catalog, where someone else can redefine it."""
    return any(step.nodeName() == "View" and not step.isTempView() for step in _steps(frame))


def may_skip_files(spark: SparkSession) -> bool:
    return any(session.is_set(spark, f"spark.sql.files.{name}") for name in _SKIPS)


def _words(text: str) -> set[str]:
    return set(text.split())


def _unstable(cause: str) -> Stability:
    return Stability(Level.UNSTABLE, cause)


# Classic Spark: the analysed plan.

_NODES = _words(
    "Project Filter SubqueryAlias View Union Intersect Except Generate ResolvedHint Join "
    "Aggregate Distinct Sort Repartition RepartitionByExpression RebalancePartitions "
    "WithCTE CTERelationDef CTERelationRef Range LocalRelation OneRowRelation "
    "ResolvedInlineTable"
)


def _of_plan(spark: SparkSession, node: Any) -> Iterator[Stability]:
    name, children = node.nodeName(), classic.each(node.children())
    is_distinct = name == "Deduplicate" and node.keys().size() == node.output().size()
    if name in _NODES or is_distinct:
        cause = next(filter(None, map(impurity, classic.each(node.expressions()))), "")
        yield _unstable(cause) if cause else Stability(Level.FIXED)
    else:
        yield _unstable(f"a {name} step") if children else _of_source(spark, node, name)
    for child in children:
        yield from _of_plan(spark, child)


def impurity(expression: Any) -> str:
    """The part of a Catalyst expression that is not known to give the same value twice."""
    kind = expression.getClass().getName()
    if kind.endswith((".AttributeReference", ".Literal")):
        return ""
    name = expression.prettyName().lower()
    if name == "sum":  # A sum of floats depends on the order of the rows.
        is_pure = expression.dataType().typeName() != "double"
    elif kind.endswith(".StaticInvoke"):
        is_pure = expression.staticObject().getSimpleName() == "CharVarcharCodegenUtils"
    else:
        is_pure = name in pure_functions() | _ORDER_FREE | {"aggregateexpression"}
    # A UDF goes by whatever name its author chose.
    if not is_pure or not kind.startswith("org.apache.spark.sql.catalyst.") or "UD" in kind:
        return f"the function {name}"
    return next(filter(None, map(impurity, classic.each(expression.children()))), "")


def _of_source(spark: SparkSession, node: Any, name: str) -> Stability:
    if name == "LogicalRDD" and (node.rdd().isCheckpointed() or python_rows.is_list(spark, node)):
        return Stability(Level.FIXED)
    files: Any = name == "LogicalRelation" and node.relation()
    is_files = files and files.getClass().getSimpleName() == "HadoopFsRelation"
    if not is_files or files.toString().lower() not in _FILE_FORMATS:
        return _LIVE
    if any(files.options().contains(spelt) for skip in _SKIPS for spelt in (skip, skip.lower())):
        return Stability(Level.LIVE, "files that may be skipped")
    if files.location().getClass().getSimpleName() != "InMemoryFileIndex":
        return _LIVE  # A catalog is asked for its partitions at each scan.
    return Stability(Level.FILES if node.catalogTable().isEmpty() else Level.PER_QUERY, "files")


# Spark Connect: the plan's protobuf. A table's name or SQL text could stand for any query.

_MESSAGES = {
    "rel_type": _words(
        "project filter with_columns with_columns_renamed to_df drop subquery_alias hint set_op "
        "join aggregate sort repartition repartition_by_expression deduplicate read range "
        "local_relation cached_local_relation chunked_cached_local_relation "
        "cached_remote_relation"
    ),
    "expr_type": _words(
        "literal unresolved_attribute unresolved_function expression_string unresolved_star "
        "alias cast sort_order unresolved_extract_value"
    ),
}
_SQL_TOKEN = re.compile(
    r"""\s*(?:(?P<word>[^\W\d]\w*)(?P<call>\s*\()?|(?:`[^`]*`)+(?!\s*\()|'[^'\\]*'|\d[\w.]*"""
    r"|(?!--|/\*)[-+*/%<>=!&|^~(),.\[\]])"
)
_BEFORE_A_BRACKET = {"then", "else", "as", "case"}
_STARTS_A_QUERY = {"select", "from", "table", "values", "with", "map", "reduce", "over"}


def _of_message(message: Any) -> Stability:
    for group, allowed in _MESSAGES.items():
        if group in message.DESCRIPTOR.oneofs_by_name:
            kind = message.WhichOneof(group)
            if kind not in allowed:
                return _unstable(f"a {kind} step")
    name = message.DESCRIPTOR.name
    if name == "Read":
        source = message.data_source
        skips = {key.lower() for key in source.options} & {skip.lower() for skip in _SKIPS}
        if message.HasField("named_table"):
            return _unstable("a table, which on Connect may be any view")
        if source.format.lower() not in _FILE_FORMATS or skips:
            return _LIVE
    if name == "Deduplicate" and not message.all_columns_as_keys:
        return _unstable("dropDuplicates")
    if name == "UnresolvedFunction":
        is_known = message.function_name.lower() in pure_functions() | _ORDER_FREE
        if not is_known or message.is_user_defined_function:
            return _unstable(f"the function {message.function_name}")
    if name == "ExpressionString" and not _is_pure_sql(message.expression):
        return _unstable(f"the expression {message.expression!r}")
    return Stability(Level.FIXED)


def _is_pure_sql(text: str) -> bool:
    """Only literals, names, operators and listed functions."""
    at, text = 0, text.rstrip()
    while token := _SQL_TOKEN.match(text, at):
        word, at = (token["word"] or "").lower(), token.end()
        is_unknown = token["call"] and word not in pure_functions() | _BEFORE_A_BRACKET
        if is_unknown or word in _STARTS_A_QUERY:
            return False
    return at == len(text)
