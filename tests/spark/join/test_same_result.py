"""Joins on which a filter could change the plain join's rows, columns or errors, on every path."""

import re
from collections import Counter

import pytest
from pyspark.sql import functions as F
from support import MODE, physical_plan, rows, saved

import lbf_spark as lbf


@pytest.fixture(
    params=[{"fpr": 0.01}, {"backup": "fuse"}, {"engine": "pandas"}],
    ids=["plugin", "built", "pandas"],
)
def join(request):
    return lambda *sides: lbf.join(*sides, force=True, prune="left", **request.param)


def test_the_hour_that_the_clocks_skip(spark, conf, join, tmp_path):
    conf({"spark.sql.session.timeZone": "America/Los_Angeles"})
    local = saved(spark.sql("SELECT timestamp_ntz'2024-03-10 02:30:00' k"), tmp_path / "t")
    instant = spark.sql("SELECT explode(array(timestamp'2024-03-10 03:30:00')) k").localCheckpoint()
    for probe in (local, local.selectExpr("CAST(k AS timestamp) k")):
        assert join(probe, instant, "k").count() == 1


@pytest.mark.skipif(MODE != "local", reason="The database lives in the driver's memory.")
def test_a_database_with_its_own_text_order(spark, join, tmp_path):
    spark._jvm.System.setProperty("derby.stream.error.file", str(tmp_path / "derby.log"))
    url = "jdbc:derby:memory:names;create=true;territory=en_US;collation=TERRITORY_BASED"
    names = spark.sql("SELECT explode(split('Zoe Adam bob carl Dave eve Fay gus Hal ivy', ' ')) k")
    names.write.option("createTableColumnTypes", "k VARCHAR(20)").jdbc(url, "t", "overwrite")
    assert join(spark.read.jdbc(url, "t"), names, "k").count() == 10


@pytest.mark.parametrize(
    "key",
    [
        "unix_millis(current_timestamp())",
        "id + int(rand() * 2)",
        "hash(uuid())",
        "spark_partition_id()",
        "(SELECT id FROM range(9) LIMIT 1)",
        "int(`rand`())",
    ],
)
def test_an_unknown_function_is_unsafe_wherever_it_stands(spark, conf, key):
    conf({"spark.sql.maxPlanStringLength": "1024"})
    wide = spark.range(100).selectExpr("id", *[f"id + {i} p{i}" for i in range(30)])
    assert lbf.prefilter(spark.range(1000), wide, "id").count() == 100
    with pytest.raises(lbf.LbfError, match="depends on"):
        lbf.prefilter(spark.range(1000), wide.withColumn("id", F.expr(key).cast("long")), "id")


def test_no_error_from_a_row_that_the_plain_join_never_evaluates(spark, conf, join, tmp_path):
    conf({"spark.sql.ansi.enabled": True})
    raw = saved(spark.sql("SELECT * FROM VALUES ('1', 'n'), ('x', 't') t(s, kind)"), tmp_path / "a")
    numbers = raw.join(saved(spark.sql("SELECT 'n' kind"), tmp_path / "b"), "kind")
    one = spark.range(1, 2)
    assert join(numbers, one, F.col("s") == F.col("id")).count() == 1
    assert join(numbers.selectExpr("coalesce(bigint(s), 0) id"), one, "id").count() == 1
    pairs = saved(spark.sql("SELECT * FROM VALUES (7L, 4L), (9L, 0L) t(a, b)"), tmp_path / "c")
    assert join(spark.range(2000), pairs, F.expr("b != 0 AND id = a % b")).count() == 1
    unread = spark.range(3).withColumn("host", F.expr("parse_url('bad url' || id, 'HOST')"))
    assert join(spark.range(5), unread, "id").select("id").count() == 3


def test_an_error_of_the_plain_join_is_kept(spark, conf, join):
    conf({"spark.sql.ansi.enabled": True})
    probe = spark.range(9).selectExpr("if(id = 7, 'x', string(id)) s")
    with pytest.raises(Exception, match="CAST_INVALID_INPUT"):
        join(probe, spark.range(3), F.col("s") == F.col("id")).collect()


def test_hidden_columns_and_hints_survive(spark, join, tmp_path):
    a, b, c = (saved(spark.range(n).toDF("k"), tmp_path / str(n)) for n in (9, 3, 2))
    for select in ([a.k, c.k], [a["k"], b["k"]]):
        inner = b.join(c, "k", "left")
        assert rows(join(a, inner, "k").select(select)) == rows(a.join(inner, "k").select(select))
    on = F.col("a.k") == F.col("b.k")
    sizes = join(a.alias("a"), b.alias("b"), on).select(
        "a._metadata.file_size", "b._metadata.file_size"
    )
    assert sizes.count() == 3
    hinted = join(spark.range(100).hint("shuffle_hash"), spark.range(5), "id")
    assert re.search(r"(\w+Join) \[", physical_plan(hinted))[1] == "ShuffledHashJoin"


def test_input_file_name(spark, join, tmp_path):
    probe = saved(spark.range(0, 4, 1, 2), tmp_path / "t").coalesce(1)
    names = join(probe, F.broadcast(spark.range(4)), "id").select(F.input_file_name())
    assert sorted(Counter(names.collect()).values()) == [2, 2]


def test_large_arrow_types(spark, conf, distributed, engine):
    conf({"spark.sql.execution.arrow.useLargeVarTypes": "true", "spark.lbf.engine": engine})
    build = spark.range(0, 50_000_000, 5000).selectExpr("cast(id AS string) k", "id")
    assert lbf.build(build, "k").apply(build).count() == 10_000
    assert lbf.build(spark.range(9000), "id").report.exact_keys == 9000
