"""What any part needs of a session. Where classic Spark and Connect differ, ask `of(spark)`."""

from __future__ import annotations

import inspect
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import to_arrow_schema
from pyspark.sql.types import StructType

from lbf_spark import errors
from lbf_spark.errors import LbfError
from lbf_spark.options import PROPERTY_PREFIX, from_properties
from lbf_spark.spark.runtimes.classic import Classic
from lbf_spark.spark.runtimes.connect import Connect
from lbf_spark.spark.runtimes.runtime import Runtime

_OUR_ERROR = re.compile(r"(?:lbf_spark\.errors\.(\w+)|lbf-spark error): (.+)")


def of(spark: SparkSession) -> Runtime:
    is_connect = type(spark).__module__.startswith("pyspark.sql.connect")
    return Connect(spark) if is_connect else Classic(spark)


def settings(spark: SparkSession) -> dict[str, Any]:
    """The values of the `spark.lbf.*` properties, by option name."""
    names = (key.removeprefix(PROPERTY_PREFIX) for key in of(spark).properties(PROPERTY_PREFIX))
    # What `spark.lbf.secret=conf:...` may point at is no option, and is not to be read here.
    options = (name for name in names if not name.startswith(("secret.", "threshold.")))
    return from_properties({name: spark.conf.get(PROPERTY_PREFIX + name) or "" for name in options})


def to_arrow(frame: DataFrame) -> pa.Table | None:
    """The frame's rows, or None when it has none."""
    return of(frame.sparkSession).to_arrow(frame)


def active() -> SparkSession | None:
    try:
        return SparkSession.active()
    except Exception:  # The class differs by version.
        return None


def is_set(spark: SparkSession, name: str) -> bool:
    """Whether one of Spark's switches is on, however that is spelt."""
    return str(spark.conf.get(name)).strip().lower() == "true"


def require_frame(value: object, name: str) -> None:
    if not (hasattr(type(value), "sparkSession") and hasattr(type(value), "isStreaming")):
        kind = f"{type(value).__module__.partition('.')[0]}.{type(value).__name__}"
        raise LbfError(f"{name} must be a Spark DataFrame, not {kind}.")


def arrow_schema(schema: StructType) -> pa.Schema:
    takes_a_zone = "timezone" in inspect.signature(to_arrow_schema).parameters
    zone: dict[str, Any] = {"timezone": "UTC"} if takes_a_zone else {}
    return to_arrow_schema(schema, **zone)


def our_error(error: BaseException) -> LbfError | None:
    """An error of ours that an executor raised. Spark sends it back only as a trace's text."""
    match = _OUR_ERROR.search(str(error))
    return getattr(errors, match[1] or "", LbfError)(match[2]) if match else None


@contextmanager
def executor_errors() -> Iterator[None]:
    try:
        yield
    except LbfError:
        raise
    except Exception as error:
        if ours := our_error(error):
            raise ours from None
        raise


def gist(error: BaseException) -> str:
    """One line of an error from Spark, without its stack trace."""
    text = str(error)
    cause = getattr(error, "java_exception", None)
    if cause is not None:
        while cause.getCause() is not None:
            cause = cause.getCause()
        text = cause.getMessage() or cause.toString()
    lines = text.strip().splitlines() or [type(error).__name__]
    return re.sub(r" SQLSTATE: .*", "", lines[0]).rstrip(".;")[:500]
