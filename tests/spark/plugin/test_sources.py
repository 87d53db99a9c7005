"""A filter is made from the rows that the join itself reads, whatever they come from."""

import os
import re
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
from pyspark.sql import Window
from pyspark.sql import functions as F
from support import (
    at_most,
    checked_query,
    final_plan,
    job_count,
    killing,
    lose_shuffles,
    rows,
    saved,
)

import lbf_spark as lbf

classic = pytest.mark.classic
ADAPTIVE = "spark.sql.adaptive.enabled"
adaptive_or_not = pytest.mark.parametrize("is_adaptive", [True, False])


def events(spark):
    return spark.range(400, numPartitions=2).selectExpr("id % 100 AS k", "id", "id / 7 AS amount")


def latest(spark):
    newest_first = Window.partitionBy("k").orderBy(F.desc("id"))
    return (
        events(spark).withColumn("n", F.row_number().over(newest_first)).where("n = 1 AND id > 379")
    )


SOURCES = {
    "window": latest,
    "udf": lambda spark: events(spark).where(F.udf(lambda n: n % 100 < 20, "boolean")("id")),
    "having": lambda spark: (
        events(spark).groupBy("k").agg(F.sum("amount").alias("s")).where("s > 131")
    ),
    "top": lambda spark: events(spark).orderBy(F.desc("amount")).limit(20),
    "sample": lambda spark: events(spark).sample(fraction=0.05, seed=1),
    "random": lambda spark: events(spark).where("rand(1) < 0.05"),
    "list": lambda spark: spark.createDataFrame([(k,) for k in range(20)], "k long"),
    "pandas": lambda spark: spark.range(20).toDF("k").mapInPandas(lambda each: each, "k long"),
}


@adaptive_or_not
@pytest.mark.parametrize("name", SOURCES)
def test_any_source_gives_a_filter_of_just_its_keys(spark, conf, name, is_adaptive):
    conf({ADAPTIVE: is_adaptive})
    build = SOURCES[name](spark).select("k")
    (used,) = checked_query(spark, lambda: spark.range(200_000).toDF("k").join(build, "k")).filters
    assert (used.kind, used.tested, used.kept) == ("exact", 200_000, len(rows(build)))


@classic
@adaptive_or_not
@pytest.mark.parametrize("hint", ["merge", "broadcast"])
def test_nothing_runs_twice(spark, conf, enable, hint, is_adaptive):
    conf({ADAPTIVE: is_adaptive})
    calls = spark.sparkContext.accumulator(0)

    def counted(number):
        calls.add(1)
        return (number,)

    numbers = spark.sparkContext.parallelize(range(30), 2).map(counted)
    build = spark.createDataFrame(numbers, "id long").hint(hint)
    twice = (
        spark.range(5000)
        .join(build, "id", "right")
        .union(spark.range(7).join(build, "id", "right"))
    )
    expected, plain_calls = rows(twice.alias("plain")), calls.value
    enable(force=True)
    assert rows(twice) == expected
    assert calls.value - plain_calls == plain_calls == 30
    assert sorted(each.kept for each in lbf.explain(twice).filters) == [7, 30]


@classic
def test_a_filter_takes_no_job_of_its_own(spark, enable):
    def jobs():
        before = job_count(spark)
        spark.range(5000).join(spark.range(0, 5000, 50), "id").collect()
        return job_count(spark) - before

    plain = jobs()
    enable(force=True)
    assert jobs() == plain


@classic
def test_a_cache_and_lbf_join_give_a_filter(spark):
    build = SOURCES["udf"](spark).select("k").cache()
    try:
        joined = lbf.join(spark.range(5000).toDF("k"), build, "k", force=True)
        assert joined.count() == 80
        assert lbf.explain(joined).filters[0].kept == 20
    finally:
        build.unpersist()


def test_a_text_file_is_read_with_the_query_s_own_columns(spark, tmp_path):
    (tmp_path / "in.csv").write_text("1,10\n2,oops\n3,oops\n")
    table = spark.read.schema("id long, v int, _corrupt_record string").csv(
        str(tmp_path / "in.csv")
    )
    bad = F.broadcast(table.where("_corrupt_record IS NOT NULL"))
    assert checked_query(spark, lambda: spark.range(10).join(bad, "id")).filters[0].kept == 2


@classic
@adaptive_or_not
@pytest.mark.parametrize("key", ["xxhash64(id)", "string(id)"])
def test_past_the_driver_s_room_the_filter_is_made_on_executors(spark, conf, key, is_adaptive):
    conf({ADAPTIVE: is_adaptive})

    def query():
        probe, build = (spark.range(0, 200_000, step).selectExpr(f"{key} k") for step in (1, 10))
        return probe.join(build, "k", "right").agg(F.count("*"))

    before = job_count(spark)
    checked_query(spark, query)
    usual, before = job_count(spark) - before, job_count(spark)
    (used,) = checked_query(spark, query, memory_limit="64k").filters  # The keys take 160 kB.
    assert (used.kind, job_count(spark) - before) == ("keyed", usual + 1)
    assert used.bytes <= 64 << 10
    assert 0 <= (used.kept - 20_000) / 180_000 <= at_most(0.01, 180_000)


