"""What the plugin filters, what it leaves alone, and how it is switched."""

import re
from concurrent.futures import ThreadPoolExecutor

import pytest
from pyspark.sql import functions as F
from support import (
    MODE,
    at_most,
    checked_query,
    executions,
    final_plan,
    job_count,
    physical_plan,
    rows,
    saved,
    shown_metrics,
)

import lbf_spark as lbf
from lbf_spark.options import PROPERTIES
from lbf_spark.spark.runtimes.classic import scala_sequence

classic = pytest.mark.classic
CHAIN = """SELECT count(*), sum(i.amount) FROM items i JOIN sales s ON i.sale = s.id
    JOIN people p ON s.person = p.id JOIN lands l ON p.land = l.id WHERE l.name = 'n3'"""


@pytest.fixture(scope="module", autouse=True)
def tables(spark, tmp_path_factory):
    folder = tmp_path_factory.mktemp("shop")
    for name, count, *others in [
        ("lands", 10, "concat('n', id) AS name"),
        ("people", 200, "id % 10 AS land"),
        ("sales", 2000, "id % 200 AS person"),
        ("items", 20_000, "id % 2000 AS sale", "id % 7 AS amount"),
    ]:
        saved(spark.range(count).selectExpr("id", *others), folder / name).createOrReplaceTempView(
            name
        )


def by_route(explanation):
    return {(each.build, each.probe): each for each in explanation.filters}


def test_a_predicate_reaches_three_joins_away(spark):
    filters = by_route(checked_query(spark, CHAIN))
    last = filters["sales", "items"]
    assert (last.kind, last.tested, last.kept) == ("exact", 20_000, 2000)
    assert {("lands", "people"), ("people", "sales")} <= {*filters}


@classic
def test_nothing_runs_at_planning_and_nothing_is_pinned(spark, enable):
    enable(force=True)
    jobs, pins = job_count(spark), spark._jsc.sc().persistentRdds().size()
    frame = spark.sql(CHAIN.replace("n3", "n4"))
    assert "lbf_probe(" in physical_plan(frame)
    assert "not run yet" in repr(lbf.explain(frame))
    assert job_count(spark) == jobs
    frame.write.format("noop").mode("overwrite").save()
    assert "kept 2,000 of 20,000" in repr(lbf.explain(frame))
    assert spark._jsc.sc().persistentRdds().size() <= pins
    run = executions(spark).executionsList().last()
    assert ("rows tested", "20,000") in shown_metrics(spark, run)


def test_switching_off_and_join_alone(spark):
    lbf.enable(spark, force=True)
    lbf.disable(spark)
    lbf.disable(spark)
    assert spark.conf.get("spark.lbf.force", None) is None
    few, sales = spark.table("people").where("land = 1"), spark.table("sales")
    joined = lbf.join(sales, few, sales.person == few.id, force=True, prune="left")
    plain = sales.join(few, sales.person == few.id)
    wider = joined.join(spark.table("lands").toDF("land", "name").where("land < 5"), "land")
    assert physical_plan(wider).count("lbf_probe(") == 1
    assert "lbf_" not in physical_plan(plain)
    assert rows(joined.select(sales.id, few.land)) == rows(plain.select(sales.id, few.land))
    assert "lbf.enable" in repr(lbf.explain(plain))


def test_it_filters_only_where_that_should_pay(spark, enable):
    enable()
    assert not lbf.explain(spark.sql(CHAIN)).filters
    large = spark.range(10**9).join(spark.range(0, 10**9, 5000), "id")
    assert len(lbf.explain(large).filters) == 1


