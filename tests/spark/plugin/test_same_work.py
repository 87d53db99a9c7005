"""With nothing forced, a filtered query does no more work than Spark's."""

import re
from uuid import uuid4

import pytest
from endings import ENDINGS, SINK
from indexed_tables import Events
from pyspark.sql import functions as F
from support import MODE, REFERENCE, checked_query, final_plan, rows, saved
from work import Meter

import lbf_spark as lbf

pytestmark = [pytest.mark.classic, pytest.mark.usefixtures("patient", "at_any_size")]
BROADCAST = "spark.sql.autoBroadcastJoinThreshold"
MEASURED_BROADCAST = "spark.sql.adaptive.autoBroadcastJoinThreshold"
SOLD = "SELECT v, k FROM sold JOIN buyers USING (k) WHERE c = 7"


@pytest.fixture
def at_any_size(conf):
    conf({"spark.lbf.threshold.stage_gap_nanos": 0, "spark.lbf.threshold.idle_share": 10**6})


@pytest.fixture(scope="module")
def meter(spark, tmp_path_factory):
    """Also makes the tables. The key of `sold` is not its first column."""
    folder = tmp_path_factory.mktemp("work")
    tables = {
        "sold": spark.range(8000, numPartitions=4).selectExpr("xxhash64(id) v", "id div 4 k"),
        "buyers": spark.range(2000).selectExpr("id k", "id % 100 c", "xxhash64(id) noise"),
        SINK: spark.sql("SELECT '' AS json"),
    }
    for name, table in tables.items():
        spark.catalog.dropTempView(name)  # Another test's would hide the table.
        table.write.saveAsTable(name, path=str(folder / name))
    yield Meter(spark)
    for name in tables:
        spark.sql(f"DROP TABLE {name}")


def both_runs(spark, meter, text, ending="collect"):
    """Spark's work, ours, and the DataFrame that we ran."""
    works, results = [], []
    for switch in (lbf.disable, lbf.enable):
        switch(spark)
        with meter.measuring() as (work, frames):
            frame, action = ENDINGS[ending](spark.sql(text))
            frames.append(frame)
            results.append(sorted(action()))
        works.append(work)
    assert lbf.explain(spark.sql(text)).filters
    lbf.disable(spark)
    assert results[0] == results[1] != []
    return *works, frame


def test_a_with_clause_that_spark_runs_once_runs_once(spark, meter):
    text = f"""WITH c AS (SELECT v, reflect('java.util.UUID', 'randomUUID') id FROM ({SOLD}))
        SELECT a.v, b.v FROM c a JOIN c b USING (id)"""
    sparks, ours, _ = both_runs(spark, meter, text)
    assert ours.beyond(sparks, 0) == []


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_probe_side_s_shuffle_goes_only_below_a_stage_that_reads_once(spark, conf, meter, ending):
    conf({MEASURED_BROADCAST: "4k"})
    text = SOLD.replace("sold", "(SELECT k, counted(v) v FROM sold)")
    sparks, ours, _ = both_runs(spark, meter, text, ending)
    assert (ours.beyond(sparks, 4096), ours.udf_rows) == ([], 8000)
    is_shuffled = any("hashpartitioning(k" in e and "sold" in str(of) for e, of in ours.exchanges)
    assert is_shuffled == (ending not in ("write", "groupBy"))


def test_a_shuffle_that_two_joins_share_stays_whatever_it_computes(spark, conf, meter):
    conf({MEASURED_BROADCAST: "4k"})
    joined = SOLD.replace("sold", "(SELECT k, counted(v) v FROM sold)")
    text = f"SELECT max(v) FROM ({joined}) UNION ALL SELECT min(v) FROM ({joined})"
    sparks, ours, _ = both_runs(spark, meter, text)
    assert (ours.beyond(sparks, 4096), ours.udf_rows) == ([], 8000)


