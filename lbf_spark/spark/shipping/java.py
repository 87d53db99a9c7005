"""Load the Java probe's jar into a session, so that users pass no `--jars`."""

from __future__ import annotations

import hashlib
from functools import cache
from typing import Any
from weakref import WeakKeyDictionary

from pyspark.sql import SparkSession

from lbf_spark import jvm
from lbf_spark.spark import session
from lbf_spark.spark.runtimes import classic
from lbf_spark.spark.shipping import artifacts, sealed_keys

UDF_NAME = "lbf_probe"
_PACKAGE = "lbfspark.spark"

_loaders: WeakKeyDictionary[object, Any] = WeakKeyDictionary()


@cache
def _probe_jar() -> tuple[str, bytes] | None:
    data = jvm.jar_bytes()
    return (f"lbf-probe-{hashlib.sha256(data).hexdigest()[:16]}.jar", data) if data else None


def load(spark: SparkSession) -> str:
    """What stands in the way, or nothing."""
    jar = _probe_jar()
    if jar is None:
        return "lbf-spark was installed without javac, so install a JDK and then lbf-spark again"
    if spark in _loaders:
        return ""
    try:
        artifacts.add(spark, *jar)
        if not session.of(spark).has_jvm:
            spark.udf.registerJavaFunction(UDF_NAME, f"{_PACKAGE}.ArtifactProbe", "boolean")
            _loaders[spark] = None
        else:
            _loaders[spark] = _driver_loader(spark, jar)
    except Exception as error:  # Managed clusters forbid this in many ways.
        return f"this cluster refused its jar ({session.gist(error)})"
    return ""


def _driver_loader(spark: SparkSession, jar: tuple[str, bytes]) -> Any:
    """Py4J doesn't see added jars. It has the key too: Spark tests local rows on the driver."""
    java = classic.jvm_of(spark).java
    paths = [
        artifacts.write_once(*jar),
        artifacts.write_once(sealed_keys.KEY_JAR, sealed_keys.key_jar()),
    ]
    urls = classic.java_array(spark, java.net.URL, [java.net.URL(path.as_uri()) for path in paths])
    return java.net.URLClassLoader(urls, spark._jsparkSession.getClass().getClassLoader())


def find_class(spark: SparkSession, name: str) -> Any:
    return _loaders[spark].loadClass(f"{_PACKAGE}.{name}")


def new(spark: SparkSession, name: str, *arguments: Any) -> Any:
    boxed = classic.java_array(spark, classic.jvm_of(spark).java.lang.Object, list(arguments))
    return find_class(spark, name).getConstructors()[0].newInstance(boxed)
