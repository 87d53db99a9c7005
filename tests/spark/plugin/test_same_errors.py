"""A filtered query fails when, and as, the plain one does. Our own faults fail no query."""

import re
import sys

import pyspark
import pytest
from pyspark.sql import functions as F
from support import checked_query, saved, succeed

import lbf_spark as lbf
from lbf_spark.plugin import loading

pytestmark = pytest.mark.classic
ADAPTIVE = "spark.sql.adaptive.enabled"
adaptive_or_not = pytest.mark.parametrize("is_adaptive", [True, False])


@pytest.fixture(autouse=True)
def ansi(conf):
    conf({"spark.sql.ansi.enabled": True})


def error_of(action):
    with pytest.raises(Exception, match="DIVIDE_BY_ZERO") as raised:
        action()
    return type(raised.value), re.sub(r"\d+|(?s:\n.*)|\S+-\S+-\S+", "", str(raised.value))


@adaptive_or_not
@pytest.mark.parametrize("hint", ["merge", "broadcast"])
@pytest.mark.parametrize("is_in_the_key", [True, False])
def test_an_error_keeps_its_class_and_message(
    spark, conf, enable, hint, is_in_the_key, is_adaptive
):
    conf({ADAPTIVE: is_adaptive, "spark.sql.constraintPropagation.enabled": False})
    bad = "10 div (k - 3)"

    def action():
        build = spark.range(9, numPartitions=1).selectExpr("id k")
        build = build if is_in_the_key else build.selectExpr(f"{bad} AS k")
        on = F.expr(f"id = {bad if is_in_the_key else 'k'}")
        spark.range(5000).join(build.hint(hint), on).collect()

    expected = error_of(action)
    enable(force=True)
    assert error_of(action) == expected


def test_an_error_in_a_stream_keeps_its_class_and_message(spark, enable, tmp_path):
    table = saved(spark.range(100), tmp_path / "table")

    def action(name):
        stream = spark.readStream.schema("id long").parquet(str(tmp_path / "table"))
        writer = stream.selectExpr("10 div (id - 3) AS id").join(table, "id").writeStream
        writer.option("checkpointLocation", str(tmp_path / name)).format("noop").trigger(
            availableNow=True
        ).start().awaitTermination()

    expected = error_of(lambda: action("plain"))
    enable(force=True)
    assert error_of(lambda: action("filtered")) == expected


def ratios(spark, value="if(pmod(hash(id), 50) > 40, 1 div (count - 1), 0)"):
    """Already partitioned by its key. Only its last partitions have a bad row."""
    return spark.range(300).repartition(50, "id").groupBy("id").count().selectExpr("id", value)


@adaptive_or_not
def test_a_side_that_spark_computes_in_part_is_not_computed_whole(spark, conf, is_adaptive):
    conf({ADAPTIVE: is_adaptive})
    probe, nothing = spark.range(5000), spark.range(5000).where("id * 2 = 3")

    def reason(query):
        return checked_query(spark, query).joins[0].code

    assert reason(lambda: probe.join(ratios(spark), "id", "right").limit(1).select(F.lit(1))) == (
        "LimitNeedsOnlyPart"
    )
    assert reason(lambda: nothing.join(ratios(spark).hint("LBF"), "id")) == "HintNotFollowed"
    assert reason(lambda: probe.join(ratios(spark, "count > 1"), "id", "right")) == ""
    lbf.enable(spark, force=True)
    try:
        joined = probe.join(ratios(spark), "id", "right")
        assert lbf.explain(joined).joins[0].code == "BuildSideMayFail"
        assert len(joined.take(1)) == len(joined.rdd.take(1)) == 1
    finally:
        lbf.disable(spark)


@pytest.mark.parametrize("has_generated_code", [True, False])
def test_a_build_side_that_a_limit_cuts_short_makes_no_filter(spark, conf, has_generated_code):
    """`grown` is guessed to be tiny, so Spark means to broadcast it, and then streams it."""
    conf({"spark.sql.autoBroadcastJoinThreshold": "100k"})
    conf({"spark.sql.codegen.wholeStage": has_generated_code})
    spark.sql(
        "SELECT DISTINCT explode(sequence(id * 50000, id * 50000 + 49999)) AS k "
        "FROM range(0, 2, 1, 2) WHERE id % 1 = 0"
    ).createOrReplaceTempView("grown")
    some = "SELECT count(*) FROM (SELECT id FROM grown JOIN range(1000) ON k = id LIMIT 5)"
    probe = f"SELECT 99999 - id AS b FROM range(3000) WHERE id % 2 + 5 IN ({some})"
    used = checked_query(spark, f"SELECT /*+ LBF(grown) */ b FROM ({probe}) JOIN grown ON k = b")
    assert {each.code for each in used.filters if each.build_keys == "k"} <= {
        "BuildSideReadInPart",
        "BuildSideNotRead",
    }
    assert "BuildSideReadInPart" in {each.code for each in used.filters}


