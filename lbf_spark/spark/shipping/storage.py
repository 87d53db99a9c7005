"""Read and write whole files on any file system that Spark's Hadoop client reaches."""

from __future__ import annotations

import os
import re
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from lbf_spark.errors import LbfError
from lbf_spark.filter import disk, envelope
from lbf_spark.spark import session
from lbf_spark.spark.runtimes import classic
from lbf_spark.spark.shipping import artifacts

# An object appears whole or not at all, while a rename there is a copy and a delete.
# Not wasb, where creating a file first puts an empty blob in its place.
_OBJECT_STORES = {"s3", "s3a", "s3n", "gs", "oss", "cos"}
_CHUNK = 8 << 20


def locate(spark: SparkSession, path: str) -> tuple[Any, Any]:
    """The Hadoop file system, and the path in it."""
    target = classic.jvm_of(spark).org.apache.hadoop.fs.Path(path)
    system = target.getFileSystem(classic.hadoop_conf(spark))
    return system, system.makeQualified(target)


def local(spark: SparkSession, file: Path) -> Any:
    """Hadoop would read a text's %20 as three characters."""
    jvm = classic.jvm_of(spark)
    return jvm.org.apache.hadoop.fs.Path(jvm.java.net.URI(file.as_uri()))


def no_glob(path: str) -> str:
    """The path as Spark's readers must be given it to take it literally."""
    return re.sub(r"[][{}*?\\]", r"\\\g<0>", path)


def reaches(spark: SparkSession, path: str) -> bool:
    """Whether Hadoop has a connector for the path. PySpark comes with none for object stores."""
    if not session.of(spark).has_jvm:
        return False
    if not disk.has_scheme(path):
        return True
    hadoop, scheme = classic.jvm_of(spark).org.apache.hadoop.fs, path.partition(":")[0]
    with suppress(Exception):
        return bool(
            hadoop.FileSystem.getFileSystemClass(scheme, classic.hadoop_conf(spark)).getName()
        )
    return False


def exists(spark: SparkSession, path: str) -> bool:
    if not reaches(spark, path):
        return disk.exists(path)
    with explained("reach", path):
        system, target = locate(spark, path)
        return bool(system.exists(target))


def require_outside(spark: SparkSession, path: str, table_roots: Iterable[str]) -> None:
    """Spark would take a file of ours in a table's folder for one of the table's."""

    def parts(location: str) -> list[str]:
        uri = locate(spark, location)[1].toUri()
        inside = os.path.realpath(uri.getPath()) if uri.getScheme() == "file" else uri.getPath()
        return [f"{uri.getScheme()}://{uri.getAuthority()}", *filter(None, inside.split("/"))]

    if not reaches(spark, path):
        return
    target = parts(path)
    for root in table_roots:
        depth = len(table := parts(root)) if root.startswith(target[0].partition(":")[0]) else 0
        is_hidden = any(part.startswith(("_", ".")) for part in target[depth:])
        if depth and target[:depth] == table and not is_hidden:
            raise LbfError(
                f"{path} is inside the table {root}, which Spark could then no longer read: choose "
                "another folder, or one whose name starts with an underscore."
            )


def matching(spark: SparkSession, pattern: str) -> list[str]:
    system, path = locate(spark, pattern)
    return [status.getPath().toString() for status in system.globStatus(path) or ()]


def list_folder(spark: SparkSession, path: str) -> list[str] | None:
    if not reaches(spark, path):
        return disk.list_folder(path)
    with explained("list", path):
        system, folder = locate(spark, path)
        if not system.isDirectory(folder):
            return None
        files = [status.getPath() for status in system.listStatus(folder) if status.isFile()]
        return sorted(file.toString() for file in files if disk.is_filter_name(file.getName()))