def test_it_gives_up_on_a_filter_over_the_limit_or_more_keys_than_rows(spark, conf):
    def join(count, build):
        return lambda: spark.range(count).join(build, "id", "right").agg(F.count("*"))

    (limited,) = checked_query(spark, join(9, spark.range(10**5)), memory_limit="64k").filters
    assert "larger than spark.lbf.memory_limit" in limited.kind
    conf({"spark.lbf.threshold.stage_gap_nanos": 0})
    grown = spark.range(17).selectExpr("explode(sequence(id * 5000, id * 5000 + 4999)) AS id")
    (dropped,) = checked_query(spark, join(20_000, grown), force=False).filters
    assert "more keys than its probe side has rows" in dropped.kind


@classic
def test_spark_still_splits_coalesces_and_switches_to_a_broadcast(spark, conf, enable):
    skew = "spark.sql.adaptive.skewJoin."
    conf({"spark.sql.shuffle.partitions": 20, skew + "skewedPartitionThresholdInBytes": "10k"})
    conf({"spark.sql.adaptive.advisoryPartitionSizeInBytes": "10k"})
    enable(force=True)
    probe = spark.range(60_000, numPartitions=4).selectExpr(
        "if(id % 2 = 0, 7, id) AS k", "xxhash64(id) v"
    )

    def plan():
        return final_plan(probe.join(spark.range(100).toDF("k"), "k"))

    assert re.search(r"(?s)skew=true.*coalesced and skewed.*lbf_probe.*lbf_gather", plan())
    conf({"spark.sql.adaptive.autoBroadcastJoinThreshold": "1m"})
    switched = plan()
    assert "BroadcastHashJoin" in switched
    assert switched.count("ShuffleQueryStage") == 2
    totals = final_plan(probe.join(spark.range(100).toDF("k"), "k").agg(F.max("v")))
    assert "hashpartitioning(k" not in totals.partition("BroadcastQueryStage")[0]


@classic
def test_an_aggregate_that_filters_two_tables_is_computed_once(spark, enable, tmp_path):
    for name, count in (("big_items", 20_000), ("big_sales", 5000)):
        table = spark.range(count).selectExpr("id % 5000 AS k", f"id AS {name}_id")
        saved(table, tmp_path / name).createOrReplaceTempView(name)
    enable(force=True)
    heavy = "SELECT k FROM big_items GROUP BY k HAVING sum(big_items_id) > 49900"
    query = spark.sql(f"SELECT * FROM big_sales JOIN big_items USING (k) WHERE k IN ({heavy})")
    assert len(re.findall(r"HashAggregate.*=\[sum\(", final_plan(query))) == 1
    assert {each.probe for each in lbf.explain(query).filters} == {"big_items", "big_sales"}


@classic
@pytest.mark.parametrize(("key", "in_batches"), [("id", True), ("string(id)", False)])
def test_a_target_takes_idle_cores_and_gets_its_filter_late(
    spark, conf, enable, tmp_path, key, in_batches
):
    """The source's one task ends only once the target has started."""
    started = tmp_path / "started"

    def slowly(batches):
        yield from batches
        while not started.exists():
            time.sleep(0.05)

    conf({"spark.lbf.threshold.idle_share": 0})
    build = spark.range(0, 80_000_000, 400, numPartitions=1).mapInPandas(slowly, "id long")
    probe = spark.range(8_000_000, numPartitions=4).selectExpr(f"{key} AS k")
    probe = saved(probe, tmp_path / "probe") if in_batches else probe
    enable()
    joined = probe.join(build.selectExpr(f"{key} AS k"), "k", "right").agg(F.count("*"))
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(joined.collect)
        while not (running.done() or lbf.explain(joined).filters[0].kind):
            time.sleep(0.1)
        started.touch()
        assert running.result()[0][0] == 200_000
    (first,) = lbf.explain(joined).filters
    assert ("cores were idle" in first.kind, first.kept < first.tested / 2) == (True, True)
    lose_shuffles(spark)
    assert joined.collect()[0][0] == 200_000
    (again,) = lbf.explain(joined).filters
    assert (again.tested, again.kept) == (2 * first.tested, 2 * first.kept)


@classic
def test_an_empty_probe_side_does_not_wait_for_a_slow_build_side(spark, enable):
    pause = "reflect('java.lang.Thread', 'sleep', 3000 + id * 0) = 'null'"
    stuck = spark.range(0, 20, 1, 1).where(pause).selectExpr("id * 3 AS k")
    nothing = spark.range(0, 2_000_000, 1, 2).where("id % 2 > 1").selectExpr("id + 1 AS k")
    enable()
    spark.sparkContext.setJobGroup("stuck", "", interruptOnCancel=True)
    try:
        joined = nothing.join(stuck, "k")
        assert joined.collect() == []
        assert "cores were idle" in lbf.explain(joined).filters[0].kind
    finally:
        spark.sparkContext.cancelJobGroup("stuck")
        spark.sparkContext._jsc.clearJobGroup()


