"""How large a join's sides are, and how Spark will run it. Connect shows only the written plan."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from lbf_spark.spark import session

_UNKNOWN_BYTES = 2.0**55  # Spark's stand-in for no statistics is 8 EiB, scaled by projections.
_FIXED_WIDTHS = {"boolean": 1, "tinyint": 1, "smallint": 2, "int": 4, "float": 4, "date": 4}
COLUMNAR_COMPRESSION = 4
# Catalyst's names, and then Connect's
_DROPS_ROWS = {"Filter", "Sample", "filter", "sample"}
_STREAMS_ROWS = _DROPS_ROWS | {"Project", "Union", "Generate", "project", "drop", "to_df", "hint"}
_STREAMS_ROWS |= {"with_columns", "with_columns_renamed", "subquery_alias"}
_CONNECT_SOURCES = re.compile(r"read|range|\w*(local|remote)_relation")
_COUNTED_FROM_METADATA = {"parquet", "orc", "delta", "iceberg"}


def row_width(frame: DataFrame) -> int:
    """Spark's own guess at a row's bytes."""
    types = [field.dataType.simpleString() for field in frame.schema.fields]
    return 8 + sum(
        _FIXED_WIDTHS.get(name, 8 if re.match("bigint|double|decimal|timestamp", name) else 20)
        for name in types
    )


class Outline:
    """A frame's sources, and the steps above them."""

    def __init__(self, frame: DataFrame) -> None:
        if session.is_connect(frame.sparkSession):
            inside = session.messages(session.proto(frame))
            nodes = [
                (m.WhichOneof("rel_type"), m) for m in inside if m.DESCRIPTOR.name == "Relation"
            ]
            self.sources = [node for kind, node in nodes if _CONNECT_SOURCES.fullmatch(kind)]
            self.steps = {kind for kind, _ in nodes if not _CONNECT_SOURCES.fullmatch(kind)}
            return
        # Of a copy, since a DataFrame keeps the first plan that it is asked for.
        self.plan = frame.alias("lbf")._jdf.queryExecution().optimizedPlan()
        self.sources, self.steps, pending = [], set(), [self.plan]
        while pending:
            node = pending.pop()
            pending += (children := session.each(node.children()))
            self.steps.add(node.nodeName()) if children else self.sources.append(node)

    @property
    def is_scan(self) -> bool:
        """Its first rows come without computing all of it."""
        return self.steps <= _STREAMS_ROWS


@dataclass(frozen=True)
class SideStats:
    rows: float | None  # Before any filter, so an upper bound
    width: int
    is_scan: bool = False
    is_filtered: bool = False

    @classmethod
    def of(cls, frame: DataFrame) -> SideStats:
        width, spark, rows = row_width(frame), frame.sparkSession, None
        if frame.isStreaming:
            return cls(None, width)
        outline = Outline(frame)
        with suppress(Exception):  # The join itself will report a source that can't be read.
            rows = (
                _counted(spark, outline)
                if session.is_connect(spark)
                else _guessed(spark, outline, width)
            )
        return cls(rows, width, outline.is_scan, bool(outline.steps & _DROPS_ROWS))

    @property
    def volume(self) -> float | None:
        """Bytes as rows, not as files."""
        return None if self.rows is None else self.rows * self.width


def _counted(spark: SparkSession, outline: Outline) -> float | None:
    formats = {s.read.data_source.format.lower() for s in outline.sources} - {""}
    if "sql" in outline.steps or formats - _COUNTED_FROM_METADATA:
        return None
    return sum(session.frame_of(spark, source).count() for source in outline.sources)


def _guessed(spark: SparkSession, outline: Outline, width: int) -> float | None:
    sizes = [float(source.stats().sizeInBytes()) for source in outline.sources]
    # Without column statistics Spark sizes a join as the product of its sides.
    size = min(float(outline.plan.stats().sizeInBytes()), sum(sizes))
    if size >= _UNKNOWN_BYTES:
        return None
    counts = [source.stats().rowCount() for source in outline.sources]
    if outline.is_scan and all(count.isDefined() for count in counts):
        return float(sum(count.get() for count in counts))
    formats = list(map(file_format, outline.sources))
    if outline.is_scan and formats == ["parquet"]:
        return sizes[0] and sizes[0] * _rows_per_byte(spark, outline.sources[0].relation())
    return size / width * (COLUMNAR_COMPRESSION if {"parquet", "orc"} & {*formats} else 1)


def file_format(leaf: Any) -> str:
    """The short name of a Catalyst source's file format, or nothing."""
    is_relation = leaf.nodeName() == "LogicalRelation"
    is_files = is_relation and leaf.relation().getClass().getSimpleName() == "HadoopFsRelation"
    return str(leaf.relation().toString()).lower() if is_files else ""


def _rows_per_byte(spark: SparkSession, files: Any) -> float:
    """From one Parquet footer: sorted keys compress so well that file size alone misleads."""
    jvm, names = session.jvm_of(spark), files.inputFiles()
    path = jvm.org.apache.hadoop.fs.Path(jvm.java.net.URI(names[len(names) // 2]))
    file = jvm.org.apache.parquet.hadoop.util.HadoopInputFile.fromPath(
        path, session.hadoop_conf(spark)
    )
    reader = jvm.org.apache.parquet.hadoop.ParquetFileReader.open(file)
    try:
        return float(reader.getRecordCount() / file.getLength())
    finally:
        reader.close()


def shuffled_sides(joined: DataFrame) -> tuple[bool, ...] | None:
    """Whether each side is shuffled for this join. None when classic Spark broadcasts one."""

    def kind(node: Any) -> str:
        return str(node.getClass().getSimpleName()).removesuffix("Exec")

    def is_shuffle(node: Any) -> bool:
        if kind(node) in ("Sort", "WholeStageCodegen", "InputAdapter"):
            return is_shuffle(node.child())
        return "Exchange" in kind(node)

    node = joined.alias("lbf")._jdf.queryExecution().executedPlan()
    node = node.executedPlan() if kind(node) == "AdaptiveSparkPlan" else node
    while node.children().size() == 1:
        node = node.children().head()
    if kind(node).startswith("Broadcast"):
        return None
    return tuple(map(is_shuffle, session.each(node.children())))[:2] or (False, False)
