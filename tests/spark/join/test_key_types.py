"""The filtered join against the plain one, for each key type and each pair that Spark coerces."""

import random
from functools import reduce

import pytest
from pyspark.errors import AnalysisException
from pyspark.sql import functions as F
from support import assert_filtered, built_join, checked_join, reason_of, rows, steady

import lbf_spark as lbf

ROWS = 120
ENGINES = ["jvm", "pandas"]
# Each type's n-th ordinary value, and its awkward ones. Types that Spark compares agree on n.
TYPES = {
    "tinyint": ("n", ["-128", "127"]),
    "int": ("n", ["-2147483648", "16777217"]),
    "bigint": (
        "n",
        ["9007199254740993", "9007199254740992", "-9223372036854775808", "4294967304", "16777217"],
    ),
    "float": ("n", ["'-0.0'", "'NaN'", "0.1", "16777216", "'Infinity'"]),
    "double": ("n", ["0", "'-0.0'", "'NaN'", "0.1", "9007199254740992", "'Infinity'"]),
    "decimal(5,1)": ("n", ["2.5", "-0.1"]),
    "decimal(12,0)": ("n", ["4294967304"]),
    "decimal(30,4)": ("n", ["2.5", "2.5001", "-0.1", "9007199254740993"]),
    "decimal(38,18)": ("n", ["0", "0.000000000000000001", "2.5", "-99999999999999999999.5"]),
    "string": ("n", ["'007'", "' 7'", "'-2147483648'"]),
    "text": (
        "concat('k', n)",
        ["''", "'a'", "'a '", "concat('a', chr(0))", "'é'", "X'ff'", "X'fe'"],
    ),
    "binary": ("concat('k', n)", ["''", "X'00'", "X'ff'"]),
    "date": ("date_add(DATE'2024-03-01', n)", ["'0001-01-01'", "'1582-10-10'", "'9999-12-31'"]),
    "date text": ("date_add(DATE'2024-03-01', n)", ["'2024-3-1'", "'1582-10-10'"]),
    "timestamp": (
        "date_add(DATE'2024-03-01', n)",
        [
            "'2024-10-27 00:30:00Z'",
            "'2024-10-27 01:30:00Z'",
            "'0001-01-01'",
            "'+20000-01-01'",
            "'1582-10-10'",
        ],
    ),
    "timestamp_ntz": (
        "date_add(DATE'2024-03-01', n)",
        [
            "'2024-03-31 02:30:00'",
            "'2024-03-31 03:30:00'",
            "'1969-12-31 23:59:59.999999'",
            "'0001-01-01'",
        ],
    ),
}
COERCED = [
    ("tinyint", "bigint"),
    ("bigint", "int"),
    ("int", "float"),
    ("bigint", "double"),
    ("float", "double"),
    ("decimal(5,1)", "decimal(30,4)"),
    ("decimal(38,18)", "decimal(30,4)"),
    ("bigint", "decimal(5,1)"),
    ("decimal(12,0)", "int"),
    ("double", "decimal(30,4)"),
    ("string", "int"),
    ("bigint", "string"),
    ("string", "double"),
    ("decimal(5,1)", "string"),
    ("date", "timestamp"),
    ("timestamp_ntz", "timestamp"),
    ("date", "timestamp_ntz"),
    ("date text", "date"),
    ("timestamp", "date text"),
    ("text", "binary"),
]
SAME = [(kind, kind) for kind in TYPES if kind not in ("string", "date text")]
# These also run on the other Sparks.
SOME = [(kind, kind) for kind in ("bigint", "double", "text", "decimal(38,18)", "timestamp")]
SOME += [("string", "int"), ("date", "timestamp"), ("bigint", "decimal(5,1)")]
CHOSEN = random.Random(0).sample(range(ROWS), 12)
MOST_AWKWARD = max(len(awkward) for _, awkward in TYPES.values())


