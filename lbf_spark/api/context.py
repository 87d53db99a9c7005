"""What a call takes from its surroundings: the session, its properties, and the secret."""

from __future__ import annotations

import inspect
import sys
import textwrap
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, TypeVar

from lbf_spark.errors import LbfError, SecretError
from lbf_spark.filter import disk
from lbf_spark.filter.options import Options
from lbf_spark.options import Option
from lbf_spark.secret import HOW_TO_SET, Secret, SecretSource, resolve

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

Function = TypeVar("Function", bound=Callable[..., Any])


def documenting(options: Iterable[Option]) -> Callable[[Function], Function]:
    """Adds to a docstring's arguments the sentence of each option that the function takes."""

    def add(function: Function) -> Function:
        taken = inspect.signature(function).parameters
        entries = (f"{each.name}: {each.described}" for each in options if each.name in taken)
        lines = [
            textwrap.fill(e, 96, initial_indent=" " * 4, subsequent_indent=" " * 8) for e in entries
        ]
        text = inspect.cleandoc(function.__doc__ or "")
        function.__doc__ = text.replace("\n\nExample:", "\n".join(["", *lines, "", "Example:"]))
        return function

    return add


def active_session() -> SparkSession | None:
    if "pyspark.sql" not in sys.modules:
        return None
    from lbf_spark.spark import session

    return session.active()


def required_session(spark: SparkSession | None) -> SparkSession:
    spark = spark or active_session()
    if spark is None:
        raise LbfError("No SparkSession is active: start one, or pass it as `spark`.")
    return spark


def session_for(path: str) -> SparkSession | None:
    """The session through which to reach a path, or None to do without Spark."""
    spark = active_session()
    if disk.has_scheme(path):
        return spark
    if spark is None or path.startswith("file:"):
        return None
    from lbf_spark.spark.shipping import storage

    return spark if storage.has_remote_default(spark) else None


def options_and_secret(
    spark: SparkSession | None, given: Mapping[str, Any]
) -> tuple[Options, Secret]:
    if spark is None:
        options = Options.of(given)
        return options, resolve(options.secret)
    from lbf_spark.spark import session
    from lbf_spark.spark.shipping import secrets

    options = Options.of(given, session.settings(spark))
    return options, secrets.read_secret(spark, options.secret)


def required_secret(spark: SparkSession | None, source: SecretSource | None, why: str) -> Secret:
    _, secret = options_and_secret(spark, {} if source is None else {"secret": source})
    if secret.is_throwaway:
        raise SecretError(f"{why}: {HOW_TO_SET}.")
    return secret
