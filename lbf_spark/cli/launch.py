"""Start the session for a job."""

from __future__ import annotations

import os
import shutil
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress

from py4j.protocol import Py4JError
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from lbf_spark.errors import LbfError
from lbf_spark.spark import session


@contextmanager
def job_session(name: str, conf: Mapping[str, str]) -> Iterator[SparkSession]:
    """Spark's errors come out as one sentence each."""
    is_submitted = "PYSPARK_GATEWAY_PORT" in os.environ
    if not is_submitted:
        if not (os.environ.get("JAVA_HOME") or shutil.which("java")):
            raise LbfError("Spark needs Java 17 or later: install a JDK, or set JAVA_HOME.")
        if conf.get("spark.master", "local").startswith("local"):
            os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    _silence_query_logs()
    spark = running = session.active()
    try:
        spark = running or SparkSession.Builder().appName(name).config(map=dict(conf)).getOrCreate()
        if not (is_submitted or running):
            spark.sparkContext.setLogLevel("FATAL")
        yield spark
    except (PySparkException, Py4JError) as error:
        raise session.our_error(error) or LbfError(
            f"Spark failed: {session.gist(error)}."
        ) from None
    finally:
        if spark and not running:
            spark.stop()


def _silence_query_logs() -> None:
    """PySpark 4 logs each failed query's stack trace before it raises."""
    with suppress(ImportError):
        from pyspark.logger import PySparkLogger

        for name in ("DataFrameQueryContextLogger", "SQLQueryContextLogger"):
            PySparkLogger.getLogger(name).disabled = True
