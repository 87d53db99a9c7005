"""A table's files, its partition values and its schema: from Spark, if Spark can reach them."""

from __future__ import annotations

import json
import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import fs
from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema
from pyspark.sql.types import StructType

from lbf_spark.built.parquet.conversion import WIDER_THAN_UNSIGNED, refusal, without_views
from lbf_spark.errors import LbfError
from lbf_spark.filter import disk
from lbf_spark.spark import session
from lbf_spark.spark.frames.columns import quoted
from lbf_spark.spark.shipping import storage

_LISTINGS_OWN_COLUMNS = re.compile(r"(?i)/(path|length|content|modificationTime)=")
_SPARKS_SCHEMA = b"org.apache.spark.sql.parquet.row.metadata"
_NULL_FOLDER = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class Listing:
    """`files` has a path, a size, a time in milliseconds, and a struct of partition values."""

    path: str
    frame: DataFrame  # With no rows, unless Spark reads it
    files: pa.Table
    is_read_by_spark: bool = True


def open_table(spark: SparkSession, path: str) -> Listing:
    try:
        frame = spark.read.parquet(path)
        frame.schema  # noqa: B018  Connect looks only now.
    except Exception as error:
        # With no connector, Spark fails before it can find fault with the path or the files.
        has_looked = isinstance(error, AnalysisException) or not disk.has_scheme(path)
        if not (has_looked or storage.reaches(spark, path)):
            return listed_by_pyarrow(spark, path)
        raise LbfError(f"Can't read {path} ({session.gist(error)}): check the path.") from None
    return listed_by_spark(frame, path)


def listed_by_spark(frame: DataFrame, path: str) -> Listing:
    """This source finds files and partitions as the Parquet one does, and need not open any."""
    files = frame.sparkSession.read.format("binaryFile").load(path)
    for file in files.inputFiles():
        if clash := _LISTINGS_OWN_COLUMNS.search(file):
            raise refusal(f"a partition column is named {clash[1]}")
    values = [F.col(quoted(name)) for name in files.columns[4:]]
    listed = files.select(
        "path",
        F.col("length").alias("size"),
        F.unix_millis("modificationTime").alias("time"),
        *([F.struct(*values).alias("partition")] if values else []),
    )
    return Listing(
        path, frame, session.to_arrow(listed) or pa.table({"size": pa.array([], pa.int64())})
    )


def listed_by_pyarrow(spark: SparkSession, path: str) -> Listing:
    """For a store that Spark has no connector for. It takes only the plainest partition values."""
    if session.is_set(spark, "spark.sql.parquet.mergeSchema"):
        raise refusal("spark.sql.parquet.mergeSchema is set, and Spark can't reach the files")
    with disk.explained("list", path):
        system, root = disk.file_system(path)
        top = system.get_file_info(root)
        found = (
            [top] if top.is_file else system.get_file_info(fs.FileSelector(root, recursive=True))
        )
        below = {each.path.removeprefix(root): each for each in found if each.is_file and each.size}
        names = sorted(name for name in below if not any(map(_is_hidden, name.split("/"))))
        if not names:
            raise LbfError(f"{path} holds no data: check the path.")
        stored = _schema_of(spark, pq.ParquetFile(below[names[0]].path, filesystem=system))
    place, mark, query = path.partition("?")
    files = {
        "path": [
            f"{place.rstrip('/')}/{name.lstrip('/')}".rstrip("/") + mark + query for name in names
        ],
        "size": [below[name].size for name in names],
        "time": [below[name].mtime_ns // 1_000_000 for name in names],
    }
    partitions = _partitions([name.strip("/").split("/")[:-1] for name in names])
    if partitions:
        if {name.lower() for name in partitions} & {name.lower() for name in stored.names}:
            raise refusal("a partition column is in the files too, and Spark can't reach them")
        files["partition"] = pa.StructArray.from_arrays(list(partitions.values()), list(partitions))
        stored = StructType([*stored, *from_arrow_schema(pa.table(partitions).schema)])
    return Listing(path, spark.createDataFrame([], stored), pa.table(files), is_read_by_spark=False)


def _is_hidden(name: str) -> bool:
    return (
        name.startswith(".")
        or (name.startswith("_") and "=" not in name)
        or name.endswith("._COPYING_")
    )


def _schema_of(spark: SparkSession, file: pq.ParquetFile) -> StructType:
    text = (file.metadata.metadata or {}).get(_SPARKS_SCHEMA)
    if not text:
        is_ntz = session.is_set(spark, "spark.sql.parquet.inferTimestampNTZ.enabled")
        for column in map(file.schema.column, range(len(file.schema))):
            if column.physical_type == "INT96":
                raise refusal(f"{column.path} is an INT96 that Spark neither wrote nor can reach")
        fields = without_views(file.schema_arrow)
        signed = [f.with_type(WIDER_THAN_UNSIGNED.get(f.type, f.type)) for f in fields]
        try:
            text = from_arrow_schema(pa.schema(signed), is_ntz).json().encode()
        except Exception as error:  # PySpark's class differs by version.
            raise refusal(session.gist(error)) from None

    def nullable(part: dict[str, object]) -> dict[str, object]:
        flags = {"nullable", "containsNull", "valueContainsNull"} & {*part}
        return part | dict.fromkeys(flags if "type" in part else (), True)

    return StructType.fromJson(json.loads(text, object_hook=nullable))


def _partitions(folders: list[list[str]]) -> dict[str, pa.Array]:
    names = [unquote(folder.partition("=")[0]) for folder in folders[0]]
    for each in folders:
        if [unquote(folder.rpartition("=")[0]) for folder in each] != names:
            raise refusal(f"the folder {'/'.join(each) or '.'} is not partitioned as the others")
    return {
        name: _typed(name, [unquote(each[at].partition("=")[2]) for each in folders])
        for at, name in enumerate(names)
    }


def _typed(name: str, texts: list[str]) -> pa.Array:
    known = {text for text in texts if text != _NULL_FOLDER}

    def are_all(pattern: str) -> bool:
        return bool(known) and all(re.fullmatch(pattern, text, re.ASCII) for text in known)

    def converted(convert: Callable[[str], object], kind: pa.DataType) -> pa.Array:
        return pa.array([convert(text) if text in known else None for text in texts], kind)

    if are_all(r"-?\d{1,18}"):
        fits_int = all(-(2**31) <= int(text) < 2**31 for text in known)
        return converted(int, pa.int32() if fits_int else pa.int64())
    if are_all(r"(19|[2-9]\d)\d\d-\d\d-\d\d"):
        return converted(date.fromisoformat, pa.date32())
    if are_all(r"(?!NaN$|Infinity$)[A-Za-z].*"):
        return converted(str, pa.string())
    raise refusal(f"only Spark can tell the type of partition column {name}, and it can't reach it")