@pytest.mark.parametrize(
    ("query", "reason"),
    [
        ("* FROM range(50) a JOIN range(9) b USING (id)", "about 50 rows, and too few.*force"),
        ("* FROM range(1e6) a JOIN range(9e5) b USING (id)", "expected to lack a partner"),
        ("* FROM range(1e8) a RIGHT JOIN range(1e9) b USING (id)", "the other side has more"),
        ("/*+ BROADCAST(b) */ * FROM range(1e9) a JOIN range(9) b USING (id)", "can't skip"),
        (
            "/*+ BROADCAST(b) */ * FROM (SELECT id * 2 AS id FROM range(1e9)) a "
            "JOIN range(9) b USING (id)",
            "no filter can move below",
        ),
        ("/*+ BROADCAST(b) */ * FROM range(9) a LEFT JOIN range(1e9) b USING (id)", "before it"),
        ("* FROM range(1e9) a FULL JOIN range(9) b USING (id)", "keeps the unmatched"),
        ("* FROM range(1e9) a JOIN range(1e9) b USING (id)", "computes the side .* once"),
        ("* FROM range(1e9) a JOIN range(9) b ON array(a.id) = array(b.id)", "array.*not supp"),
        (
            "/*+ SHUFFLE_REPLICATE_NL(b) */ * FROM range(1e9) a JOIN range(9) b USING (id)",
            "neither",
        ),
    ],
)
def test_a_join_left_alone_has_its_true_reason(spark, enable, query, reason):
    enable()
    (join,) = lbf.explain(spark.sql("SELECT " + re.sub(r"1e(\d)", r"int(\g<0>)", query))).joins
    assert re.search(reason, join.reason), join.reason


@pytest.mark.parametrize(
    ("query", "is_filtered"),
    [
        ("(SELECT sale, sum(amount) FROM items GROUP BY sale)", True),
        ("(SELECT sale, rank() OVER (PARTITION BY sale ORDER BY id) FROM items)", True),
        ("(SELECT sale FROM items UNION ALL SELECT id FROM items WHERE amount = 1)", True),
        ("(SELECT sale, rank() OVER (PARTITION BY amount ORDER BY id) FROM items)", False),
        ("(SELECT sale FROM items ORDER BY id LIMIT 3000)", False),
    ],
)
def test_a_filter_goes_below_only_what_it_may(spark, enable, query, is_filtered):
    text = f"SELECT * FROM {query} SEMI JOIN (SELECT id s FROM sales WHERE person = 3) ON sale = s"
    assert ("sales", "items") in by_route(checked_query(spark, text))
    enable(force=True)
    plan = spark.sql(text)._jdf.queryExecution().optimizedPlan().toString()
    step, probe = (
        re.search(p, plan).start() for p in ("Aggregate|Window|Union|Limit", "from sales")
    )
    assert (probe > step) == is_filtered


@pytest.mark.parametrize("key", ["xxhash64(id)", "string(id)"])
@pytest.mark.parametrize("fpr", [None, 0.0005])
def test_scattered_keys_get_a_keyed_filter_that_keeps_its_rate(spark, key, fpr):
    def query():
        probe, build = (spark.range(0, 200_000, step).selectExpr(f"{key} k") for step in (1, 20))
        return probe.join(build, "k", "right").agg(F.count("*"))

    first, second = (checked_query(spark, query, fpr=fpr).filters[0] for _ in range(2))
    assert (first.kind, first.tested) == ("keyed", 200_000)
    for each in (first, second):
        assert 0 < (each.kept - 10_000) / 190_000 <= at_most(fpr or 0.01, 190_000)


def test_a_probe_that_rejects_little_rests_and_wakes_again(spark):
    def query():
        probe = spark.range(6_000_000, numPartitions=1).selectExpr("if(id < 1000000, 5, id) id")
        return probe.join(spark.range(10), "id").agg(F.count("*"))

    (probe,) = checked_query(spark, query, force=False).filters
    assert probe.kept < 200_000
    assert probe.tested - probe.kept > 4_800_000


@classic
def test_spark_keeps_its_own_pruning_filter_and_reuse(spark, conf, enable, tmp_path):
    spark.table("items").write.partitionBy("amount").parquet(str(tmp_path / "t"))
    facts, lands = spark.read.parquet(str(tmp_path / "t")), spark.table("lands")
    enable(force=True)

    pruned = facts.join(F.broadcast(lands.where("name = 'n2'")), facts.amount == lands.id)
    assert re.search(r"dynamicpruningexpression\(\S*amount", final_plan(pruned))
    assert not lbf.explain(pruned).filters
    twice = spark.sql(
        """WITH t AS (SELECT sale, sum(amount) n FROM items JOIN sales s ON sale = s.id
        WHERE person < 50 GROUP BY sale)
        SELECT * FROM t JOIN people p ON sale = p.id WHERE land = 1
        UNION ALL SELECT *, 0, 0 FROM t"""
    )
    assert ("sales", "items") in by_route(lbf.explain(twice))
    assert final_plan(twice).rpartition("Aggregate(")[2].count("ReusedExchange") == 2
    conf({"spark.sql.optimizer.runtime.bloomFilter.applicationSideScanSizeThreshold": 0})
    both = spark.sql("SELECT * FROM items JOIN sales s ON sale = s.id WHERE person = 3")
    assert "might_contain" in physical_plan(both)
    assert ("sales", "items") not in by_route(lbf.explain(both))


