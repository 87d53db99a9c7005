"""Whether reading a DataFrame again gives the same rows, and pinning it when it may not."""

from __future__ import annotations

import re
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from lbf_spark.errors import CannotFilter
from lbf_spark.spark import session


class Level(IntEnum):
    FIXED = 0  # Provably the same rows, or a loud failure.
    FILES = 1  # A fixed list of files, though something could rewrite one in place.
    UNKNOWN = 2  # Nothing suggests a change and nothing rules one out.
    LIVE = 3  # A source that is looked up again at each read.
    UNSTABLE = 4  # The query itself can give other rows.


@dataclass(frozen=True, order=True)
class Stability:
    level: Level
    cause: str = ""


_ROW_BY_ROW = {"Project", "Filter", "SubqueryAlias", "View", "Union", "Generate", "ResolvedHint"}
_SAME_ROWS = {"Repartition", "RepartitionByExpression", "RebalancePartitions", "Sort", "Distinct"}
_CONSTANT = {"Range", "LocalRelation", "OneRowRelation"}
_PICKS_ROWS = {"GlobalLimit", "LocalLimit", "Offset", "Tail", "Sample"}
_FILE_FORMATS = {"parquet", "orc", "json", "csv", "text", "avro"}
_OPAQUE_PATTERNS = {"PYTHON_UDF": "a UDF", "SCALA_UDF": "a UDF", "CURRENT_LIKE": "the current time"}
# Spark's writers put a UUID in each file name and never write to that name again.
_WRITTEN_ONCE = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}[^/]*$")
_UNSTABLE_TEXT = re.compile(
    r"\b(rand|randn|random|uuid|shuffle|monotonically_increasing_id|spark_partition_id"
    r"|current_timestamp|current_date|now|UDF)\(|\b(GlobalLimit|Sample|Offset|Tail|\w+EvalPython)\b"
)


def assess(frame: DataFrame) -> Stability:
    if session.is_connect(frame.sparkSession):
        return _from_text(frame)
    plan = frame._jdf.queryExecution().analyzed()
    if cause := opaque_part(frame, plan):
        return Stability(Level.UNSTABLE, cause)
    worst = _walk(plan)
    if worst.level == Level.FILES and _is_written_once(frame) and not _may_be_relisted(frame, plan):
        return Stability(Level.FIXED)
    return worst


def opaque_part(frame: DataFrame, tree: Any) -> str:
    """What in a Catalyst plan or expression may evaluate differently next time."""
    if not tree.deterministic():
        return "a nondeterministic expression"
    patterns = session.jvm_of(frame.sparkSession).org.apache.spark.sql.catalyst.trees.TreePattern
    for name, cause in _OPAQUE_PATTERNS.items():
        if tree.containsPattern(patterns.withName(name)):
            return cause
    # These call user code too, or read the clock, and have no pattern of their own.
    match = re.search(r"Hive\w+UDF|\b(now|reflect|java_method)\(", tree.toString())
    return "a function that Spark can't see into" if match else ""


def _walk(node: Any) -> Stability:
    children = session.each(node.children())
    name = node.nodeName()
    if name in _PICKS_ROWS:
        return Stability(Level.UNSTABLE, "a limit or a sample")
    if not children and name not in _CONSTANT and name != "CTERelationRef":
        return _source(node, name)
    is_plain = name in _ROW_BY_ROW | _SAME_ROWS | _CONSTANT
    own = Stability(Level.FIXED) if is_plain else Stability(Level.UNKNOWN, f"a {name} step")
    subqueries = [
        max(Stability(Level.UNKNOWN, "a subquery"), _walk(q))
        for q in session.each(node.subqueries())
    ]
    return max([own, *subqueries, *map(_walk, children)])


