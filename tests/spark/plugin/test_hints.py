"""The hints LBF and NO_LBF, and `lbf_explain` in SQL."""

import re

import pytest
from support import checked_query, physical_plan, rows

import lbf_spark as lbf

pytestmark = pytest.mark.short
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
    with pytest.raises(Exception, match="PARSE_SYNTAX_ERROR"):
        spark.sql("SELECT lbf_explain('DROP VIEW few')").collect()
    assert spark.table("few").count() == 3