def readable_folder(spark: SparkSession, path: str) -> str:
    """A folder that the driver's JVM can read: this one, or a copy of it as it is now."""
    files = list_folder(spark, path)
    if files is None:
        raise LbfError(f"filters={path} is not a folder: make it, and save filters into it.")
    if reaches(spark, path):
        return path
    copy = Path(tempfile.mkdtemp(dir=artifacts.scratch()))
    for file in files:
        disk.download(file, copy / file.partition("?")[0].rpartition("/")[2])
    return str(copy)


def has_remote_default(spark: SparkSession) -> bool:
    """A path without a scheme means what it means to Spark. On Connect it is the client's."""
    if not session.of(spark).has_jvm:
        return False
    return not classic.hadoop_conf(spark).get("fs.defaultFS").startswith("file:")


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


def read_filter(spark: SparkSession, path: str, keyring_for: disk.KeyringFor) -> bytes:
    if not session.of(spark).has_jvm:
        with suppress(Exception):  # The server may not reach it, where this machine does.
            return _read_through_a_query(spark, path)
    if not reaches(spark, path):
        return disk.read_filter(path, keyring_for)
    with explained("read", path):
        system, source = locate(spark, path)
        envelope.check_size(system.getFileStatus(source).getLen())
        with local_copy(spark, source) as copy:
            return disk.read_filter(str(copy), keyring_for, path)


@contextmanager
def local_copy(spark: SparkSession, source: Any) -> Iterator[Path]:
    """Of a Hadoop path. Py4J would move its bytes slowly."""
    if source.toUri().getScheme() == "file":
        yield Path(source.toUri().getPath())
        return
    with tempfile.TemporaryDirectory(dir=artifacts.scratch()) as folder:
        copy, system = Path(folder, "copy"), source.getFileSystem(classic.hadoop_conf(spark))
        system.copyToLocalFile(False, source, local(spark, copy), True)
        yield copy


def _read_through_a_query(spark: SparkSession, path: str) -> bytes:
    """In pieces, since gRPC limits a row's size."""
    file = spark.read.format("binaryFile").load(path)
    pieces = F.expr(
        f"transform(sequence(1, int(length) + 1, {_CHUNK}), at -> substring(content, at, {_CHUNK}))"
    )
    return b"".join(row[1] for row in sorted(file.select(F.posexplode(pieces)).collect()))


def write_filter(spark: SparkSession, path: str, data: bytes) -> None:
    if not reaches(spark, path):
        return disk.write_whole(path, data)
    with explained("write", path), tempfile.NamedTemporaryFile(dir=artifacts.scratch()) as file:
        file.write(data)
        file.flush()
        source = local(spark, Path(file.name))
        system, target = locate(spark, path)
        if system.exists(target) and system.getFileStatus(target).isDirectory():
            raise LbfError(f"{path} is a folder: give the name of a file to write.")
        if target.toUri().getScheme() in _OBJECT_STORES:
            system.copyFromLocalFile(False, True, source, target)
            return
        partial = target.suffix(f".{uuid.uuid4().hex[:8]}.partial")
        is_whole = False
        try:
            system.copyFromLocalFile(False, True, source, partial)
            is_whole = True
            _rename_over(spark, system, partial, target)
        except BaseException:
            # Hadoop deletes the old file before it renames, so the new one may be all there is.
            if is_whole and not system.exists(target):
                raise LbfError(
                    f"Can't move the new filter to {path}: rename {partial.toString()} yourself."
                ) from None
            with suppress(Exception):
                system.delete(partial, False)
            raise


def _rename_over(spark: SparkSession, system: Any, source: Any, target: Any) -> None:
    hadoop = classic.jvm_of(spark).org.apache.hadoop.fs
    if system.rename(source, target):  # Some file systems replace a file, and others refuse to.
        return
    context = hadoop.FileContext.getFileContext(target.toUri(), classic.hadoop_conf(spark))
    rename = hadoop.Options.Rename
    context.rename(source, target, classic.java_array(spark, rename, [rename.OVERWRITE]))
