"""Files, jars and broadcasts that a session's executors need."""

from __future__ import annotations

import atexit
import shutil
import tempfile
import threading
import zipfile
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

from pyspark.sql import SparkSession

from lbf_spark.spark import session
from lbf_spark.spark.runtimes.classic import jvm_of

_lock = threading.RLock()
_added: WeakKeyDictionary[object, set[str]] = WeakKeyDictionary()
_broadcast_files: WeakKeyDictionary[object, dict[str, Any]] = WeakKeyDictionary()


@cache
def scratch() -> Path:
    """A folder that only this user can read. Executors that start later still fetch from it."""
    folder = tempfile.mkdtemp(prefix="lbf-spark-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def write_once(name: str, content: bytes | Mapping[str, bytes]) -> Path:
    """A private file with these bytes, or a jar with these resources."""
    with _lock:
        path = scratch() / name
        if not path.exists():
            partial = path.with_suffix(".partial")
            partial.touch(mode=0o600)
            if isinstance(content, bytes):
                partial.write_bytes(content)
            else:
                with zipfile.ZipFile(partial, "w") as jar:
                    for resource, data in content.items():
                        jar.writestr(zipfile.ZipInfo(f"lbfspark/{resource}"), data)
            partial.rename(path)
        return path


def add(spark: SparkSession, name: str, content: bytes | Mapping[str, bytes]) -> None:
    """Make a jar loadable, or a file visible to SparkFiles. One name means one content."""
    with _lock:
        added = _added.setdefault(spark, set())
        if name not in added:
            session.of(spark).add_file(write_once(name, content))
            added.add(name)


def python_broadcast(spark: SparkSession, data: bytes) -> Any:
    """PySpark keeps a broadcast's file until exit, so delete those that the JVM is done with."""
    broadcast: Any = spark.sparkContext.broadcast(data)
    with _lock:
        files = _broadcast_files.setdefault(spark, {})
        for path in [path for path, reference in files.items() if reference.get() is None]:
            Path(path).unlink(missing_ok=True)
            del files[path]
        files[broadcast._path] = jvm_of(spark).java.lang.ref.WeakReference(broadcast._jbroadcast)
    return broadcast
