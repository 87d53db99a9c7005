import json
import uuid

import pytest
from pyspark.errors import AnalysisException
from pyspark.sql import functions as F
from support import (
    MODE,
    REFERENCE,
    ROOT,
    assert_filtered,
    built_join,
    checked_join,
    physical_plan,
    reason_of,
    report_of,
    rows,
    saved,
)

import lbf_spark as lbf

CASES = json.loads((ROOT / "tests/data/join-cases.json").read_text())
classic = pytest.mark.classic


@pytest.fixture
def big(spark):
    return spark.range(1000).selectExpr("nullif(id % 500, 13) AS k", "id AS v")


@pytest.fixture
def small(spark):
    return spark.range(0, 600, 13).selectExpr("nullif(id, 26) AS k", "id * 2 AS w")


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_joins_that_have_broken_other_filters(spark, conf, case):
    if case["since"] > spark.version:
        pytest.skip("Needs a newer Spark.")
    conf(case["conf"])
    left, right, on = spark.sql(case["left"]), spark.sql(case["right"]), case["on"]
    if isinstance(on, dict):
        on = left[on["null_safe"]].eqNullSafe(right[on["null_safe"]])
    join = left, right, on, case["how"]
    built = [built_join(*join, engine=engine) for engine in ("jvm", "pandas")]
    for joined in (*built, lbf.join(*join, force=True)):
        assert len(joined.collect()) == case["rows"]
    assert {not lbf.explain(each).filters for each in built} == {"collation" in case["name"]}


@pytest.mark.parametrize(
    ("how", "prunable"),
    [
        ("inner", "left right"),
        ("cross", "left right"),
        ("left_semi", "left right"),
        ("left", "right"),
        ("LEFT_ANTI", "right"),
        ("rightouter", "left"),
        ("full", ""),
    ],
)
@pytest.mark.parametrize("side", ["left", "right"])
def test_only_a_side_whose_unmatched_rows_vanish_is_pruned(big, small, how, prunable, side):
    left, right = (big, small) if side == "left" else (small, big)
    plan = checked_join(left, right, left.k == right.k, how, prune=side)
    if side in prunable:
        assert_filtered(plan, 1000)
    else:
        assert "keeps the" in reason_of(plan)


def test_a_condition_with_more_than_equalities(big, small, engine):
    on = (big.v > 5) & small.k.eqNullSafe(big.k) & ((big.v < small.w) | small.k.isNull())
    assert_filtered(
        checked_join(big, small, on, select=[big.k, small.k, big.v], engine=engine), 1000
    )


def test_expressions_lists_and_no_equality(big, small):
    assert_filtered(checked_join(big, small, [big.k + 1 == small.k * 2, big.v > 3]), 1000)
    for on in ((big.k == small.k) | (big.v == small.w), big.k == big.v, None):
        assert "no equality" in reason_of(checked_join(big, small, on))


@classic
def test_a_condition_in_sql_over_aliases(big, small):
    on = F.expr("a.k = b.k AND a.v < 900")
    assert_filtered(checked_join(big.alias("a"), small.alias("b"), on, select=["a.v", "b.k"]), 1000)


@pytest.mark.parametrize("from_files", [False, True])
def test_self_joins(big, tmp_path, from_files):
    big = saved(big, tmp_path / "big") if from_files else big
    few = big.where("v < 40")
    assert_filtered(checked_join(big, few, "k", prune="left"), 1000)
    a, b = big.alias("a"), few.alias("b")
    assert_filtered(
        checked_join(a, b, F.col("a.v") == F.col("b.k"), select=["a.k", "b.v"], prune="left"), 1000
    )
    by_name = lbf.join(big, few, {"v": "k"}, force=True, prune="left")
    assert rows(by_name.toDF(*"abcd")) == rows(
        a.join(b, F.col("a.v") == F.col("b.k")).toDF(*"abcd")
    )
    if MODE != "connect":
        assert_filtered(checked_join(big, few, big.k == few.k, prune="left"), 1000)
        with pytest.raises(AnalysisException, match="ambiguous"):
            lbf.join(big, few, "k", force=True, prune="left").select(few.v)


