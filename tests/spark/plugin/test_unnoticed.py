"""Nothing but its speed shows that a query was filtered: not a retry, a rerun or `explain`."""

import re
import time
from concurrent.futures import ThreadPoolExecutor

import pyspark
import pytest
from pyspark.sql import Observation
from pyspark.sql import functions as F
from support import cancelled, checked_query, job_count, lose_shuffles, physical_plan, rows, saved

import lbf_spark as lbf

pytestmark = pytest.mark.classic
ADAPTIVE = "spark.sql.adaptive.enabled"
adaptive_or_not = pytest.mark.parametrize("is_adaptive", [True, False])


@pytest.fixture
def table_name(spark):
    made = []
    yield lambda name: made.append(name) or name
    for name in made:
        spark.sql(f"DROP TABLE IF EXISTS {name}")


def joined(spark, low=100):
    return spark.range(5000).join(spark.range(low, low + 50), "id")


def test_explain_runs_no_statement(spark, enable, table_name):
    enable(force=True)
    name = table_name("written")
    statements = [
        f"CREATE TABLE {name} (k long) USING parquet",
        f"TRUNCATE TABLE {name}",
        f"INSERT INTO {name} SELECT id FROM range(9) JOIN range(3) USING (id)",
    ]
    frames = [spark.sql(each) for each in statements]
    jobs = job_count(spark)
    explanations = [lbf.explain(each) for each in frames]
    assert job_count(spark) == jobs
    assert spark.table(name).count() == 3
    assert explanations[-1].filters[0].kept == 3


def test_explain_sees_into_a_cache(spark, enable):
    try:
        earlier = joined(spark, 7).cache()
        enable(force=True)
        later = joined(spark).cache()
        assert "cached while the plugin was off" in lbf.explain(earlier).joins[0].reason
        assert later.count() == 50
        assert lbf.explain(later.where("id > 1")).filters[0].kept == 50
    finally:
        spark.catalog.clearCache()


def test_explain_shows_only_this_query_s_counts(spark, enable):
    enable(force=True)

    def query(key="id * 2", low=0, where="id > 3", share=0.5):
        build = (
            spark.range(low, 50)
            .where(where)
            .sample(fraction=share, seed=1)
            .selectExpr(f"{key} k", "-id unused")
        )
        return spark.range(5000).selectExpr("id k", "id + 1 carried").join(build, "k")

    count = query().count()
    assert lbf.explain(query()).filters[0].kept == count
    for other in (query(key="id * 3"), query(low=1), query(where="id > 4"), query(share=0.6)):
        assert lbf.explain(other).filters[0].kept is None


def test_each_attempt_of_a_task_rests_at_the_same_rows(spark, conf, enable):
    conf({ADAPTIVE: False})
    enable()

    def tested_by_two_attempts():
        bursts = spark.range(4_000_000, numPartitions=2).selectExpr(
            "if(id % 200000 < 8192, 5, id) id"
        )
        frame, totals = bursts.join(spark.range(10), "id").agg(F.count("*")), []
        for _ in range(2):
            lose_shuffles(spark)
            frame.collect()
            totals.append(lbf.explain(frame).filters[0].tested)
        return tuple(totals)

    runs = [tested_by_two_attempts() for _ in range(3)]
    assert all(first == second for first, second in runs)
    assert len(set(runs)) > 1  # Each query has rests of its own.


@adaptive_or_not
def test_a_second_action_and_one_from_another_thread(spark, conf, enable, tmp_path, is_adaptive):
    conf({ADAPTIVE: is_adaptive})
    enable(force=True)
    frame = saved(spark.range(1000), tmp_path / "t").join(spark.range(5, 8), "id")
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(lambda: frame.rdd.count()).result() == 3
    assert len(frame.collect()) == len(frame.collect()) == 3


def test_a_second_action_reads_an_overwritten_file_as_spark_does(spark, enable, tmp_path):
    def two_actions():
        (tmp_path / "k.csv").write_text("1\n2\n")
        totals = F.broadcast(spark.range(10).groupBy("id").count())
        frame = spark.read.schema("id long").csv(str(tmp_path / "k.csv")).join(totals, "id")
        first = rows(frame)
        (tmp_path / "k.csv").write_text("3\n4\n")
        return first, rows(frame)

    expected = two_actions()
    enable(force=True)
    assert two_actions() == expected


