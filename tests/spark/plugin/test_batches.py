"""A probe gives the same verdicts on a scan's batches as it does a row at a time."""

import pytest
from support import REFERENCE, checked_query, physical_plan, saved

import lbf_spark as lbf

pytestmark = pytest.mark.classic
KEYS = {
    "dense": ["int(id)"],
    "clustered": ["if(id % 9 = 0, xxhash64(id), id * id * id)"],
    "text": ["concat(repeat('x', int(id % 50)), id)"],
    "double": ["id / 7"],
    "decimal": ["CAST(id / 8 AS decimal(22, 3))"],
    "composite": ["string(id % 77)", "nullif(id % 13, 5)", "binary(string(id))"],
}


def keyed(rows, kind, *more):
    keys = (f"if(id % 101 = 0, NULL, {key}) AS k{at}" for at, key in enumerate(KEYS[kind]))
    return rows.selectExpr(*keys, *more)


@pytest.mark.parametrize(
    "kind", [pytest.param("composite", marks=pytest.mark.short), *sorted({*KEYS} - {"composite"})]
)
def test_batches_agree_with_numpy_and_lose_no_row(spark, enable, tmp_path, kind):
    twice = spark.range(24_000, numPartitions=2).selectExpr("id div 2 AS id")
    probe = saved(keyed(twice, kind, "id AS n"), tmp_path / "probe")
    build = saved(keyed(spark.range(0, 12_000, 4), kind), tmp_path / "build")
    on = build.columns

    def query(rows=probe):
        return rows.join(build, on, "right")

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