def test_odd_column_names(big, small):
    name = "a.b `c` '; --"
    left, right = big.toDF(name, "c0"), small.toDF(name, "col")
    assert_filtered(checked_join(left, right, name), 1000)
    assert lbf.join(left, small, {name: "K"}, force=True).count() == big.join(small, "k").count()


def test_empty_sides(big, small, engine):
    assert report_of(checked_join(big, small.where("false"), "k", engine=engine)).keys == 0
    assert checked_join(big.where("false"), small, "k", "right", engine=engine).count() == 47


def test_a_build_side_that_changes_between_reads_is_not_filtered_on(spark, engine):
    draw = F.udf(lambda _: uuid.uuid4().int % 5000, "long")  # Claims to be deterministic.
    build = spark.range(200).select(draw("id").alias("id")).cache()
    joined = lbf.join(spark.range(5000), build, "id", force=True, prune="left", engine=engine)
    build.unpersist(blocking=True)
    assert joined.count() == 200
    with pytest.raises(lbf.LbfError, match="localCheckpoint"):
        lbf.prefilter(spark.range(5000), build, "id")


@classic
@pytest.mark.parametrize("kind", ["parquet", "csv"])
def test_files_that_the_query_checks_join_as_they_do_plainly(spark, tmp_path, kind):
    table = spark.range(400).selectExpr("id", "int(id / 7) AS boss", "id % 3 AS part")
    table.write.format(kind).partitionBy("part").save(path := str(tmp_path / "t"))
    files = spark.read.format(kind).schema(table.schema).load(path)
    few = files.where("id % 20 = 0")
    staff, bosses = files.alias("s"), few.alias("b")
    renamed = few.selectExpr("id AS key", "boss AS _metadata")
    for left, right, on, select in [
        (files, few, "id", None),
        (files, few.select("id", "_metadata.file_size"), "id", None),
        (staff, bosses, F.col("s.boss") == F.col("b.id"), ["s.id", "b.boss", "b.part"]),
        (files, renamed, files.boss == renamed.key, [files.id, renamed["_metadata"]]),
        (table, few, table.id == few.id, [table.part, few.id, few.boss]),
    ]:
        assert_filtered(checked_join(left, right, on, select=select, prune="left"), 400)


@pytest.mark.parametrize(
    "options", [{"fpr": 1e-6}, {"backup": "fuse", "fpr": 1e-6}, {"engine": "pandas"}], ids=str
)
def test_writes_between_the_call_and_the_action_show_as_in_the_plain_join(spark, tmp_path, options):
    name, probe = f"growing_{uuid.uuid4().hex}", spark.range(100).toDF("k")
    spark.range(10).write.saveAsTable(name)
    (tmp_path / "ids.csv").write_text("11\n12\n")
    files = saved(spark.range(10), tmp_path / "files").cache()
    sources = [spark.table(name), spark.read.csv(str(tmp_path / "ids.csv"), "id long"), files]
    joins = [
        lbf.join(probe, b, probe.k == b.id, force=True, prune="left", **options) for b in sources
    ]
    assert "lbf_probe" in physical_plan(joins[1].select("*"))
    spark.range(50, 60).write.insertInto(name)
    (tmp_path / "ids.csv").write_text("71\n72\n")
    spark.range(50, 60).write.parquet(str(tmp_path / "files"), mode="append")
    grown = [*range(10), *range(50, 60)]
    assert [sorted(row.k for row in each.collect()) for each in joins] == [grown, [71, 72], grown]
    files.unpersist()


