"""The filtered join against the plain one, for each key type and each pair that Spark coerces."""

import random

import pytest
from pyspark.errors import AnalysisException
from support import assert_filtered, checked_join, rows, rows_kept, steady

import lbf_spark as lbf

ROWS = 120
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
SHORT = [("bigint", "bigint"), ("double", "double"), ("text", "text"), ("decimal(38,18)",) * 2]
SHORT += [
    ("timestamp_ntz",) * 2,
    ("string", "int"),
    ("date", "timestamp"),
    ("bigint", "decimal(5,1)"),
]


def table(spark, kind, numbers, name):
    ordinary, awkward = TYPES[kind]
    sql_type = "string" if "text" in kind else kind
    edges = ", ".join(f"CAST({value} AS {sql_type})" for value in [*awkward, "NULL"])
    return spark.sql(
        f"SELECT k, hex(CAST(k AS string)) AS {name} FROM ("
        f"SELECT CAST({ordinary} AS {sql_type}) AS k FROM explode(array{tuple(numbers)}) t(n)"
        f" UNION ALL SELECT explode(array({edges})))"
    )


def compare(spark, left, right, engine):
    chosen = random.Random(f"{left}{right}").sample(range(ROWS), 12)
    probe, build = table(spark, left, range(ROWS), "p"), steady(table(spark, right, chosen, "b"))
    plan = checked_join(probe, build, "k", select=["p", "b"], prune="left", engine=engine)
    assert_filtered(plan, ROWS)
    assert rows_kept(plan) >= len(chosen)
    by_plugin = lbf.join(probe, build, "k", force=True, prune="left").select("p", "b")
    assert rows(by_plugin) == rows(plan.run().select("p", "b"))
    assert any(each.tested and each.kept < ROWS / 2 for each in lbf.explain(by_plugin).filters)


def marked(pairs):
    return [pytest.param(*pair, marks=[pytest.mark.short] * (pair in SHORT)) for pair in pairs]


@pytest.mark.parametrize(
    ("left", "right"), marked((k, k) for k in TYPES if k not in ("string", "date text"))
)
def test_each_type(spark, conf, engine, left, right):
    conf({"spark.sql.session.timeZone": "Europe/Oslo"})
    compare(spark, left, right, engine)


@pytest.mark.parametrize("ansi", [True, False])
@pytest.mark.parametrize(("left", "right"), marked(COERCED))
def test_each_coerced_pair(spark, conf, left, right, ansi):
    """Coercion comes before either engine, so they take turns."""
    conf({"spark.sql.ansi.enabled": ansi, "spark.sql.session.timeZone": "Europe/Oslo"})
    compare(spark, left, right, ["jvm", "pandas"][(COERCED.index((left, right)) + ansi) % 2])


def test_booleans_and_keys_of_several_columns(spark, engine):
    probe = spark.range(400).selectExpr(
        "id", "id % 2 = 0 AS a", "if(id % 3 = 0, 'ab', 'a') AS b", "if(id % 3 = 0, 'c', 'bc') AS c",
        "nullif(id % 20, 6) AS d",
    )  # fmt: skip
    build = probe.where("id in (0, 6, 7)").selectExpr("a", "b", "c", "int(d) AS d")
    assert_filtered(checked_join(probe, build, ["a", "b", "c", "d"], engine=engine), 400)


@pytest.mark.short
def test_char_columns_are_padded_as_spark_pads_them(spark):
    for width, step in ((5, 1), (8, 20)):
        spark.sql(f"CREATE TABLE chars{width} (k CHAR({width})) USING parquet")
        spark.sql(f"INSERT INTO chars{width} SELECT string(id) FROM range(0, 200, {step})")
    narrow, wide = spark.table("chars5"), steady(spark.table("chars8"))
    plan = checked_join(narrow, wide, narrow.k == wide.k, prune="left")
    assert_filtered(plan, 200)
    assert plan.run().count() == 10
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
    assert checked_join(probe, build, "k").decision == "plain"
    assert "are not supported" in caplog.text
    assert_filtered(checked_join(probe, build, ["k", "id"]), 50)
    with pytest.raises(lbf.LbfError, match="not supported"):
        lbf.prefilter(probe, build, "k")


@pytest.mark.short
def test_a_value_that_the_plain_join_never_casts_is_no_error(spark, conf):
    conf({"spark.sql.ansi.enabled": True})
    probe = spark.range(50)
    build = spark.range(9).selectExpr("id < 5 AS is_number", "if(id < 5, string(id), 'n/a') AS k")
    plan = checked_join(probe, build, build.is_number & (probe.id == build.k), prune="left")
    assert plan.run().count() == 5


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


@pytest.mark.short
def test_a_float_made_from_an_integer_keeps_its_rounding(spark, conf, engine):
    """Spark's optimiser folds int -> float -> double into int -> double."""
    conf({"spark.sql.ansi.enabled": False})
    floats = spark.range(16777210, 16777250).selectExpr("id", "float(int(id)) AS k")
    doubles = spark.range(16777216, 16777217).selectExpr("double(id) AS k")
    assert_filtered(checked_join(floats, doubles, "k", prune="left", engine=engine), 40)
    assert checked_join(floats, doubles, floats.k + 0.0 == doubles.k).decision == "plain"
    assert lbf.from_keys([16777216.0], fpr=1e-8).apply(floats, "k", engine=engine).count() == 2


@pytest.mark.short
def test_no_cast_runs_before_the_condition_that_guards_it(spark, conf):
    conf({"spark.sql.ansi.enabled": True})
    probe = spark.range(90).selectExpr("id < 80 AS is_number", "if(id < 80, string(id), '-') AS k")
    build = spark.range(5)
    on = probe.is_number & (probe.k == build.id)
    assert_filtered(checked_join(probe, build, on, prune="left"), 90)