@pytest.mark.parametrize("ending", ["coalesce", "orderBy"])
@pytest.mark.parametrize(
    "probe",
    [
        "(SELECT id k, counted(id) v FROM range(0, 8000, 1, 4))",
        "(SELECT * FROM (SELECT k, counted(v) v FROM sold) ANTI JOIN nobody USING (k))",
        "(SELECT k, v FROM (SELECT k, counted(v) v FROM sold) LEFT JOIN nobody USING (k))",
    ],
    ids=["sorted", "anti", "left"],
)
def test_a_shuffle_stays_if_its_side_is_sorted_or_its_join_is_removed(
    spark, conf, meter, probe, ending
):
    conf({MEASURED_BROADCAST: "4k"})
    nobody = "WITH nobody AS (SELECT id k FROM range(0, 9, 1, 1) WHERE id * 2 = 3)"
    slowly = "reflect('java.lang.Thread', 'sleep', if(k = 7, 300L, 0L)) = 'null'"
    hint = "BROADCAST" if "nobody" in probe else "COALESCE(1)"
    few = f"(SELECT /*+ {hint} */ k FROM buyers WHERE c = 7 AND {slowly})"
    text = f"{nobody} SELECT v, k FROM {probe} JOIN {few} USING (k)"
    sparks, ours, _ = both_runs(spark, meter, text, ending)
    assert ours.beyond(sparks, 4096) == []


def test_a_side_that_is_read_in_one_task_keeps_its_shuffle_below_a_write(spark, conf, meter):
    conf({MEASURED_BROADCAST: "4k"})
    text = SOLD.replace("sold", "(SELECT id div 4 k, id v FROM range(0, 8000, 1, 1))")
    _, ours, _ = both_runs(spark, meter, text, "write")
    assert any("hashpartitioning(k" in e and "Range" in str(of) for e, of in ours.exchanges)


def test_no_filter_shrinks_the_shuffle_that_would_take_back_a_broadcast_above_it(
    spark, conf, meter
):
    conf({BROADCAST: "30k"})
    some = "(SELECT k FROM sold WHERE v % 99 = 0) b"
    few = f"SELECT /*+ MERGE(b) */ k FROM buyers SEMI JOIN {some} USING (k)"
    text = f"SELECT v FROM sold JOIN (SELECT k, explode(sequence(1, 99)) FROM ({few})) USING (k)"
    assert "may grow after a shuffle" in str(checked_query(spark, text))


def broadcast_columns(frame):
    """For each broadcast in the final plan, the steps down to its first stage or scan."""
    return re.findall(r"BroadcastExchange(?:.*\n)+?.*(?:QueryStage|Scan)", final_plan(frame))


@pytest.mark.parametrize(
    "growth", ["explode(sequence(1, 200))", "repeat(string(k), 2000)", "max(string(k)) OVER ()"]
)
def test_a_side_that_may_outgrow_a_filtered_shuffle_is_measured_first(spark, conf, enable, growth):
    conf({BROADCAST: "4k"})
    some = "(SELECT k FROM buyers WHERE c = 7)"
    few = f"SELECT /*+ MERGE(b) */ k FROM sold SEMI JOIN {some} b USING (k)"
    text = f"SELECT v, more FROM sold JOIN (SELECT k, {growth} more FROM ({few})) USING (k)"
    enable()
    frame = spark.sql(text)
    assert not re.search("Generate|repeat|Window", "".join(broadcast_columns(frame)))
    assert 80 in [each.kept for each in lbf.explain(frame).filters]


def test_an_aggregate_that_cannot_outgrow_its_shuffle_is_still_broadcast(
    spark, conf, meter, enable
):
    conf({BROADCAST: "4k"})
    totals = "SELECT k + 1 k, max(noise) most FROM buyers WHERE c = 7 GROUP BY 1"
    slow = "SELECT /*+ LBF(b) */ v, k FROM sold JOIN buyers b USING (k) WHERE c < 50"
    enable()
    frame = spark.sql(f"SELECT max(most), sum(k) FROM ({slow}) LEFT JOIN ({totals}) USING (k)")
    assert "Aggregate" in "".join(broadcast_columns(frame))
    assert lbf.explain(frame).filters