@pytest.fixture
def tables(spark, conf):
    """A probe side and a build side, with a column of each type. Some rows are NULL in each."""
    conf({"spark.sql.session.timeZone": "Europe/Oslo"})

    def column(kind):
        ordinary, awkward = TYPES[kind]
        sql_type = "string" if "text" in kind else kind
        edges = (f"WHEN n = {-1 - at} THEN CAST({v} AS {sql_type})" for at, v in enumerate(awkward))
        return (
            f"CASE WHEN n >= 0 THEN CAST({ordinary} AS {sql_type}) {' '.join(edges)} END `{kind}`"
        )

    def table(numbers):
        listed = (*numbers, *range(-MOST_AWKWARD - 1, 0))
        rows = spark.range(1, numPartitions=1).selectExpr(f"explode(array{listed}) n").distinct()
        return rows.selectExpr(*map(column, TYPES)).localCheckpoint()

    return table(range(ROWS)), table(CHOSEN)


def part_of(pairs, part):
    return [pair for pair in pairs if (pair in SOME) == (part == "some")]


def compare(tables, pairs, engines_of):
    """One query makes every pair's plain join, one its joins by built filters, one the plugin's."""

    def side(table, kind, pair, name):
        shown = F.concat(F.lit(f"{pair} "), F.hex(F.col(f"`{kind}`").cast("string")))
        return table.select(F.col(f"`{kind}`").alias("k"), shown.alias(name))

    def all_rows(joins):
        return reduce(lambda one, other: one.union(other), (j.select("p", "b") for j in joins))

    sides = {p: (side(tables[0], p[0], p, "p"), side(tables[1], p[1], p, "b")) for p in pairs}
    expected = rows(
        all_rows(probe.join(build.hint("broadcast"), "k") for probe, build in sides.values())
    )
    assert expected.total() >= len(pairs) * len(CHOSEN)
    forced = {"force": True, "prune": "left"}
    for engines in zip(*map(engines_of, pairs), strict=True):
        plans = [
            built_join(*sides[pair], "k", engine=engine)
            for pair, engine in zip(pairs, engines, strict=True)
        ]
        assert rows(all_rows(plans)) == expected, engines
        for plan in plans:
            assert_filtered(plan, ROWS)
    by_plugin = all_rows(lbf.join(*each, "k", **forced) for each in sides.values())
    assert rows(by_plugin) == expected
    explained = lbf.explain(by_plugin)
    assert {join.reason for join in explained.joins} == {""}
    assert {0 < each.kept < ROWS / 2 for each in explained.filters} == {True}


@pytest.mark.parametrize("part", ["some", "others"])
def test_each_type(tables, part):
    compare(tables, part_of(SAME, part), lambda _: ENGINES)


@pytest.mark.parametrize("ansi", [True, False])
@pytest.mark.parametrize("part", ["some", "others"])
def test_each_coerced_pair(tables, conf, part, ansi):
    """Coercion comes before either engine, so they take turns."""
    conf({"spark.sql.ansi.enabled": ansi})
    compare(
        tables, part_of(COERCED, part), lambda pair: [ENGINES[(COERCED.index(pair) + ansi) % 2]]
    )


def test_booleans_and_keys_of_several_columns(spark, engine):
    probe = spark.range(400).selectExpr(
        "id", "id % 2 = 0 AS a", "if(id % 3 = 0, 'ab', 'a') AS b", "if(id % 3 = 0, 'c', 'bc') AS c",
        "nullif(id % 20, 6) AS d",
    )  # fmt: skip
    build = probe.where("id in (0, 6, 7)").selectExpr("a", "b", "c", "int(d) AS d")
    assert_filtered(checked_join(probe, build, ["a", "b", "c", "d"], engine=engine), 400)