@classic
def test_a_shared_shuffle_is_still_made_once_when_its_join_becomes_a_broadcast(
    spark, conf, enable, patient
):
    conf({"spark.sql.adaptive.autoBroadcastJoinThreshold": "1m"})
    sold = "SELECT amount, person FROM items JOIN sales s ON sale = s.id WHERE person < 5"
    text = " UNION ALL ".join(
        f"SELECT * FROM ({sold}) t LEFT JOIN lands l ON amount = l.id AND name = 'n{n}'"
        for n in (1, 2)
    )
    assert 20_000 in [each.tested for each in checked_query(spark, text).filters]
    enable(force=True)
    plan = final_plan(spark.sql(text))
    assert "BroadcastHashJoin [sale" in plan
    assert plan.count("lbf_probe(sale") == 1


@classic
@pytest.mark.parametrize(
    "probe", ["items", "(SELECT sale, max(amount) amount FROM items GROUP BY 1)"]
)
def test_a_build_side_is_not_shuffled_once_spark_would_broadcast_it(
    spark, conf, enable, patient, probe
):
    conf({"spark.sql.autoBroadcastJoinThreshold": "3k"})
    ranked = (
        "SELECT id, rank() OVER (PARTITION BY person ORDER BY id) n FROM sales WHERE person < 5"
    )
    text = f"SELECT /*+ LBF(r) */ amount, n FROM {probe} i JOIN ({ranked}) r ON sale = r.id"
    assert checked_query(spark, text).filters[0].kept == 500
    enable()
    plan = final_plan(spark.sql(text))
    assert re.search(r"BroadcastExchange.*\n.*LbfGather", plan)
    assert "hashpartitioning(id" not in plan


@classic
def test_a_shuffle_that_spark_may_leave_out_is_not_forced(spark, conf, enable, patient):
    conf({"spark.sql.adaptive.autoBroadcastJoinThreshold": "2k", "spark.sql.ansi.enabled": True})
    pause = "reflect('java.lang.Thread', 'sleep', 100 + id * 0) = 'null'"
    ratios = f"""SELECT sale, amount, 100 div (amount + coalesce(slow.id, 0) * 0) ratio FROM items
        LEFT JOIN (SELECT id FROM range(0, 25, 1, 1) WHERE {pause}) slow ON amount = slow.id"""
    text = f"""SELECT sale, ratio FROM ({ratios}) t JOIN people p
        ON sale = p.id AND amount + land > 1 WHERE land = 1"""
    matches = spark.sql(text).count()
    enable(force=True)
    assert len(spark.sql(f"{text} UNION ALL {text}").collect()) == 2 * matches > 0


@classic
@pytest.mark.parametrize(
    "shared",
    [
        """SELECT sale, sum(amount) + {0} FROM (SELECT /*+ BROADCAST(l) */ sale, amount
        FROM items JOIN lands l ON amount = l.id) GROUP BY sale""",
        "SELECT /*+ BROADCAST(i) */ sale, amount FROM lands l JOIN items i ON amount > l.id + 4",
    ],
)
def test_an_exchange_inside_a_repeated_step_stays_shared(spark, enable, shared):
    enable(force=True)
    text = " UNION ALL ".join(
        f"""SELECT /*+ BROADCAST(p) */ t.* FROM ({shared.format(n)}) t JOIN people p
        ON sale = p.id WHERE land = {n}"""
        for n in (1, 2)
    )
    plan = final_plan(spark.sql(text))
    assert (plan.count("FileScan parquet [sale"), plan.count("lbf_probe(sale")) == (1, 2)


def test_a_filter_goes_below_a_join_that_occurs_twice_but_shares_nothing(spark):
    text = " UNION ALL ".join(
        f"""SELECT /*+ BROADCAST(s, l) */ amount, person FROM items JOIN sales s ON sale = s.id
        JOIN lands l ON amount = l.id WHERE name = 'n{n}'"""
        for n in (1, 2)
    )
    assert ("lands", "items") in by_route(checked_query(spark, text))


