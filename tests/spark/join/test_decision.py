"""Who filters a join, and what the filter does to Spark's plan."""

import re

import pytest
from pyspark.sql import functions as F
from support import (
    MODE,
    REFERENCE,
    assert_filtered,
    at_most,
    built_join,
    checked_join,
    physical_plan,
    reason_of,
)
from work import records_read

import lbf_spark as lbf
from lbf_spark.spark import session

ROWS = 20_000_000  # Never read
WIDE = [f"concat('text', id + {i}) AS text{i}" for i in range(8)]


def wide(spark, key="id", partitions=4):
    return spark.range(ROWS, numPartitions=partitions).selectExpr(f"{key} AS k", *WIDE)


def keys(spark, *span):
    return spark.range(*span).selectExpr("id AS k")


@pytest.fixture(scope="module")
def stored(spark, tmp_path_factory):
    path = str(tmp_path_factory.mktemp("tables") / "sorted")
    frame = spark.range(40_000, numPartitions=4).selectExpr(
        "id AS k", "id % 9 AS a", "id * 2 AS b", "int(id / 10000) AS part"
    )
    frame.write.option("parquet.block.size", 8192).partitionBy("part").parquet(path)
    return spark.read.parquet(path)


@pytest.mark.classic
def test_it_runs_nothing_and_the_plugin_chooses_the_side(spark):
    sides = keys(spark, 0, 10**6, 20), wide(spark, "pmod(hash(id), 1000000)")
    assert records_read(spark, lambda: lbf.join(*sides, "k")) == 0
    (placed,) = lbf.explain(lbf.join(*sides, "k")).filters
    assert "LbfProbe" in physical_plan(lbf.join(*sides, "k")).partition("LbfGather")[2]
    assert placed.tested is None


def test_the_card_says_why_a_join_is_left_alone(spark):
    joined = lbf.join(keys(spark, 1000), keys(spark, 0, 1000, 20), "k", prune="left")
    assert "too few to repay" in lbf.explain(joined)._repr_html_()
    assert "lbf_probe" not in physical_plan(joined)


def test_a_built_filter_is_applied_as_told_even_where_it_cannot_pay(spark, engine):
    joined = checked_join(keys(spark, 50), keys(spark, 900), "k", engine=engine)
    (placed,) = lbf.explain(joined).filters
    assert (placed.probe, placed.kind) == ("left", f"built, {engine} engine")


@pytest.mark.classic
def test_a_join_with_a_rate_skips_row_groups(spark, stored):
    build = keys(spark, 3000, 5000).union(keys(spark, 31_000, 33_000))
    joined = lbf.join(stored, build, "k", prune="left", force=True, fpr=0.001)
    assert records_read(spark, joined.count) < 20_000


def test_the_plan_stays_clean(spark, stored, engine, conf):
    conf({"spark.sql.maxMetadataStringLength": 1000})
    joined = built_join(stored.where("a != 1"), keys(spark, 0, 40_000, 50), "k", engine=engine)
    text = physical_plan(joined.where("a != 2 AND part = 1").select("k"))
    tests = text.count("lbf_probe(") + text.count("lbf_contains(")
    assert tests == 1 + (MODE == "connect")  # There it checks the build side.
    assert text.index("lbf_probe(") < text.index("FileScan") < text.rindex("Exchange hash")
    assert "AdaptiveSparkPlan" in text
    assert "ReadSchema: struct<k:bigint,a:bigint>" in text
    assert "Not(EqualTo(a,1))" in text
    assert "Not(EqualTo(a,2))" in text
    assert re.search(r"PartitionFilters: \[[^\]]*= 1", text)


def test_dynamic_partition_pruning_reaches_through(spark, stored):
    joined = lbf.join(stored, keys(spark, 0, 40_000, 50), "k", force=True)
    parts = spark.range(4).selectExpr("int(id) AS part", "id * 7 AS name").where("name = 7")
    assert "dynamicpruning" in physical_plan(joined.join(F.broadcast(parts), "part"))


def test_jobs_are_labelled_and_the_label_is_put_back(spark):
    context = spark.sparkContext
    context.setJobGroup("labels", "mine")
    lbf.build(keys(spark, 99), "k")
    assert context.getLocalProperty("spark.job.description") == "mine"
    context._jsc.clearJobGroup()
    context._jsc.sc().listenerBus().waitUntilEmpty()
    job = context.statusTracker().getJobIdsForGroup("labels")[0]
    assert context._jsc.sc().statusStore().job(job).description().get() == "lbf-spark: sample"


def test_text_keys_are_never_sql(spark):
    probe = spark.range(100).selectExpr('concat("\' OR \\\\", id) AS k')
    assert_filtered(checked_join(probe, probe.where("length(k) = 7"), "k", prune="left"), 100)


@pytest.mark.parametrize(
    ("options", "by_plugin"),
    [
        ({"fpr": 0.001, "worst_case_fpr": 0.01, "secret": REFERENCE}, True),
        ({"model": "auto", "regions": 1, "engine": "jvm"}, True),
        ({"model": None}, False),
        ({"max_bytes": 9000}, False),
        ({"engine": "pandas"}, False),
    ],
    ids=str,
)
def test_whatever_the_plugin_can_do_goes_to_the_plugin(spark, options, by_plugin):
    joined = lbf.join(keys(spark, 900), keys(spark, 0, 900, 9), "k", force=True, **options)
    assert (len(joined.collect()), "lbf_probe" in physical_plan(joined)) == (100, True)
    assert lbf.explain(joined).filters[0].kind.startswith("built") != by_plugin


def test_the_plugin_meets_the_rate_that_join_is_given(spark):
    probe, build = (spark.range(n).selectExpr("string(id) k") for n in (60_000, 3000))
    passed = []
    for fpr in (0.2, 1e-4):
        joined = lbf.join(probe, build, "k", force=True, prune="left", fpr=fpr)
        assert len(joined.collect()) == 3000
        passed.append(lbf.explain(joined).filters[0].kept - 3000)
    assert passed[1] <= at_most(1e-4, 57_000) * 57_000 < passed[0]


def test_it_learns_spark_s_parallelism(spark):
    assert session.of(spark).cores() == 2


def test_it_steps_aside_from_a_stream_of_keys(spark):
    stream = spark.readStream.format("rate").load().selectExpr("value AS k")
    assert "keys never end" in reason_of(built_join(wide(spark), stream, "k", prune="left"))
    assert lbf.explain(stream).filters == []