def test_char_columns_are_padded_as_spark_pads_them(spark):
    for width, step in ((5, 1), (8, 20)):
        spark.sql(f"CREATE TABLE chars{width} (k CHAR({width})) USING parquet")
        spark.sql(f"INSERT INTO chars{width} SELECT string(id) FROM range(0, 200, {step})")
    narrow, wide = spark.table("chars5"), steady(spark.table("chars8"))
    plan = checked_join(narrow, wide, narrow.k == wide.k, prune="left")
    assert_filtered(plan, 200)
    assert plan.count() == 10
    by_plugin = lbf.join(narrow, wide, narrow.k == wide.k, force=True)
    assert (by_plugin.count(), bool(lbf.explain(by_plugin).filters)) == (10, True)
    with pytest.raises(lbf.LbfError, match=r"holds char\(8\)"):
        lbf.build(wide, "k").apply(narrow)


@pytest.mark.parametrize(
    "key", ["struct(id)", "array(id)", "make_dt_interval(int(id))", "string(id) COLLATE UTF8_LCASE"]
)
def test_an_exotic_key_falls_back_with_the_reason(spark, key, caplog):
    try:
        probe = spark.range(50).selectExpr("id", f"{key} AS k")
    except AnalysisException:
        pytest.skip("This Spark has no collations.")
    build = spark.range(5).selectExpr("id", f"{key} AS k")
    assert "are not supported" in reason_of(checked_join(probe, build, "k"))
    assert "are not supported" in caplog.text
    assert_filtered(checked_join(probe, build, ["k", "id"]), 50)
    with pytest.raises(lbf.LbfError, match="not supported"):
        lbf.prefilter(probe, build, "k")


def test_a_value_that_the_plain_join_never_casts_is_no_error(spark, conf):
    conf({"spark.sql.ansi.enabled": True})
    probe = spark.range(50)
    build = spark.range(9).selectExpr("id < 5 AS is_number", "if(id < 5, string(id), 'n/a') AS k")
    plan = checked_join(probe, build, build.is_number & (probe.id == build.k), prune="left")
    assert plan.count() == 5


@pytest.mark.parametrize(
    "column", ["int(id)", "CAST(id AS decimal(20,0))", "CAST(id / 2 AS decimal(9,1))"]
)
def test_apply_converts_another_number_type_exactly(spark, column):
    built = lbf.from_keys([3, 7, 2**32 + 8], fpr=1e-8)
    kept = built.apply(spark.range(20).selectExpr(f"{column} AS key"))
    assert sorted(row.key for row in kept.collect()) == [3, 7]


@pytest.mark.parametrize("column", ["string(id)", "double(id)", "CAST(id AS decimal(38,30))"])
def test_apply_refuses_what_it_cannot_convert_exactly(spark, column):
    with pytest.raises(lbf.LbfError, match="can't be converted exactly"):
        lbf.from_keys([3]).apply(spark.range(20).selectExpr(f"{column} AS key"))


def test_a_float_made_from_an_integer_keeps_its_rounding(spark, conf, engine):
    """Spark's optimiser folds int -> float -> double into int -> double."""
    conf({"spark.sql.ansi.enabled": False})
    floats = spark.range(16777210, 16777250).selectExpr("id", "float(int(id)) AS k")
    doubles = spark.range(16777216, 16777217).selectExpr("double(id) AS k")
    assert_filtered(checked_join(floats, doubles, "k", prune="left", engine=engine), 40)
    assert not lbf.explain(checked_join(floats, doubles, floats.k + 0.0 == doubles.k)).filters
    assert lbf.from_keys([16777216.0], fpr=1e-8).apply(floats, "k", engine=engine).count() == 2


def test_no_cast_runs_before_the_condition_that_guards_it(spark, conf):
    conf({"spark.sql.ansi.enabled": True})
    probe = spark.range(90).selectExpr("id < 80 AS is_number", "if(id < 80, string(id), '-') AS k")
    build = spark.range(5)
    on = probe.is_number & (probe.k == build.id)
    assert_filtered(checked_join(probe, build, on, prune="left"), 90)
