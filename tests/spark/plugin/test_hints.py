"""The hints LBF and NO_LBF, and `lbf_explain` in SQL."""

import re
from functools import partial

import pyspark
import pytest
from pyspark.errors import AnalysisException
from pyspark.sql import functions as F
from support import MODE, checked_query, physical_plan, rows, saved

import lbf_spark as lbf

JOIN = "SELECT {} count(*) FROM many m {} JOIN few f ON m.id = f.id"


@pytest.fixture(scope="module", autouse=True)
def tables(spark):
    spark.range(500).createOrReplaceTempView("many")
    spark.sql("SELECT * FROM VALUES (1L), (2L), (900L) AS t(id)").createOrReplaceTempView("few")


@pytest.mark.parametrize(("hint", "tested"), [("LBF(few)", 500), ("lbf(F)", 500), ("LBF(m)", 3)])
def test_a_hint_filters_by_its_table_whatever_the_estimate(spark, hint, tested):
    assert not checked_query(spark, JOIN.format("", ""), force=False).filters
    (used,) = checked_query(spark, JOIN.format(f"/*+ {hint} */", ""), force=False).filters
    assert (used.tested, used.kept) == (tested, 2)


def test_hints_on_a_dataframe(spark):
    many, few = spark.table("many"), spark.table("few")
    for query in (
        lambda: many.join(few.hint("LBF"), "id"),
        lambda: many.join(few.alias("f"), "id").hint("LBF", "f"),
    ):
        assert checked_query(spark, query, force=False).filters[0].tested == 500
    off = checked_query(spark, lambda: few.hint("NO_LBF").join(many, "id"))
    assert (off.filters, off.joins[0].reason) == ([], "The query has the hint NO_LBF.")


def test_no_lbf_leaves_spark_s_own_plan(spark, enable):
    def plan(hint):
        return re.sub(r"#\d+|plan_id=\d+", "", physical_plan(spark.sql(JOIN.format(hint, ""))))

    plain = plan("")
    enable(force=True)
    assert plan("/*+ NO_LBF */") == plain != plan("")


def test_a_hint_that_cannot_be_followed_says_why(spark):
    unsafe = checked_query(spark, JOIN.format("/*+ LBF(few) */", "LEFT"))
    assert not unsafe.filters
    assert re.search(r"LBF\(few\) can't be followed.*keeps the unmatched", unsafe.joins[0].reason)
    (warning,) = checked_query(spark, JOIN.format("/*+ LBF(nowhere) */", "")).warnings
    assert "LBF(nowhere) names no table" in warning


def test_a_hint_does_nothing_while_the_plugin_is_off(spark, enable):
    enable()
    lbf.disable(spark)
    hinted = spark.sql(JOIN.format("/*+ LBF(few) */", ""))
    assert rows(hinted) == rows(spark.sql(JOIN.format("", "")))
    assert "It is off" in repr(lbf.explain(hinted))


def test_sql_gets_the_same_explanation_and_runs_no_statement(spark, enable):
    enable(force=True)
    query = JOIN.format("/*+ LBF(nowhere) */", "") + " FULL JOIN many o ON o.id = f.id"
    spark.sql(query).collect()
    text = spark.sql("SELECT lbf_explain(?)", args=[query]).first()[0]
    assert text == repr(lbf.explain(spark.sql(query)))
    assert all(word in text for word in ("filter", "kept", "left alone", "warning"))
    with pytest.raises(Exception, match="can be explained without running it"):
        spark.sql("SELECT lbf_explain('DROP VIEW few')").collect()
    assert spark.table("few").count() == 3


GROUPS = "FROM (SELECT id, id % 2 AS g FROM many) m JOIN few USING (id)"


def resolved(make):
    """Spark 3.5 itself refuses to order by an aggregate above a HAVING."""
    try:
        return make().schema, make().collect()
    except AnalysisException as error:
        if pyspark.__version__ >= "4":
            raise
        return error.getErrorClass()


