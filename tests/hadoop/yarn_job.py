"""The pandas UDF and the plugin, on a saved filter. Argument: the folder with the data."""

import sys

from pyspark.sql import SparkSession

import lbf_spark as lbf

spark, folder = SparkSession.builder.getOrCreate(), sys.argv[1]
probe, build = (spark.read.parquet(f"/data/{name}") for name in ("probe", "build"))
with lbf.load(f"{folder}/filters/ids") as ids:
    found = [f"udf {probe.where(ids.udf()('id')).join(build, 'id').count()}"]
for options in ({}, {"filters": f"{folder}/filters"}):
    lbf.enable(spark, force=True, **options)
    joined = probe.join(build.hint("merge"), "id", "right")
    rows = len(joined.collect())
    (used,) = lbf.explain(joined).filters
    found.append(f"{used.kind} {rows} {used.kept < 300}")
spark.createDataFrame([(", ".join(found),)], "found string").coalesce(1).write.text(
    f"{folder}/found"
)