def test_no_probe_waits_below_a_shuffle_that_could_spare_a_growing_broadcast(spark, conf, meter):
    conf({BROADCAST: "30k"})
    side = "(SELECT explode(sequence(c, 99)) k FROM (SELECT DISTINCT c FROM buyers WHERE k < 3))"
    totals = "(SELECT k, max(v), min(v) FROM sold GROUP BY k)"
    text = f"SELECT {{}} * FROM {totals} JOIN {side} s USING (k)"
    assert "may grow after a shuffle" in str(checked_query(spark, text.format("")))
    assert checked_query(spark, text.format("/*+ BROADCAST(s) */")).filters


@pytest.mark.parametrize("hint", ["BROADCAST", "MERGE"])
def test_no_rows_still_have_a_partition(spark, meter, enable, hint):
    enable(force=True)
    absent = "(SELECT k + 9000 k FROM buyers WHERE c = 7)"
    frame = spark.sql(f"SELECT /*+ {hint}(b) */ v FROM sold JOIN {absent} b USING (k)")
    assert frame.rdd.map(lambda row: row.v).top(3) == []
    assert lbf.explain(frame).filters[0].files_skipped == 4


def test_an_absent_key_leaves_a_partition(spark, enable, tmp_path):
    events = Events(spark, tmp_path, files=3)
    events.index(model=None)
    enable(**events.options)
    found = events.read().where("k = 'absent'")
    assert (found.rdd.top(3), lbf.explain(found).indexes[0].files_skipped) == ([], 3)


def test_too_many_combinations_are_not_looked_up(spark, enable, tmp_path):
    table = saved(spark.range(4000, numPartitions=4).selectExpr("id a", "id b"), tmp_path / "t")
    lbf.index(table, ["a", "b"], tmp_path / "f", secret=REFERENCE, model=None)
    enable(filters=tmp_path / "f", secret=REFERENCE)

    def used(count):
        found = table.where(F.col("a").isin(*range(count)) & F.col("b").isin(*range(count)))
        assert len(found.collect()) == count
        return lbf.explain(found).indexes[0]

    assert (used(60).files_read, used(70).code) == (1, "TooManyCombinations")


def test_a_scan_of_one_small_file_reads_little_of_a_large_index(spark, enable, tmp_path):
    for part, count in enumerate([600_000, 10]):
        rows = spark.range(count, numPartitions=1).selectExpr(f"xxhash64(id, {part}) k")
        rows.write.parquet(str(tmp_path / f"t/part={part}"))
    table = spark.read.parquet(str(tmp_path / "t"))
    lbf.index(table, "k", tmp_path / "f", secret=REFERENCE, model=None)
    enable(filters=tmp_path / "f", secret=REFERENCE)

    def code(keys):
        found = table.where("part = 1").where(F.col("k").isin(*range(keys)))
        found.collect()
        return lbf.explain(found).indexes[0].code

    assert (bool(code(2)), code(300)) == (False, "ScanIsCheaper")


@pytest.mark.skipif(MODE != "local", reason="The database is in the driver's memory.")
def test_a_day_that_the_jvm_s_zone_skipped_is_still_fetched(spark, tmp_path):
    url, java = f"jdbc:derby:memory:{uuid4().hex};create=true", spark._jvm.java
    java.lang.System.setProperty("derby.stream.error.file", str(tmp_path / "derby.log"))
    days = spark.sql("SELECT explode(sequence(DATE'2011-12-20', DATE'2012-01-09')) D")
    days.write.jdbc(url, "t")
    wanted = spark.range(1).selectExpr("date_add(DATE'2011-12-31', int(id)) D")
    before = java.util.TimeZone.getDefault()
    java.util.TimeZone.setDefault(java.util.TimeZone.getTimeZone("Pacific/Apia"))
    try:
        table = spark.read.jdbc(url, "t")

        def query():
            return table.join(wanted, "D", "semi").selectExpr("string(D)")

        assert rows(query()).total() == 2
        assert checked_query(spark, query).filters[0].kept == 2
    finally:
        java.util.TimeZone.setDefault(before)