@pytest.mark.parametrize("hint", ["NO_LBF", "LBF", "LBF(few)", "LBF(nowhere)"])
def test_a_hint_changes_nothing_about_how_a_query_resolves(spark, enable, tmp_path, hint):
    path = str(tmp_path / "t")
    spark.range(3).write.saveAsTable("in_files", path=path, mode="overwrite")
    enable()
    for query in [
        f"SELECT {{}} g, count(*) {GROUPS} GROUP BY g HAVING count(*) > 0 ORDER BY sum(id)",
        f"SELECT {{}} count(*) {GROUPS} HAVING count(*) > 0 ORDER BY max(id)",
        f"SELECT {{}} g {GROUPS} GROUP BY ROLLUP (g) HAVING sum(id) > 0 ORDER BY grouping(g)",
        f"SELECT {{}} g, g + 1 AS h, h * 2 {GROUPS} ORDER BY few.id, m.id",
        f"SELECT {{}} DISTINCT g {GROUPS} ORDER BY ALL",
        "SELECT {} few._metadata.file_size FROM in_files few JOIN many ON few.id = many.id",
        "SELECT {} * FROM many WHERE id IN (SELECT few.id FROM few WHERE few.id = many.id)",
    ]:
        plain, hinted = (
            partial(spark.sql, query.format(words)) for words in ("", f"/*+ {hint} */")
        )
        assert resolved(hinted) == resolved(plain), query
    spark.sql("DROP TABLE in_files")


@pytest.mark.parametrize("hint", [["NO_LBF"], ["LBF"], ["LBF", "few"]])
def test_a_hinted_dataframe_resolves_as_the_plain_one(spark, enable, hint):
    enable()
    few = spark.table("few").hint(*hint)
    assert rows(few.select(few.id)) == rows(spark.table("few"))
    groups = spark.table("few").groupBy((F.col("id") % 2).alias("g")).count()
    # On Connect a hint leaves a node above its DataFrame, which hides a HAVING.
    for frame in [groups] if MODE == "connect" else [groups, groups.where("count > 0")]:
        plain, hinted = (partial(each.orderBy, F.sum("id")) for each in (frame, frame.hint(*hint)))
        assert resolved(hinted) == resolved(plain)


@pytest.mark.classic
def test_a_hint_or_lbf_join_uses_the_caches_that_the_plain_query_does(spark, enable, tmp_path):
    file = tmp_path / "orders.csv"
    file.write_text("1\n2\n")
    orders = spark.read.schema("id long").csv(str(file))
    orders.createOrReplaceTempView("sold")
    totals = orders.selectExpr("1L AS id", "id AS n").groupBy("id").agg(F.sum("n").alias("total"))
    totals.createOrReplaceTempView("totals")
    many = spark.table("many")
    enable()
    try:
        assert totals.cache().count() + many.join(orders, "id").cache().count() == 3
        file.write_text("1\n7\n")
        for hint in ("LBF(sold)", "LBF(totals)", "NO_LBF"):
            text = f"SELECT /*+ {hint} */ total FROM totals JOIN sold USING (id)"
            assert spark.sql(text).collect() == [(3,)]
        for cached in (
            many.join(orders.hint("LBF"), "id"),
            lbf.join(many, orders, "id", force=True),
        ):
            assert sorted(cached.collect()) == [(1,), (2,)]
        assert totals.hint("NO_LBF").where(F.max("n") > 0).count() == 1
        totals.where("total > 1").select("id").cache()
        assert totals.hint("NO_LBF").where("total > 1").select("id").storageLevel.useMemory
        followed = many.join(totals.hint("LBF"), "id")
        assert (followed.collect(), lbf.explain(followed).filters[0].kept) == ([(1, 3)], 1)
    finally:
        spark.catalog.clearCache()


@pytest.mark.classic
def test_lbf_join_reads_only_the_fields_that_the_plain_join_does(spark, tmp_path):
    nested = saved(spark.range(9).selectExpr("struct(id AS x, -id AS big) s"), tmp_path / "t")
    few = spark.table("few")
    joined = lbf.join(nested, few, nested.s.x == few.id, force=True).select("id")
    assert "ReadSchema: struct<s:struct<x:bigint>>" in physical_plan(joined)
    assert lbf.explain(joined).filters
