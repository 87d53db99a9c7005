"""Recognise `createDataFrame` of a list: fixed bytes, put through PySpark's identity function."""

from __future__ import annotations

from typing import Any
from weakref import WeakKeyDictionary

from py4j.protocol import Py4JError
from pyspark.sql import SparkSession

from lbf_spark.spark.runtimes import classic

_LINEAGE = [*["MapPartitionsRDD"] * 3, "PythonRDD", "ParallelCollectionRDD"]
_PICKLE_HEADER = 11  # It holds the length, which varies with the batch size at the end.

_identities: WeakKeyDictionary[object, bytes] = WeakKeyDictionary()


def identity(spark: SparkSession) -> bytes:
    """That function as this process pickles it, or nothing if this PySpark works otherwise."""
    context = spark.sparkContext
    if context not in _identities:
        sample = classic.analyzed(spark.createDataFrame([(0,)], "n int"))
        _identities[context] = _function(spark, sample)
    return _identities[context]


def is_list(spark: SparkSession, leaf: Any) -> bool:
    function = _function(spark, leaf)
    return bool(function) and function == identity(spark)


def _function(spark: SparkSession, leaf: Any) -> bytes:
    if leaf.nodeName() != "LogicalRDD":
        return b""
    lineage = [leaf.rdd()]
    while len(lineage) < len(_LINEAGE) and lineage[-1].dependencies().size() == 1:
        lineage.append(lineage[-1].dependencies().head().rdd())
    if [rdd.getClass().getSimpleName() for rdd in lineage] != _LINEAGE:
        return b""
    try:
        field = lineage[-2].getClass().getDeclaredField("func")
        field.setAccessible(True)
        as_bytes = classic.jvm_of(spark).scala.reflect.ClassTag.Byte()
        command = bytes(field.get(lineage[-2]).command().toArray(as_bytes))
    except Py4JError:  # Managed clusters may forbid reflection.
        return b""
    function, separator, _ = command[_PICKLE_HEADER:].partition(b"pyspark.serializers")
    return function + separator if separator else b""
