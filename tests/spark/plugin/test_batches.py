"""A probe gives the same verdicts on a scan's batches as it does a row at a time."""

import pandas as pd
import pytest
from support import REFERENCE, checked_query, clustered_ints, physical_plan, rows, saved

import lbf_spark as lbf

pytestmark = pytest.mark.classic
KEYS = {
    "dense": ["int(id)"],
    "short": ["smallint(id)"],
    "few longs": ["id % 400"],
    "clustered": ["if(id % 9 = 0, xxhash64(id), id * id * id)"],
    "text": ["concat(repeat('x', int(id % 50)), id)"],
    "gappy text": ["if(id = 8, '', if(id between 1000 and 2100, NULL, string(id)))"],
    "code": ["string(id % 400)"],
    "long text": ["concat(repeat('x', int(if(id % 3000 < 1500, id % 1100, 0))), id)"],
    "pair": ["string(id div 7)", "smallint(id % 7)", "repeat('y', int(id % 20))"],
    "double": ["id / 7"],
    "decimal": ["CAST(id / 8 AS decimal(22, 3))"],
    "composite": ["string(id % 77)", "nullif(id % 13, 5)", "binary(string(id))"],
}


def keyed(rows, kind, *more):
    keys = (f"if(id % 101 = 0, NULL, {key}) AS k{at}" for at, key in enumerate(KEYS[kind]))
    return rows.selectExpr(*keys, *more)


@pytest.mark.parametrize("kind", KEYS)
def test_batches_agree_with_numpy_and_lose_no_row(spark, enable, tmp_path, kind):
    twice = spark.range(24_000, numPartitions=2).selectExpr("id div 2 AS id")
    probe = saved(keyed(twice, kind, "id AS n"), tmp_path / "probe")
    build = saved(keyed(spark.range(0, 12_000, 4), kind), tmp_path / "build")
    on = build.columns

    def query(side=probe):
        return side.join(build, on, "right")

    (in_query,) = checked_query(spark, query).filters
    assert in_query.kept < 0.3 * in_query.tested
    (sparse,) = checked_query(spark, lambda: query(probe.where("n % 10 = 0"))).filters
    assert 0 < sparse.kept < sparse.tested <= 2400

    built = lbf.build(build, on, probe=probe, fpr=0.05, growth=0.2, secret=REFERENCE)
    built = built.add(probe.where("n % 100 = 1"), on)
    built.save(tmp_path / "filters/f")
    options = {"filters": tmp_path / "filters", "secret": REFERENCE}
    (stored,) = checked_query(spark, query, **options).filters
    assert (stored.kind, stored.kept) == ("stored", built.apply(probe, engine="pandas").count())
    enable(force=True, **options)
    assert "LbfBatches" in physical_plan(query())
    assert_applied_alike(spark, built, probe)


@pytest.mark.parametrize(
    "key", ["int(id % 400)", "id % 400 * 1000000000000", "hash(id div 2)", "id"]
)
def test_integers_with_no_null_are_read_rightly(spark, tmp_path, key):
    """They have loops of their own. The first two are stored as a dictionary's entries."""
    probe = saved(spark.range(9000, numPartitions=1).selectExpr(f"{key} k"), tmp_path / "probe")
    build = spark.range(0, 9000, 40).selectExpr(f"{key} k")
    (used,) = checked_query(spark, lambda: probe.join(build, "k", "right")).filters
    assert 0 < used.kept < 0.1 * used.tested


def assert_applied_alike(spark, built, probe, is_batched=True):
    """`apply` gives the UDF's rows and counts under the plugin."""
    results = []
    for switch in (lbf.disable, lbf.enable):
        switch(spark)
        before, frame = built._deployment.counts(), built.apply(probe, engine="jvm")
        results.append((rows(frame), (built._deployment.counts() - before).tolist()))
    assert results[0] == results[1]
    assert 0 < results[0][1][1] < results[0][1][0]
    assert ("LbfBatches" in physical_plan(frame)) == is_batched


def test_apply_tests_batches_of_the_columns_that_it_reads_alike(spark, enable, tmp_path):
    columns = {
        "tinyint(id % 100)": True,
        "id % 4 = 0": True,
        "float(id / 3)": True,
        "date_add(DATE'1969-06-01', int(id))": True,
        "timestamp_millis(id * id - 500)": True,
        "CAST(id / 4 AS decimal(7, 2))": True,
        "CAST(id AS decimal(25))": True,
        "CAST(id AS decimal(9))": False,
        "CAST(timestamp_millis(id) AS timestamp_ntz)": False,
    }
    named = (f"if(id % 9 = 1, NULL, {key}) AS k{at}" for at, key in enumerate(columns))
    probe = saved(spark.range(3000, numPartitions=1).selectExpr("id", *named), tmp_path / "probe")
    for at, is_batched in enumerate(columns.values()):
        with lbf.build(probe.where("id % 4 = 0"), f"k{at}", model=None) as built:
            built.apply(probe, engine="jvm")
            assert_applied_alike(spark, built, probe.select(f"k{at}"), is_batched)


def test_apply_counts_each_region_of_a_tree_in_batches(spark, enable, tmp_path):
    keys, others = clustered_ints(20_000, 0, True), clustered_ints(20_000, 1, False)
    pd.DataFrame({"key": [*keys[:500], *others]}).to_parquet(tmp_path / "probe")
    probe = spark.read.parquet(str(tmp_path / "probe"))
    with lbf.from_keys(keys, negatives=others) as built:
        assert built._structure.routing.regions > 1
        twice = built.apply(built.apply(probe, engine="jvm"), engine="jvm")
        assert_applied_alike(spark, built, probe)
        assert physical_plan(twice).count("LbfBatches") == 2
        assert twice.count() == built.contains(probe.toPandas()).sum()


def test_a_composite_key_whose_columns_are_widened(spark, tmp_path):
    pairs = spark.range(3000).selectExpr("int(id) a", "smallint(id % 7) b")
    table, keys = (
        saved(pairs, tmp_path / "t"),
        spark.range(0, 3000, 100).selectExpr("id a", "id % 7 b"),
    )
    (used,) = checked_query(spark, lambda: table.join(keys, ["a", "b"], "right")).filters
    assert (used.tested, 30 <= used.kept < 120) == (3000, True)


def test_batches_are_tested_where_spark_falls_back_from_generated_code(spark, conf, tmp_path):
    table = saved(spark.range(3000), tmp_path / "t")
    conf({"spark.sql.codegen.hugeMethodLimit": 1, "spark.lbf.skip": False})
    (used,) = checked_query(spark, lambda: table.join(spark.range(30), "id", "right")).filters
    assert (used.tested, used.kept) == (3000, 30)
