"""Write a job's result, so that a failure loses nothing and leaves nothing half-written."""

from __future__ import annotations

import re
import uuid
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrame, Observation, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StructField

from lbf_spark.cli.launch import is_local_path
from lbf_spark.errors import LbfError
from lbf_spark.filter import disk
from lbf_spark.spark.frames import columns
from lbf_spark.spark.shipping import storage

FORMATS = ["parquet", "orc", "json", "csv"]
_FORMULA = r"^(?=\s*[=+@-]|[\t\r])(?![+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$)"
_TIMES = {
    "timestampFormat": "yyyy-MM-dd'T'HH:mm:ss.SSSSSSXXXXX",
    "timestampNTZFormat": "yyyy-MM-dd'T'HH:mm:ss.SSSSSS",
}
_CSV = {
    "header": "true",
    "escape": '"',
    "ignoreLeadingWhiteSpace": "false",
    "ignoreTrailingWhiteSpace": "false",
}
_OPTIONS = {"csv": _CSV | _TIMES, "json": _TIMES}


def _taken(path: str) -> LbfError:
    return LbfError(f"{path} exists: pass --overwrite to replace it.")


def check_early(path: str, overwrite: bool, conf: Mapping[str, str]) -> None:
    if not overwrite and is_local_path(path, conf) and disk.exists(path):
        raise _taken(path)


def check_target(spark: SparkSession, path: str, overwrite: bool, inputs: list[str]) -> None:
    if not storage.reaches(spark, path):
        if not overwrite and disk.exists(path):
            raise _taken(path)
        return
    with storage.explained("reach", path):
        system, target = storage.locate(spark, path)
        if not system.exists(target):
            return
        if not overwrite:
            raise _taken(path)
        folder = target.toString().rstrip("/") + "/"
        for source in inputs:
            if not source.startswith(
                "table:"
            ) and f"{storage.locate(spark, source)[1].toString()}/".startswith(folder):
                raise LbfError(
                    f"Replacing {path} would destroy the input {source}: write elsewhere."
                )


def write(frame: DataFrame, path: str, kind: str, escape_formulas: bool = True) -> int:
    """Returns the number of rows."""
    frame, counted = frame.toDF(*_unique(frame.columns)), Observation()
    if kind == "csv" and escape_formulas:
        frame = frame.select([_inert(field) for field in frame.schema.fields])
    writer = frame.observe(counted, F.count(F.lit(1)).alias("rows")).write.format(kind)
    system, target = storage.locate(frame.sparkSession, path)
    suffix = uuid.uuid4().hex[:8]
    replaces = system.exists(target)
    written = target.suffix(f".{suffix}.partial") if replaces else target
    try:
        writer.options(**_OPTIONS.get(kind, {})).save(written.toString())
    except BaseException as error:
        # Spark refuses a path that exists before it writes, and that path is someone else's.
        if not isinstance(error, AnalysisException):
            system.delete(written, True)
        raise
    if replaces:
        _swap(system, written, target, target.suffix(f".{suffix}.previous"))
    return int(counted.get["rows"])


def _swap(system: Any, written: Any, target: Any, previous: Any) -> None:
    def moved(source: Any, destination: Any) -> bool:
        with suppress(Exception):  # Some file systems raise, and others answer False.
            return bool(system.rename(source, destination))
        return False

    is_set_aside = moved(target, previous)
    if is_set_aside and moved(written, target):
        system.delete(previous, True)
        return
    is_back = not is_set_aside or moved(previous, target)
    raise LbfError(
        f"Can't replace {target.toString()}: move {written.toString()} there yourself."
        + ("" if is_back else f" The old output is now {previous.toString()}.")
    )


def _inert(field: StructField) -> Column:
    """A spreadsheet shows text that starts with an apostrophe, and doesn't run it."""
    column = F.col(columns.quoted(field.name))
    if field.dataType.typeName().startswith(("string", "char", "varchar")):
        column = F.regexp_replace(column, _FORMULA, "'")
    return column.alias(re.sub(_FORMULA, "'", field.name))


def _unique(names: list[str]) -> list[str]:
    """A file can't hold two columns of one name, so the later one, the build side's, is renamed."""
    taken, unique = {name.lower() for name in names}, []
    for position, name in enumerate(names):
        if name.lower() in map(str.lower, names[:position]):
            while name.lower() in taken:
                name += "_build"
            taken.add(name.lower())
        unique.append(name)
    return unique
