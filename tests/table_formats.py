"""Iceberg and Delta tables, for tests and benchmarks. Their jars must be on the class path."""

import time
from concurrent.futures import ThreadPoolExecutor
from glob import glob
from pathlib import Path
from uuid import uuid4

from pyspark.sql import functions as F


def formats_in(jars):
    """`jars` is a class path entry, which may end in a star."""
    names = " ".join(Path(jar).name for jar in glob(jars))
    return [kind for kind in ("iceberg", "delta") if kind in names]


def settings(jars, warehouse):
    needed = {
        "iceberg": {
            "spark.sql.catalog.ice": "org.apache.iceberg.spark.SparkCatalog",
            "spark.sql.catalog.ice.type": "hadoop",
            "spark.sql.catalog.ice.warehouse": f"{warehouse}/iceberg",
        },
        "delta": {
            "spark.sql.extensions": "io.delta.sql.DeltaSparkSessionExtension",
            "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
            "spark.databricks.delta.snapshotPartitions": "1",
        },
    }
    return {name: value for kind in formats_in(jars) for name, value in needed[kind].items()}


def create(rows, kind, merges_on_read=False, **properties):
    """One file for each partition of `rows`. Gives the table's name."""
    name = ("ice." if kind == "iceberg" else "") + f"t{uuid4().hex[:8]}"
    if merges_on_read and kind == "iceberg":
        properties |= {f"write.{c}.mode": "merge-on-read" for c in ("merge", "delete", "update")}
    elif merges_on_read:
        properties["delta.enableDeletionVectors"] = "true"
    writer = rows.writeTo(name).using(kind)
    for key, value in properties.items():
        writer = writer.tableProperty(key, value)
    writer.create()
    return name


def interrupted(keys, folder, action, meanwhile):
    """Runs `action` on `keys`, and `meanwhile` once it has begun to read them."""
    folder.mkdir()
    started, resumed = folder / "started", folder / "resumed"

    def held(key):
        try:
            started.touch(exist_ok=False)
        except FileExistsError:  # A MERGE can read its keys twice, and a core must stay free.
            return key
        while not resumed.exists():
            time.sleep(0.05)
        return key

    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(
            action, keys.coalesce(1).select(F.udf(held, "long")("id").alias("id"))
        )
        try:
            while not (started.exists() or running.done()):
                time.sleep(0.05)
            meanwhile()
        finally:
            resumed.touch()
        return running.result()
