"""Plan the reading: which files, which columns, and which task reads what."""

from __future__ import annotations

import heapq
import math
from collections.abc import Sequence
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import StructType

from lbf_spark.built.parquet import conversion
from lbf_spark.built.parquet.listing import Listing
from lbf_spark.built.parquet.worker import Piece, Reader
from lbf_spark.built.probe.deployment import Deployment
from lbf_spark.errors import CannotFilter, LbfError
from lbf_spark.spark import session
from lbf_spark.spark.frames import columns

_TASK_BYTES = 128 << 20
_LEAST_TASK_BYTES = 4 << 20
_BYTES_TO_OPEN_A_FILE = 1 << 20
_TOO_LARGE_TO_BROADCAST = 1 << 30
# Spark reads files otherwise when one of these is true.
_REFUSED_SETTINGS = [
    "spark.sql.files.ignoreCorruptFiles",
    "spark.sql.files.ignoreMissingFiles",
    "spark.sql.parquet.fieldId.read.enabled",
    "spark.sql.parquet.int96TimestampConversion",
    "spark.sql.legacy.parquet.nanosAsLong",
]


def read(deployment: Deployment, table: Listing, on: Any, wanted: Any = None) -> DataFrame:
    spark, routing = table.frame.sparkSession, deployment.structure.routing
    for name in _REFUSED_SETTINGS:
        if session.is_set(spark, name):
            raise conversion.refusal(f"{name} is set")
    key_names = columns.names_of([key.name for key in routing.keys] if on is None else on, "on")
    keys = [columns.find(table.frame, name, table.path) for name in key_names]
    if routing.features:  # Only Spark's own reading can be watched for changes.
        if not table.is_read_by_spark:
            raise CannotFilter(
                f"Spark must check a filter's features, and can't read {table.path}."
            )
        kept = deployment.apply(table.frame, key_names, "pandas")
        names = kept.columns if wanted is None else columns.names_of(wanted, "columns")
        return kept.select([columns.find(kept, name, table.path).column for name in names])
    deployment.wires(table.frame, keys)
    for key, field in zip(keys, routing.keys, strict=True):
        if key.key_field().type != field.type:
            raise conversion.refusal(f"the filter holds {field.type}, and {key.name} is {key.type}")

    tested = _fields(table, key_names)
    shown = (
        table.frame.schema
        if wanted is None
        else _fields(table, columns.names_of(wanted, "columns"))
    )
    conversion.require_known_types([*tested, *shown])
    reader = Reader(
        deployment.engine(spark, "pandas").shipment,
        table.files,
        session.arrow_schema(tested),
        session.arrow_schema(shown),
        conversion.Rules.of(spark, [*tested, *shown]),
        _share_out(table.files["size"].to_pylist(), session.of(spark).cores()),
    )
    total = sum(table.files["size"].to_pylist())
    return _task_numbers(spark, len(reader.tasks), total).mapInArrow(reader.read, shown)


def _fields(table: Listing, names: Sequence[str]) -> StructType:
    found = []
    for name in names:
        columns.find(table.frame, name, table.path)
        fields = table.frame.schema.fields
        same = [f for f in fields if f.name == name] or [
            f for f in fields if f.name.lower() == name.lower()
        ]
        if not same:
            raise LbfError(f"read_parquet takes whole columns, and {name!r} is part of one.")
        found.append(same[0])
    return StructType(found)


def _share_out(sizes: list[int], cores: int) -> list[list[Piece]]:
    """Large files are cut, and each next piece goes to the task that has least."""
    total = sum(sizes) + _BYTES_TO_OPEN_A_FILE * len(sizes)
    count = max(1, math.ceil(total / _TASK_BYTES), min(cores, total // _LEAST_TASK_BYTES))
    if count > cores:  # Or the last tasks would leave cores idle.
        count = cores * math.ceil(count / cores)
    tasks: list[list[Piece]] = [[] for _ in range(count)]
    loads = [(0.0, task) for task in range(count)]
    for file in sorted(range(len(sizes)), key=lambda at: -sizes[at]):
        parts = math.ceil(sizes[file] * count / total)
        for part in range(parts):
            load, task = loads[0]
            tasks[task].append(Piece(file, part, parts))
            heapq.heapreplace(loads, (load + sizes[file] / parts + _BYTES_TO_OPEN_A_FILE, task))
    return tasks


def _task_numbers(spark: SparkSession, tasks: int, file_bytes: int) -> DataFrame:
    """One row in each partition.

    Spark takes the result to be as large as this range. Were that only the task numbers, it would
    broadcast a table of any size.
    """
    each = min(file_bytes, _TOO_LARGE_TO_BROADCAST) // 8 // tasks + 1
    numbers = spark.range(0, each * tasks, 1, tasks).where(f"id % {each} = 0")
    return numbers.selectExpr(f"id div {each} AS task")