@pytest.mark.skipif(pyspark.__version__ < "4", reason="Cancels jobs that have not started.")
@adaptive_or_not
def test_an_action_after_a_cancel_does_what_spark_s_does(spark, conf, enable, is_adaptive):
    conf({ADAPTIVE: is_adaptive})

    def after_a_cancel():
        frame = joined(spark)
        with pytest.raises(Exception, match="cancelled"):
            cancelled(spark, frame.collect)
        try:
            return len(frame.collect())
        except Exception as error:
            return "cancelled" in str(error)

    expected = after_a_cancel()
    enable(force=True)
    assert after_a_cancel() == expected


@adaptive_or_not
def test_cancelling_a_query_that_waits_for_its_source_ends_it(
    spark, conf, enable, tmp_path, is_adaptive
):
    conf({ADAPTIVE: is_adaptive})
    enable(force=True)
    started, context = tmp_path / "started", spark.sparkContext
    stuck = F.udf(lambda number: started.touch() or time.sleep(600) or number, "long")

    def run():
        context.setJobGroup("waiting", "", interruptOnCancel=True)
        spark.range(5000).join(
            spark.range(1, numPartitions=1).select(stuck("id").alias("id")), "id"
        ).collect()

    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(run)
        while not (started.exists() or running.done()):
            time.sleep(0.05)
        context.cancelJobGroup("waiting")
        assert "cancelled" in str(running.exception())
    context._jsc.sc().listenerBus().waitUntilEmpty()
    tracker = context.statusTracker()
    jobs = set(tracker.getJobIdsForGroup("waiting"))
    assert jobs
    assert not jobs & set(tracker.getActiveJobsIds())


def sleeping(tasks, seconds):
    pause = f"reflect('java.lang.Thread', 'sleep', {int(1000 * seconds)} + id * 0) = 'null'"
    return f"(SELECT id FROM range(0, {tasks}, 1, {tasks}) WHERE {pause})"


def test_a_query_that_fails_leaves_no_build_side_running(spark, conf, enable):
    conf({ADAPTIVE: False, "spark.lbf.threshold.stage_gap_nanos": 0})
    enable()
    context, failing = spark.sparkContext, "SELECT id, raise_error('bad') e FROM range(50000)"
    frame = spark.sql(f"SELECT * FROM ({failing}) RIGHT JOIN {sleeping(1, 600)} USING (id)")
    assert lbf.explain(frame).filters
    context.setJobGroup("failing", "", interruptOnCancel=True)
    try:
        with pytest.raises(Exception, match="bad"):
            frame.collect()
        tracker = context.statusTracker()
        context._jsc.sc().listenerBus().waitUntilEmpty()
        jobs = set(tracker.getJobIdsForGroup("failing"))
        assert len(jobs) == 2
        assert any(time.sleep(0.2) or not jobs & {*tracker.getActiveJobsIds()} for _ in range(100))
    finally:
        context.cancelJobGroup("failing")
        context._jsc.clearJobGroup()


def test_broadcasts_end_before_a_build_side_takes_the_slots(spark, conf, enable):
    conf({ADAPTIVE: False})
    enable(force=True)
    inner = f"SELECT /*+ BROADCAST(y) */ id FROM range(40) JOIN {sleeping(1, 0.5)} y USING (id)"
    frame = spark.sql(
        f"""SELECT /*+ LBF(s) */ id FROM range(999) JOIN range(5) s USING (id) UNION ALL
        SELECT /*+ BROADCAST(b) */ id FROM range(999) JOIN ({inner}) b USING (id)"""
    )
    before = job_count(spark)
    assert len(frame.collect()) == 6
    spark._jsc.sc().listenerBus().waitUntilEmpty()
    jobs = [spark._jsc.sc().statusStore().job(number) for number in range(before, job_count(spark))]
    # A broadcast's job has one stage, and a build side's has its shuffle's too.
    assert [job.stageIds().size() for job in jobs[:3]] == [1, 1, 2]


