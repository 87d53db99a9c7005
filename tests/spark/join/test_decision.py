"""Decisions, and what the filter does to Spark's plan."""

import re

import pytest
from pyspark.sql import functions as F
from support import MODE, REFERENCE, assert_filtered, at_most, checked_join, physical_plan
from work import records_read

import lbf_spark as lbf
from lbf_spark.spark import session

ROWS = 20_000_000  # Never read in full: a plan only samples.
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


def test_it_filters_the_larger_side_when_few_rows_match(spark):
    plan = lbf.plan_join(keys(spark, 0, 10**6, 20), wide(spark, "pmod(hash(id), 1000000)"), "k")
    assert (plan.decision, plan.side, plan.engine) == ("filter", "right", "jvm")
    assert plan.estimates["match_share"] == pytest.approx(0.05, abs=0.025)
    assert plan.estimates["build_keys"] == 50_000
    assert "filter the right side" in plan._repr_html_()


def test_it_steps_aside(spark, conf):
    few = keys(spark, 0, 10**6, 20)
    assert "too small" in lbf.plan_join(keys(spark, 1000), few, "k", prune="left").reason
    assert (
        "Most rows match"
        in lbf.plan_join(wide(spark, "pmod(hash(id), 999)"), keys(spark, 990), "k").reason
    )
    assert "too narrow" in lbf.plan_join(keys(spark, ROWS), few, "k", engine="pandas").reason
    conf({"spark.sql.autoBroadcastJoinThreshold": "10MB"})
    plan = lbf.plan_join(wide(spark), few, "k")
    assert "broadcast" in plan.reason
    assert "lbf_probe" not in physical_plan(plan.run())


@pytest.mark.classic
def test_it_leaves_a_side_that_is_not_shuffled_alone(spark):
    grouped = wide(spark).repartition("k").groupBy("k").count()
    assert "not shuffled" in lbf.plan_join(grouped, keys(spark, 0, 10**6, 20), "k").reason
    keys(spark, 1000).write.bucketBy(2, "k").saveAsTable("bucketed")
    assert (
        "bucketed"
        in lbf.plan_join(spark.table("bucketed"), keys(spark, 9), "k", prune="left").reason
    )


@pytest.mark.parametrize(
    ("span", "decision"),
    [
        ((0, ROWS // 50), "filter"),
        ((ROWS // 20, ROWS), "plain"),
        ((2 * ROWS, 2 * ROWS + 13_000_000), "filter"),
    ],
    ids=["only the start matches", "all but the start matches", "as many keys, none shared"],
)
def test_a_sorted_probe_does_not_fool_it(spark, span, decision):
    plan = lbf.plan_join(wide(spark, partitions=1), keys(spark, *span), "k", prune="left")
    assert plan.decision == decision, plan


def test_a_filtered_table_can_be_the_smaller_side(spark):
    one_day = spark.range(2 * ROWS).selectExpr("id % 100000 AS k", *WIDE).where("id < 5000")
    assert lbf.plan_join(one_day, wide(spark), "k").side == "right"


def test_planning_does_not_scan_the_probe(spark):
    assert (
        records_read(spark, lambda: lbf.plan_join(wide(spark), keys(spark, 99), "k")) < ROWS / 100
    )


@pytest.mark.classic
def test_a_join_with_a_rate_skips_row_groups(spark, stored):
    build = keys(spark, 3000, 5000).union(keys(spark, 31_000, 33_000))
    joined = lbf.join(stored, build, "k", prune="left", force=True, fpr=0.001)
    assert records_read(spark, joined.count) < 20_000


def test_the_plan_stays_clean(spark, stored, engine, conf):
    conf({"spark.sql.maxMetadataStringLength": 1000})
    joined = lbf.plan_join(
        stored.where("a != 1"), keys(spark, 0, 40_000, 50), "k", force=True, engine=engine
    ).run()
    text = physical_plan(joined.where("a != 2 AND part = 1").select("k"))
    assert text.count("lbf_probe(") == 1 + (MODE == "connect")  # There it checks the build side.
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
    assert bool(lbf.explain(joined).filters) == by_plugin


def test_the_plugin_meets_the_rate_that_join_is_given(spark):
    probe, build = (spark.range(n).selectExpr("string(id) k") for n in (60_000, 3000))
    passed = []
    for fpr in (0.2, 1e-4):
        joined = lbf.join(probe, build, "k", force=True, prune="left", fpr=fpr)
        assert len(joined.collect()) == 3000
        passed.append(lbf.explain(joined).filters[0].kept - 3000)
    assert passed[1] <= at_most(1e-4, 57_000) * 57_000 < passed[0]


def test_it_learns_spark_s_parallelism(spark):
    assert session.cores(spark) == 2


def test_it_steps_aside_from_a_stream_of_keys(spark):
    stream = spark.readStream.format("rate").load().selectExpr("value AS k")
    plan = lbf.plan_join(wide(spark), stream, "k", prune="left", model="auto")
    assert "keys never end" in plan.reason
    assert lbf.explain(stream).filters == []
