"""Secrets that only a Spark session can read: `conf:` and `hadoop:`."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from pyspark.sql import SparkSession

from lbf_spark.errors import SecretError
from lbf_spark.secret import KEYGEN_HINT, Secret, SecretSource, resolve
from lbf_spark.spark import session
from lbf_spark.spark.runtimes.classic import hadoop_conf, jvm_of, scala_sequence


def read_secret(spark: SparkSession, source: SecretSource | None) -> Secret:
    return resolve(source, {"conf": partial(_conf, spark), "hadoop": partial(_hadoop, spark)})


@contextmanager
def unlogged_gateway() -> Iterator[None]:
    """At DEBUG, Py4J logs every value that crosses between Python and the JVM."""
    loggers = [logging.getLogger(f"py4j.{name}") for name in ("clientserver", "java_gateway")]

    def above_debug(record: logging.LogRecord) -> bool:
        return record.levelno > logging.DEBUG

    for logger in loggers:
        logger.addFilter(above_debug)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(above_debug)


def _require_classic(spark: SparkSession, kind: str) -> None:
    if not session.of(spark).has_jvm:
        raise SecretError(
            f"{kind}: secrets can't be read over Connect: use env:, file: or a callable."
        )


def _conf(spark: SparkSession, key: str) -> bytes:
    _require_classic(spark, "conf")
    launch = spark.sparkContext.getConf
    with unlogged_gateway():
        value, in_session = launch().get(key, None), spark.conf.get(key, None)
    if in_session is not None and in_session != value:
        raise SecretError(
            f"{key} was set on the running session, and Spark writes such values to the event "
            "log in clear: treat it as leaked, and set a new secret in a properties file at launch."
        )
    if value is None:
        raise SecretError(
            f"{key} is not set: put it in a properties file at launch ({KEYGEN_HINT})."
        )
    if not _is_redacted(spark, key):
        raise SecretError(
            f"Spark shows {key} in clear, since its name doesn't match spark.redaction.regex: "
            "treat it as leaked, and set a new secret under a name such as spark.lbf.secret.value."
        )
    return value.encode()


def _is_redacted(spark: SparkSession, key: str) -> bool:
    """The pattern is a Java regex, and its default differs by version."""
    jvm = jvm_of(spark)
    shown = jvm.org.apache.spark.util.Utils.redact(
        spark._jsc.sc().conf(), scala_sequence(spark, [jvm.scala.Tuple2(key, "")])
    )
    return bool(shown.head()._2())


def _hadoop(spark: SparkSession, alias: str) -> bytes:
    _require_classic(spark, "hadoop")
    conf = hadoop_conf(spark)
    try:
        # Not getPassword, which falls back to a clear-text property.
        characters = conf.getPasswordFromCredentialProviders(alias)
    except Exception:
        raise SecretError(
            "The credential store can't be opened: check "
            "spark.hadoop.hadoop.security.credential.provider.path and the store's password."
        ) from None
    if characters is None:
        raise SecretError(
            f"No credential store has the alias {alias!r}: add it with `hadoop credential create` "
            "and name the store in spark.hadoop.hadoop.security.credential.provider.path."
        )
    with unlogged_gateway():
        return str(jvm_of(spark).java.lang.String.valueOf(characters)).encode()