@adaptive_or_not
@pytest.mark.parametrize("hint", ["merge", "broadcast"])
def test_a_source_that_fails_or_is_empty_holds_nothing_up(
    spark, conf, enable, tmp_path, hint, is_adaptive
):
    conf({ADAPTIVE: is_adaptive})
    enable(force=True)
    failing = spark.range(9).where("if(id < 5, true, raise_error('no luck') IS NULL)")
    with pytest.raises(Exception, match="no luck"):
        spark.range(5000).join(failing.hint(hint), "id").collect()
    no_files = spark.read.schema("id long").parquet(str(tmp_path))
    for empty in (no_files, spark.range(9).where("id * 2 = 3")):
        assert spark.range(5000).join(empty.hint(hint), "id").count() == 0


@pytest.mark.parametrize(
    ("text", "key"),
    [("'oops'", "int(s)"), ("repeat('a', 200000)", "regexp_extract(s, '(a|1)*', 0)")],
)
@pytest.mark.parametrize("is_computed_first", [False, True])
def test_a_key_is_not_computed_for_a_row_that_a_lower_join_drops(
    spark, conf, tmp_path, text, key, is_computed_first
):
    conf({"spark.sql.ansi.enabled": True})
    table = saved(
        spark.sql(f"SELECT * FROM VALUES (1, '1'), (2, {text}) AS t(id, s)"), tmp_path / "t"
    )
    other = spark.sql("SELECT '1' s FROM range(1)").selectExpr(f"{key} AS o").localCheckpoint()

    def query():
        first = table.selectExpr("id", f"{key} AS k").sample(1.0) if is_computed_first else table
        kept = first.join(F.broadcast(spark.range(1, 2)), "id")
        return kept.join(other, F.expr(f"{'k' if is_computed_first else key} <=> o"), "right")

    assert checked_query(spark, query).filters


def test_observe_sees_every_row(spark, enable):
    enable(force=True)
    before, after = Observation(), Observation()
    frame = (
        spark.range(5000)
        .observe(before, F.count("*").alias("n"))
        .join(spark.range(9000, 9005), "id")
    )
    assert (frame.collect(), before.get) == ([], {"n": 5000})
    assert "observe after the join" in lbf.explain(frame).joins[0].reason
    frame = joined(spark).observe(after, F.count("*").alias("n"))
    assert (len(frame.collect()), after.get) == (50, {"n": 50})
    assert lbf.explain(frame).filters[0].kept == 50


def test_statistics_and_the_choice_of_a_broadcast_are_spark_s(spark, conf, enable, table_name):
    for name, count, *columns in [
        ("cbo_big", 200_000, "id % 1000 a", "id"),
        ("cbo_x", 1000, "id a", "id b"),
        ("cbo_y", 1000, "id b", "id % 10 c"),
    ]:
        spark.range(count).selectExpr(*columns).write.saveAsTable(table_name(name))
        spark.sql(f"ANALYZE TABLE {name} COMPUTE STATISTICS FOR ALL COLUMNS")
    # Printed statistics go by the thread's session, which an earlier test may have changed.
    spark._jvm.org.apache.spark.sql.SparkSession.setActiveSession(spark._jsparkSession)
    conf({"spark.sql.cbo.enabled": True, "spark.sql.autoBroadcastJoinThreshold": "100k"})

    def choices():
        small = "SELECT a FROM cbo_x JOIN cbo_y USING (b) WHERE c = 1"
        frame = spark.sql(f"SELECT id FROM cbo_big JOIN ({small}) USING (a)")
        statistics = frame._jdf.queryExecution().optimizedPlan().stats().toString()
        return (
            statistics,
            re.findall(r"\w+Join|Build\w+", physical_plan(frame)),
            bool(lbf.explain(frame).filters),
        )

    statistics, joins, _ = choices()
    enable(force=True)
    assert choices() == (statistics, joins, True)


@pytest.mark.parametrize("key", ["k", "id"])
@pytest.mark.parametrize("how", ["left", "right"])
def test_a_bucketed_table_is_read_as_spark_would(spark, enable, table_name, key, how):
    table = spark.range(1000).selectExpr("id", "id % 100 AS k")
    table.write.bucketBy(2, "id").saveAsTable(table_name("in_two"))

    def plan():
        frame = spark.table("in_two").join(spark.range(5).toDF(key), key, how)
        return re.findall(r"Bucketed: \w+|Exchange hash", physical_plan(frame))

    expected = plan()
    enable(force=True)
    assert plan() == expected