def test_a_predicate_that_both_sides_of_a_self_join_have_earns_no_filter(spark, conf):
    conf({"spark.lbf.threshold.stage_gap_nanos": 0})
    totals = "SELECT sale, sum(id) n FROM items WHERE amount = {} GROUP BY sale"

    def filters(other):
        text = f"SELECT * FROM ({totals.format(1)}) a JOIN ({totals.format(other)}) b ON a.n = b.n"
        return checked_query(spark, text, force=False).filters

    assert (bool(filters(1)), bool(filters(2))) == (False, True)


def test_explain_finds_the_counts_of_a_window_that_is_used_twice(spark):
    text = """WITH t AS (SELECT id, person, rank() OVER (PARTITION BY person ORDER BY id) r
        FROM sales) SELECT * FROM t a JOIN t b ON a.r = b.person WHERE a.r < 4 + a.person * 0"""
    assert [each.tested for each in checked_query(spark, text).filters] == [2000]


@classic
def test_writes_and_caches_work(spark, enable, tmp_path):
    keys = saved(spark.range(10), tmp_path / "keys")
    enable(force=True)
    joined = spark.range(100).join(keys, "id", "right")
    assert saved(joined, tmp_path / "out").count() == 10
    assert lbf.explain(joined).filters[0].kept == 10
    try:
        cached = spark.range(100).toDF("k").join(keys, F.expr("k = id")).cache()
        assert cached.count() == 10
        spark.range(50, 60).write.parquet(str(tmp_path / "keys"), mode="append")
        assert cached.count() == 20
    finally:
        spark.catalog.clearCache()


@classic
def test_a_fault_in_the_rule_leaves_the_plan_alone(spark, conf, enable):
    expected = rows(spark.sql(CHAIN))
    enable(force=True)
    conf({"spark.lbf.fpr": "often"})
    assert "lbf_probe" not in physical_plan(spark.sql(CHAIN))
    assert rows(spark.sql(CHAIN)) == expected
    assert "often" in lbf.explain(spark.sql(CHAIN)).joins[0].reason


@classic
def test_a_misspelt_setting_is_named_with_the_nearest(spark, conf, enable):
    enable()
    values = {"enabled": "true", "force": "false", "skip": "true", "memory_limit": "1m"}
    values |= dict.fromkeys(["fpr", "worst_case_fpr"], "0.01")
    conf({f"spark.lbf.{name}": values.get(name, "") for name in [*PROPERTIES, "forse"]})
    (warning,) = lbf.explain(spark.sql(CHAIN)).warnings
    assert re.search("spark.lbf.forse .* did you mean spark.lbf.force", warning)


@classic
def test_other_rules_stay_and_many_queries_run_at_once(spark, enable):
    methods = spark._jsparkSession.experimental()
    before = methods.extraOptimizations()
    other = getattr(spark._jvm.org.apache.spark.sql.catalyst.optimizer, "CombineFilters$")
    setter = getattr(methods, "extraOptimizations_$eq")
    setter(scala_sequence(spark, [getattr(other, "MODULE$")]))
    try:
        enable(force=True)
        enable(force=True)
        assert methods.extraOptimizations().size() == 2
        with ThreadPoolExecutor(10) as pool:
            counts = pool.map(
                lambda n: spark.sql(CHAIN.replace("n3", f"n{n}")).first()[0], range(10)
            )
            assert list(counts) == [2000] * 10
    finally:
        setter(before)


def test_names_stay_text_in_the_card(spark, tmp_path):
    named = saved(spark.range(3), tmp_path / "<b>")

    def query():
        return spark.range(99).join(named, "id")

    html = checked_query(spark, query)._repr_html_()
    assert ("<svg" in html, "<b>" in html.partition("<svg")[2], "&lt;b&gt;" in html) == (
        True,
        False,
        True,
    )


def test_bad_options_name_the_cure(spark, monkeypatch):
    for options, message in [
        ({"fpr": 2}, "fpr must be"),
        ({"force": "maybe"}, "true or false"),
        ({"secret": "f" * 64}, "not the secret itself"),
    ]:
        with pytest.raises(lbf.LbfError, match=message):
            lbf.enable(spark, **options)
    assert spark.conf.get("spark.lbf.enabled", "false") == "false"
    if MODE == "connect":
        monkeypatch.setattr("lbf_spark.plugin.loading.has_extension", lambda _: False)
        with pytest.raises(lbf.LbfError, match="lbf-spark jar"):
            lbf.enable(spark)
