"""Read and write whole files on any file system that Spark's Hadoop client reaches."""

from __future__ import annotations

import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from lbf_spark.errors import LbfError
from lbf_spark.filter import fileformat
from lbf_spark.spark import session
from lbf_spark.spark.shipping import artifacts

# An object appears whole or not at all, while a rename there is a copy and a delete.
_OBJECT_STORES = {"s3", "s3a", "s3n", "gs", "oss", "cos", "wasb", "wasbs"}
_CHUNK = 8 << 20


def locate(spark: SparkSession, path: str) -> tuple[Any, Any]:
    """The Hadoop file system, and the path in it."""
    target = session.jvm_of(spark).org.apache.hadoop.fs.Path(path)
    system = target.getFileSystem(session.hadoop_conf(spark))
    return system, system.makeQualified(target)


def has_remote_default(spark: SparkSession) -> bool:
    """A path without a scheme means what it means to Spark. On Connect it is the client's."""
    if session.is_connect(spark):
        return False
    return not session.hadoop_conf(spark).get("fs.defaultFS").startswith("file:")


@contextmanager
def explained(action: str, path: str) -> Iterator[None]:
    try:
        yield
    except LbfError:
        raise
    except Exception as error:
        raise LbfError(
            f"Can't {action} {path} ({session.gist(error)}): check the path and access."
        ) from None


def read_filter(spark: SparkSession, path: str) -> bytes:
    with explained("read", path):
        if session.is_connect(spark):
            return _read_through_a_query(spark, path)
        system, source = locate(spark, path)
        fileformat.read_salt(
            read_start(spark, path, fileformat.HEADER.size), system.getFileStatus(source).getLen()
        )
        with tempfile.TemporaryDirectory(dir=artifacts.scratch()) as folder:
            copy = Path(folder, "filter")
            system.copyToLocalFile(False, source, locate(spark, copy.as_uri())[1], True)
            return copy.read_bytes()


def read_start(spark: SparkSession, path: str, count: int) -> bytes:
    system, source = locate(spark, path)
    if source.toUri().getScheme() == "file":  # Py4J moves bytes slowly.
        with Path(source.toUri().getPath()).open("rb") as file:
            return file.read(count)
    stream = system.open(source)
    try:
        utilities = session.jvm_of(spark).org.apache.commons.io.IOUtils
        return bytes(
            utilities.toByteArray(stream, min(count, system.getFileStatus(source).getLen()))
        )
    finally:
        stream.close()


def _read_through_a_query(spark: SparkSession, path: str) -> bytes:
    """In pieces, since gRPC limits a row's size."""
    file = spark.read.format("binaryFile").load(path)
    pieces = F.expr(
        f"transform(sequence(1, int(length) + 1, {_CHUNK}), at -> substring(content, at, {_CHUNK}))"
    )
    return b"".join(row[1] for row in sorted(file.select(F.posexplode(pieces)).collect()))


def write_filter(spark: SparkSession, path: str, data: bytes) -> None:
    if session.is_connect(spark):
        raise LbfError(
            f"Spark Connect can't write {path} atomically: save to a path on this machine and "
            "copy the file, or run the build job."
        )
    with explained("write", path), tempfile.NamedTemporaryFile(dir=artifacts.scratch()) as file:
        file.write(data)
        file.flush()
        source = locate(spark, Path(file.name).as_uri())[1]
        system, target = locate(spark, path)
        if system.exists(target) and system.getFileStatus(target).isDirectory():
            raise LbfError(f"{path} is a folder: give the name of a file to write.")
        if target.toUri().getScheme() in _OBJECT_STORES:
            system.copyFromLocalFile(False, True, source, target)
            return
        partial = target.suffix(f".{uuid.uuid4().hex[:8]}.partial")
        try:
            system.copyFromLocalFile(False, True, source, partial)
            _rename_over(spark, system, partial, target)
        finally:
            with suppress(Exception):
                system.delete(partial, False)


def _rename_over(spark: SparkSession, system: Any, source: Any, target: Any) -> None:
    hadoop = session.jvm_of(spark).org.apache.hadoop.fs
    if system.rename(source, target):  # Some file systems replace a file, and others refuse to.
        return
    context = hadoop.FileContext.getFileContext(target.toUri(), session.hadoop_conf(spark))
    rename = hadoop.Options.Rename
    context.rename(source, target, session.java_array(spark, rename, [rename.OVERWRITE]))
