"""Get the plugin into a live session."""

from __future__ import annotations

import os
import threading
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

from pyspark.sql import DataFrame, SparkSession

from lbf_spark.errors import LbfError
from lbf_spark.plugin.compiling import plugin_jar
from lbf_spark.spark import session
from lbf_spark.spark.runtimes import classic
from lbf_spark.spark.shipping import artifacts

EXTENSION = "lbfspark.Extension"
_PLUGIN = "lbfspark.plugin.Plugin"

_lock = threading.Lock()
# One class loader for each JVM: Spark tells rules and plan nodes apart by their classes.
_loaded: WeakKeyDictionary[object, tuple[Path, Any] | str] = WeakKeyDictionary()


def has_extension(spark: SparkSession) -> bool:
    return EXTENSION in (spark.conf.get("spark.sql.extensions", None) or "")


def load(spark: SparkSession, retry: bool = True) -> Any:
    """The JVM's `Plugin`, installed in this session and idle. On Connect it is None."""
    if not session.of(spark).has_jvm:
        if not has_extension(spark):
            raise LbfError(
                "This Connect server lacks the plugin: start it with "
                f'--jars "$(lbf-spark jar)" --conf spark.sql.extensions={EXTENSION}.'
            )
        return None
    with _lock:
        plugin = _of_extension(spark) or _compiled(spark, retry)
    plugin.install(spark._jsparkSession)
    return plugin


def obstacle(spark: SparkSession) -> str:
    """Why the plugin doesn't load, or nothing. A failed compile is not tried again."""
    try:
        load(spark, retry=False)
    except LbfError as error:
        return str(error)
    return ""


def is_callable(spark: SparkSession) -> bool:
    """Whether this process can ask the plugin about a table's files."""
    return session.of(spark).has_jvm and not obstacle(spark)


def _of_extension(spark: SparkSession) -> Any:
    if not has_extension(spark):
        return None
    state = spark._jsparkSession.sessionState()
    for rule in classic.each(state.analyzer().extendedResolutionRules()):
        if rule.getClass().getName().startswith("lbfspark."):
            return rule.getClass().getClassLoader().loadClass(_PLUGIN).newInstance()
    return None  # It is named, but its jar is missing, which Spark only warns of.


def _compiled(spark: SparkSession, retry: bool) -> Any:
    gateway, java = spark.sparkContext._gateway, classic.jvm_of(spark).java
    known = _loaded.get(gateway)
    if isinstance(known, str) and not retry:
        raise LbfError(known)
    try:
        if not isinstance(known, tuple):
            home, path = map(java.lang.System.getProperty, ("java.home", "java.class.path"))
            jars = [Path(entry) for entry in path.split(os.pathsep) if entry.endswith(".jar")]
            jar = plugin_jar(os.path.join(home, "bin", "java"), jars)
            urls = classic.java_array(spark, java.net.URL, [java.net.URL(jar.as_uri())])
            parent = spark._jsparkSession.getClass().getClassLoader()
            known = jar, java.net.URLClassLoader(urls, parent).loadClass(_PLUGIN).newInstance()
            _loaded[gateway] = known
        artifacts.add(spark, known[0].name, known[0].read_bytes())
    except LbfError as error:
        _loaded[gateway] = str(error)
        raise
    except Exception as error:  # Managed clusters forbid this in many ways.
        raise LbfError(
            f"This cluster refused the plugin's jar ({session.gist(error)}): install the jar from "
            f"`lbf-spark jar`, and set spark.sql.extensions={EXTENSION}."
        ) from None
    return known[1]


def requested(
    joined: DataFrame, force: bool, prune: str, options: Mapping[str, str] | None = None
) -> DataFrame:
    """The same join, marked for the plugin to filter whether or not it is enabled.

    For this one join, `options` replace the `spark.lbf.*` properties of the same names.
    """
    spark, settings = joined.sparkSession, {**(options or {}), "force": str(force)}
    words = [prune, *(f"{name}={text}" for name, text in settings.items())]
    if not session.of(spark).has_jvm:
        return joined.hint("lbf_join", *words)
    array = classic.java_array(spark, classic.jvm_of(spark).java.lang.String, words)
    return classic.Classic(spark).frame_of(load(spark).request(classic.analyzed(joined), array))