@classic
def test_only_a_provably_repeatable_side_is_filtered_on(spark, tmp_path):
    from lbf_spark.spark.frames.stability import Level, assess

    spark.range(9).write.parquet(str(tmp_path / "p"))
    files, ids = spark.read.parquet(str(tmp_path / "p")), spark.range(9)
    url = f"jdbc:derby:memory:{uuid.uuid4().hex};create=true"
    spark._jvm.System.setProperty("derby.stream.error.file", str(tmp_path / "derby.log"))
    for frame in (
        ids,
        files.where("id > 2").distinct().limit(2).localCheckpoint(),
        files.select("id").union(ids),
    ):
        assert assess(frame).level <= Level.FILES
    unsafe = [
        ids.limit(3),
        ids.sample(0.5),
        ids.where(F.rand() < 0.5).cache(),
        ids.where("id < dayofmonth(current_date())"),
        ids.where("id < second(now())"),
        ids.groupBy(F.col("id") % 2).agg(F.first("id")),
        ids.where("id in (select id from range(9) limit 2)"),
        spark.read.option("ignoreMissingFiles", True).parquet(str(tmp_path / "p")),
        spark.read.jdbc(url, "(SELECT tableid FROM sys.systables) t"),
        spark.createDataFrame(spark.sparkContext.parallelize([(1,)]), "id long"),
    ]
    assert [assess(frame).level > Level.FILES for frame in unsafe] == [True] * len(unsafe)
    unsafe[2].unpersist()


@classic
def test_a_streaming_probe(spark, tmp_path, engine):
    spark.range(1000).write.parquet(str(tmp_path / "in"))
    stream = spark.readStream.schema("id long").parquet(str(tmp_path / "in"))
    plan = built_join(spark.range(0, 2000, 50), stream, "id", engine=engine)
    query = plan.writeStream.format("memory").queryName(f"seen_{engine}").start()
    try:
        query.processAllAvailable()
        spark.range(1000, 2000).write.parquet(str(tmp_path / "in"), mode="append")
        query.processAllAvailable()
    finally:
        query.stop()
    assert rows(spark.table(f"seen_{engine}")) == rows(spark.range(0, 2000, 50))
    assert_filtered(plan, 2000)
    assert "depends on" in reason_of(built_join(stream, spark.range(5).limit(3), "id"))


@pytest.mark.parametrize("is_large", [False, True])
def test_a_stored_filter_is_used_only_while_it_covers_the_keys(spark, request, is_large, caplog):
    stored = lbf.from_keys(range(0, 1000, 10), secret=REFERENCE)
    if is_large:
        request.getfixturevalue("distributed")
    probe = spark.range(1000)
    fresh = checked_join(probe, spark.range(0, 500, 10), "id", filter=stored, prune="left")
    assert (report_of(fresh).keys, caplog.text) == (100, "")
    stale = checked_join(probe, spark.range(0, 500, 5), "id", filter=stored, prune="left")
    assert_filtered(stale, 1000)
    assert "stale" in reason_of(stale)


def test_a_stored_filter_of_another_type_is_rebuilt(spark):
    probe = spark.range(100).selectExpr("concat('0', id) AS id")
    plan = checked_join(
        probe, spark.range(5), "id", filter=lbf.from_keys(list("01234")), prune="left"
    )
    assert "rebuilt" in reason_of(plan)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda big: lbf.join(big, big, "kk"), "no column 'kk': did you mean 'k'"),
        (lambda big: lbf.join(big, big, "k", "lefty"), "did you mean 'left'"),
        (lambda big: lbf.join(big, big, 3), "on must be"),
        (lambda big: lbf.join(big, [1], "k"), "must be a Spark DataFrame"),
        (lambda big: lbf.join(big, big, "k", engine="java"), "engine can't be"),
        (lambda big: lbf.join(big, big, "k", filter="a.lbf"), "lbf.load"),
        (lambda big: lbf.build(big, "k", features=["v"]), "pass probe="),
        (
            lambda big: lbf.build(big.selectExpr("repeat('x', 70000) AS k").where("v = 1"), "k"),
            "limit is",
        ),
    ],
)
def test_bad_arguments(big, call, message):
    with pytest.raises(lbf.LbfError, match=message):
        call(big)