@classic
def test_without_adaptive_execution_a_wait_ends_too(spark, conf, enable, tmp_path):
    """The build side ends only once the probe side has started."""
    started = tmp_path / "started"

    def waiting(batches):
        while not started.exists():
            time.sleep(0.05)
        yield from batches

    def starting(batches):
        started.touch()
        yield from batches

    conf({ADAPTIVE: False, "spark.lbf.threshold.stage_gap_nanos": 0})
    build = spark.range(0, 1000, 100, 1).mapInArrow(waiting, "id long").where("id < 500")
    enable()
    joined = spark.range(9000).union(spark.range(1).mapInArrow(starting, "id long"))
    joined = joined.join(build, "id", "right")
    assert sorted(row.id for row in joined.collect()) == [0, 0, 100, 200, 300, 400]
    assert {each.code for each in lbf.explain(joined).filters} == {"WaitedLongEnough"}


@classic
def test_a_build_side_that_a_subquery_is_computing_already_is_shared(spark, conf):
    conf({ADAPTIVE: False})
    pause = "reflect('java.lang.Thread', 'sleep', 100 + id * 0) = 'null'"
    join = f"range({{}}) l RIGHT JOIN (SELECT id FROM range(0, 9, 1, 1) WHERE {pause}) r USING (id)"
    text = f"SELECT id, (SELECT count(*) FROM {join.format(50)}) FROM {join.format(5000)}"
    assert len(checked_query(spark, text).filters) == 2


@classic
def test_a_filter_takes_at_most_64_of_a_key_s_columns(spark):
    columns = [f"id + {number} AS c{number}" for number in range(70)]
    probe, build = (spark.range(rows).selectExpr(*columns).localCheckpoint() for rows in (500, 9))
    (used,) = checked_query(spark, lambda: probe.join(build, build.columns, "right")).filters
    assert (used.probe_keys.count(",") + 1, 9 <= used.kept < 30) == (64, True)


@classic
def test_a_list_of_ids_skips_a_sorted_table_with_no_hint(spark, conf, tmp_path):
    conf({"spark.sql.autoBroadcastJoinThreshold": "10m"})
    rows = spark.range(1_500_000, numPartitions=6).selectExpr("id div 10 AS k", "xxhash64(id) v")
    table, ids = saved(rows, tmp_path / "t"), spark.range(70_000, 70_050, 1, 1).toDF("k")
    (tmp_path / "ids.csv").write_text("70000\n70001\n")
    for listed in (
        saved(ids, tmp_path / "ids"),
        spark.read.schema("k long").csv(str(tmp_path / "ids.csv")),
        spark.sql("VALUES (70000L), (70001L)").toDF("k"),
        spark.createDataFrame(ids.toPandas()),
        spark.createDataFrame([(70_000,)], "k long"),
    ):
        query = partial(table.join, listed, "k")
        assert checked_query(spark, query, force=False).filters[0].files_skipped == 5


def drifting(spark, marker):
    """Gives other keys once `marker` exists."""
    key = F.udf(lambda number: number + 1000 * os.path.exists(marker), "long")
    return (
        spark.range(200, numPartitions=2).select(key("id").alias("k")).where("k >= 0 OR k IS NULL")
    )


@classic
@adaptive_or_not
@pytest.mark.parametrize("options", [{}, {"memory_limit": "1k"}])
def test_a_source_that_changes_when_computed_again_is_an_error(
    spark, conf, enable, tmp_path, options, is_adaptive
):
    conf({ADAPTIVE: is_adaptive})
    enable(force=True, **options)
    joined = (
        spark.range(5000).toDF("k").join(drifting(spark, str(tmp_path / "later")), "k", "right")
    )
    first = rows(joined)
    assert lbf.explain(joined).filters[0].kept < 400
    lose_shuffles(spark)
    assert rows(joined) == first
    (tmp_path / "later").touch()
    lose_shuffles(spark)
    with pytest.raises(Exception, match=r"gave other keys.*Make the DataFrame again"):
        joined.collect()


@pytest.mark.cluster
@pytest.mark.skipif(not os.path.exists("/proc"), reason="Finds the executor through /proc.")
@pytest.mark.parametrize("does_change", [False, True])
def test_a_killed_executor_never_mixes_two_versions(spark, enable, tmp_path, does_change):
    (tmp_path / "armed").touch()
    killed = str(tmp_path / "killed")
    build = drifting(spark, killed if does_change else killed + "-never")
    # Enough tasks that each executor writes some.
    build = build.union(build).union(build).union(build)
    enable(force=True)
    joined = spark.range(5000).selectExpr("id k", "id").join(build, "k", "right")
    joined = joined.select("id", killing(killed, str(tmp_path / "armed"))("k"))
    if does_change:
        with pytest.raises(Exception, match="gave other keys"):
            joined.collect()
    else:
        assert sorted(row.id for row in joined.collect()) == sorted(4 * [*range(200)])
    assert os.path.exists(killed)
