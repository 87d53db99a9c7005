"""Write a job's result, so that a failure loses nothing and leaves nothing half-written."""

from __future__ import annotations

import uuid

from pyspark.sql import DataFrame, SparkSession

from lbf_spark.errors import LbfError
from lbf_spark.spark.shipping import storage

FORMATS = ["parquet", "orc", "json", "csv"]
_CSV = {
    "header": "true",
    "escape": '"',
    "ignoreLeadingWhiteSpace": "false",
    "ignoreTrailingWhiteSpace": "false",
}


def check_target(spark: SparkSession, path: str, overwrite: bool, inputs: list[str]) -> None:
    with storage.explained("reach", path):
        system, target = storage.locate(spark, path)
        if not system.exists(target):
            return
        if not overwrite:
            raise LbfError(f"{path} exists: pass --overwrite to replace it.")
        folder = target.toString().rstrip("/") + "/"
        for source in inputs:
            if not source.startswith(
                "table:"
            ) and f"{storage.locate(spark, source)[1].toString()}/".startswith(folder):
                raise LbfError(
                    f"Replacing {path} would destroy the input {source}: write elsewhere."
                )


def write(frame: DataFrame, path: str, kind: str) -> None:
    frame = frame.toDF(*_unique(frame.columns))
    system, target = storage.locate(frame.sparkSession, path)
    suffix = uuid.uuid4().hex[:8]
    replaces = system.exists(target)
    written = target.suffix(f".{suffix}.partial") if replaces else target
    try:
        frame.write.format(kind).options(**_CSV if kind == "csv" else {}).save(written.toString())
    except BaseException as error:
        if "PATH_ALREADY_EXISTS" not in str(error):  # Then it is someone else's.
            system.delete(written, True)
        raise
    if replaces:
        previous = target.suffix(f".{suffix}.previous")
        is_set_aside = system.rename(target, previous)
        if not (is_set_aside and system.rename(written, target)):
            if is_set_aside:
                system.rename(previous, target)
            raise LbfError(f"Can't replace {path}: move {written.toString()} there yourself.")
        system.delete(previous, True)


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