@adaptive_or_not
def test_a_filter_that_cannot_be_made_passes_every_row(spark, conf, enable, is_adaptive):
    """The driver has lost the filter's throwaway key."""
    conf({ADAPTIVE: is_adaptive})
    enable(force=True)
    loader = loading.load(spark).getClass().getClassLoader()
    server = loader.loadClass("lbfspark.plugin.filters.KeyServer$")
    field = next(each for each in server.getDeclaredFields() if each.getName().endswith("keys"))
    field.setAccessible(True)
    keys = field.get(server.getField("MODULE$").get(None))
    for key in ("xxhash64(id)", "string(id)"):  # It is needed on the driver, and in the tasks.
        sides = (spark.range(size).selectExpr(f"{key} k") for size in (500, 20))
        joined = next(sides).join(next(sides), "k", "right")
        joined._jdf.queryExecution().optimizedPlan()
        kept = keys.snapshot()
        keys.clear()
        try:
            assert len(joined.collect()) == 20
        finally:
            getattr(keys, "$plus$plus$eq")(kept)
        assert lbf.explain(joined).filters[0].code == "MakingFailed"


@pytest.mark.parametrize("has_files", [True, False])
def test_an_empty_build_side_holds_nothing_up_when_spark_keeps_its_old_plan(
    spark, tmp_path, has_files
):
    """The plan without the join needs one more shuffle, since it loses the buckets."""
    spark.range(1000).write.bucketBy(4, "id").saveAsTable("in_four", path=str(tmp_path / "t"))
    (tmp_path / "keys").mkdir()
    if has_files:
        spark.range(50).selectExpr("id", "id w").write.parquet(str(tmp_path / "keys"), "append")
    spark.read.schema("id long, w long").parquet(str(tmp_path / "keys")).createOrReplaceTempView(
        "d"
    )
    text = """SELECT /*+ LBF(d) */ * FROM in_four t JOIN d USING (id) WHERE w % 100 = 77
        AND (id + w = 3 OR EXISTS (SELECT 1 FROM range(9) e WHERE e.id = t.id))"""
    try:
        assert checked_query(spark, text, force=False).filters
    finally:
        spark.sql("DROP TABLE in_four")


@pytest.mark.skipif(pyspark.__version__ < "4.1", reason="Needs recursive queries.")
def test_a_join_in_a_subquery_of_a_recursive_query_is_left_alone(spark):
    text = """WITH RECURSIVE r(n) AS (SELECT 1L UNION ALL
        SELECT (SELECT /*+ BROADCAST(r) */ id + 1 FROM r JOIN range(99) ON n = id))
        SELECT * FROM r LIMIT 4"""
    assert [join.code for join in checked_query(spark, text).joins] == ["RecursiveQuery"]


@adaptive_or_not
def test_equal_joins_that_are_filtered_differently_share_no_filter(spark, conf, is_adaptive):
    conf({ADAPTIVE: is_adaptive})
    a, b, c = spark.range(3000).selectExpr("id % 1000 AS id"), spark.range(300), spark.range(10)
    plain = a.join(b, "id").join(c, "id")
    filtered = lbf.join(lbf.join(a, b, "id", force=True), c, "id", force=True)
    for both in (filtered.union(plain), plain.union(filtered)):
        assert len(both.collect()) == 60


def test_a_hint_on_a_query_with_no_join_computes_no_more_rows(spark, enable):
    enable()
    first = spark.range(0, 100, 1, 4).selectExpr("10 div (id - 75) AS k").limit(2)
    assert first.hint("LBF").collect() == first.collect() == [(0,), (0,)]


LONG_KEYS = """
import lbf_spark as lbf
from pyspark.sql import SparkSession

spark = SparkSession.builder.master("local[1]").config("spark.driver.memory", "600m").getOrCreate()
spark.conf.set("spark.sql.autoBroadcastJoinThreshold", "-1")
lbf.enable(spark, force=True)
probe, build = (
    spark.range(size, numPartitions=parts).selectExpr("concat(id, repeat('x', 400000)) AS k")
    for size, parts in ((5, 2), (1100, 1))
)
joined = probe.join(build.hint("LBF"), "k", "semi").selectExpr("hash(k)")
print(len(joined.collect()), lbf.explain(joined).filters[0].kind)
"""


def test_long_keys_take_no_more_memory_than_short_ones():
    assert succeed(sys.executable, "-c", LONG_KEYS).stdout.split()[-2:] == ["5", "keyed"]