def _source(node: Any, name: str) -> Stability:
    if name == "LogicalRDD":
        is_saved = node.rdd().isCheckpointed()
        return Stability(Level.FIXED) if is_saved else Stability(Level.UNKNOWN, "an RDD")
    if name == "LogicalRelation" and node.catalogTable().isEmpty():
        relation = node.relation()
        if (
            relation.getClass().getSimpleName() == "HadoopFsRelation"
            and relation.location().getClass().getSimpleName() == "InMemoryFileIndex"
            and relation.toString().lower() in _FILE_FORMATS
        ):
            options = relation.options().keys().mkString(",")
            if re.search("ignore(missing|corrupt)", options, re.IGNORECASE):
                return Stability(Level.UNKNOWN, "files that may be skipped")
            return Stability(Level.FILES, "files")
    return Stability(Level.LIVE, "a table or database that can change")


def _may_be_relisted(frame: DataFrame, plan: Any) -> bool:
    """A write to a path refreshes the file list of every cached plan, or view, that reads it."""
    nothing_cached = frame.sparkSession._jsparkSession.sharedState().cacheManager().isEmpty()
    return not nothing_cached or "View (" in plan.toString()


def _is_written_once(frame: DataFrame) -> bool:
    conf = frame.sparkSession.conf
    if any(
        conf.get(f"spark.sql.files.ignore{kind}Files") != "false" for kind in ("Missing", "Corrupt")
    ):
        return False
    scala = session.jvm_of(frame.sparkSession).scala
    # `frame.inputFiles()` makes a call to the JVM for each file.
    files = scala.Predef.genericWrapArray(frame._jdf.inputFiles()).mkString("\n")
    return all(map(_WRITTEN_ONCE.search, files.splitlines()))


def _from_text(frame: DataFrame) -> Stability:
    """Connect shows only a plan's text, which can reveal a change but never rule one out."""
    text = session.explain(frame, "extended")
    if _UNSTABLE_TEXT.search(text):
        return Stability(Level.UNSTABLE, "a random, limited or user-defined step")
    analysed = text.split("== Analyzed Logical Plan ==")[1].split("\n\n==")[0].splitlines()[2:]
    steps = [line.lstrip(" :+-") for line in analysed if line.strip()]
    names = {step.split()[0] for step in steps}
    for step in steps:
        is_files = re.match(rf"Relation \[.*\] ({'|'.join(_FILE_FORMATS)})$", step, re.IGNORECASE)
        if re.match(r"\w*Relation", step) and not is_files and step.split()[0] not in _CONSTANT:
            return Stability(Level.LIVE, "a table or database that can change")
    if names <= _ROW_BY_ROW | _SAME_ROWS | _CONSTANT | {"Relation"}:
        return Stability(Level.FILES, "a plan that Connect doesn't show in full")
    return Stability(Level.UNKNOWN, "a plan that Connect doesn't show in full")


def can_pin(frame: DataFrame) -> bool:
    spark = frame.sparkSession
    return not session.is_connect(spark) or session.version(spark) >= (4, 0)


def pin(frame: DataFrame, other: DataFrame) -> DataFrame:
    """The frame's rows, stored now. A lost block fails the query; a cache would recompute it.

    References such as `frame.id` still resolve, except those that `other` also answers to.
    """
    spark = frame.sparkSession
    if not session.is_connect(spark):
        # The dead branch keeps the original plan's identity; the optimiser removes it.
        return frame.where(F.lit(False)).union(frame.localCheckpoint())
    if not can_pin(frame):
        raise CannotFilter("Spark Connect can pin a build side only from Spark 4: upgrade Spark.")
    pinned: Any = frame.localCheckpoint()
    for plan_id in _plan_ids(frame._plan) - _plan_ids(other._plan):
        pinned = pinned.where(F.lit(True))
        attribute = "_root_plan_id" if hasattr(pinned._plan, "_root_plan_id") else "_plan_id"
        setattr(pinned._plan, attribute, plan_id)
    result: DataFrame = pinned.where(F.lit(True))
    return result


def _plan_ids(plan: Any) -> set[int]:
    """Connect resolves `frame.id` by the id of the plan that it was taken from."""
    inputs = [getattr(plan, name, None) for name in ("_child", "left", "right")]
    return {plan._plan_id}.union(*(_plan_ids(each) for each in inputs if each is not None))
