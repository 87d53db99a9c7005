"""Open the files of a filter's table that its build did not read."""

from __future__ import annotations

import hashlib
import posixpath
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import StructField, StructType

from lbf_spark.plugin import scans
from lbf_spark.plugin.scans import Scan, ScanFile
from lbf_spark.spark.frames import columns
from lbf_spark.spark.runtimes import classic
from lbf_spark.spark.shipping import storage

Table = Mapping[str, Any]  # A record's `origin` and `reader`
_MERGED = {"mergeSchema": "true"}


def selected(frame: DataFrame, names: Sequence[str]) -> DataFrame:
    return frame.select([columns.find(frame, name, "The build side").column for name in names])


def all_keys(spark: SparkSession, table: Table) -> DataFrame:
    """In the types that the files store today, since ORC would silently narrow a wider value."""
    options = dict(table.get("reader", {}))
    if options.pop("schema", None):
        stored = scans.reopened(spark, table["origin"], options | _MERGED)
        if _has(stored, table["keys"]):
            return selected(stored, table["keys"])
    return selected(scans.reopened(spark, table["origin"], table.get("reader", {})), table["keys"])


def keys_in(scan: Scan, table: Table, files: list[ScanFile]) -> Iterator[DataFrame]:
    """The same for some of a scan's files: one frame for each set that stores the same types."""
    spark, width = scan.spark, len(table["keys"])
    scans.wait_until_changes_show(files)
    if "schema" in scan.options:
        try:
            stored = scans.reopened(spark, [scan.origin[0], *(f.path for f in files)], _MERGED)
        except Exception:  # Spark has several errors for schemas that differ.
            if len(files) == 1:
                raise
            for half in (files[::2], files[1::2]):
                yield from keys_in(scan, table, half)
            return
        types = {field.name.lower(): field.dataType for field in stored.schema.fields}
        recorded = spark.createDataFrame([], scan.options["schema"]).schema.fields
        schema = StructType(
            [StructField(f.name, types.get(f.name.lower(), f.dataType)) for f in recorded]
        )
        frame = scans.reopened(spark, table["origin"], scan.options | {"schema": schema})
        scan = Scan.of(spark, classic.analyzed(selected(frame, table["keys"]))) or scan
    rows = scan.rows(files)
    names = [f"c{at}" for at in range(len(rows.columns))]
    yield rows.toDF(*names).select(names[:width])


def beside(spark: SparkSession, roots: Sequence[str]) -> dict[str, str]:
    """What lies beside a table's paths, by a digest of each.

    Of several patterns, Spark keeps only the paths that matched. So whatever appears beside those
    later may belong to the table.
    """
    parts = [root.split("/") for root in roots]
    ends = range(-1, -min(map(len, parts)), -1)
    level = next((at for at in ends if len({each[at] for each in parts}) > 1), -1)
    patterns = set()
    for each in parts:
        pattern = [each[0], *map(storage.no_glob, each[1:])]
        pattern[level] = "*" + storage.no_glob(posixpath.splitext(each[level])[1])
        patterns.add("/".join(pattern))
    found = {path for pattern in patterns for path in storage.matching(spark, pattern)}
    return {
        hashlib.sha256(path.encode()).hexdigest()[:10]: path
        for path in found - set(roots)
        if not posixpath.basename(path).startswith(("_", "."))
    }


def appeared_beside(spark: SparkSession, table: Table) -> list[str]:
    if "beside" not in table:
        return []
    now = beside(spark, table["origin"][1:])
    return sorted(now[digest] for digest in now.keys() - set(table["beside"]))


def keys_beside(spark: SparkSession, table: Table) -> Iterator[DataFrame]:
    """What is not a table with these keys can't be part of this one."""
    for path in appeared_beside(spark, table):
        frame = None
        with suppress(Exception):  # Spark has many errors for a file of another format.
            frame = scans.reopened(spark, [table["origin"][0], path], {})
        if frame and _has(frame, table["keys"]):
            yield selected(frame, table["keys"])


def definition(spark: SparkSession, view: str) -> str:
    """A digest of the query that a catalog's view now stands for."""
    facts = dict(row[:2] for row in spark.sql(f"DESCRIBE EXTENDED {view}").collect())
    text = repr([facts.get("View Text"), facts.get("View Catalog and Namespace")])
    return hashlib.sha256(text.encode()).hexdigest()[:24]


def _has(frame: DataFrame, names: Sequence[str]) -> bool:
    return {name.lower() for name in names} <= {name.lower() for name in frame.columns}
