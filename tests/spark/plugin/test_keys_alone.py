"""On a scan of wide rows, the pandas engine gets the keys from a reader of their own."""

import random
from uuid import uuid4

import pytest
from pyspark.sql import functions as F
from random_tables import seeds
from sklearn.neighbors import KNeighborsClassifier
from support import physical_plan, rows, saved

import lbf_spark as lbf

pytestmark = pytest.mark.classic
PAIRED = "LbfPairedVerdicts"
KEYS = [
    "id",
    "int(id % 900)",
    "md5(string(id))",
    "unhex(md5(string(id div 3)))",
    "id / 7",
    "CAST(id / 4 AS decimal(22, 2))",
    "date_add(DATE'1969-06-01', int(id))",
    "timestamp_millis(id * id)",
]
OTHERS = [f"string(id % {n}) c{n}" for n in range(2, 8)] + ["id n", "array(id) list"]


@pytest.fixture(autouse=True)
def loaded(spark, enable):
    enable()


def assert_as_with_the_queue(spark, make, is_paired=True):
    lbf.disable(spark)
    queued = make()
    expected = rows(queued)
    assert PAIRED not in physical_plan(queued)
    spark.conf.unset("spark.lbf.enabled")
    frame = make()
    assert rows(frame) == expected
    assert (PAIRED in physical_plan(frame)) == is_paired
    return frame, expected.total()


@pytest.mark.parametrize("seed", seeds("0:10"))
def test_a_random_table_gives_the_rows_of_the_queue(spark, conf, tmp_path, seed):
    dice = random.Random(seed)
    keys = dice.sample(KEYS, dice.choice([1, 1, 2]))
    gaps = dice.choice(["false", "id % 11 = 3", "id BETWEEN 900 AND 2500"])
    columns = [f"if({gaps}, NULL, {key}) k{at}" for at, key in enumerate(keys)] + OTHERS
    dice.shuffle(columns)
    on, kind = [f"k{at}" for at in range(len(keys))], dice.choice(["parquet", "parquet", "orc"])
    made = spark.range(0, 6000, 1, dice.choice([1, 3])).selectExpr(*columns, "int(id % 3) part")
    small = {"parquet.page.row.count.limit": dice.choice([70, 999]), "parquet.block.size": 40_000}
    writer = made.write.format(kind).options(**small).partitionBy(dice.choice([[], ["part"]]))
    writer.option("path", str(tmp_path / "t")).saveAsTable(name := f"t{uuid4().hex}")
    conf(
        {
            "spark.sql.files.maxPartitionBytes": dice.choice(["30k", "128m"]),
            f"spark.sql.{kind}.columnarReaderBatchSize": dice.choice([33, 4096]),
            "spark.sql.execution.arrow.maxRecordsPerBatch": dice.choice([100, 10_000]),
            "spark.sql.columnVector.offheap.enabled": dice.random() < 0.3,
            "spark.sql.adaptive.enabled": dice.random() < 0.7,
        }
    )
    table = spark.table(name) if dice.random() < 0.5 else spark.read.load(str(tmp_path / "t"), kind)
    build = saved(made.where("n % 9 = 0").select(on).distinct(), tmp_path / "build")
    with lbf.build(build, on, model=None) as known:
        _, kept = assert_as_with_the_queue(spark, lambda: known.apply(table, engine="pandas"))
        assert 0 < kept < 3000
        joined = known.apply(table, engine="pandas").join(build, on)
        assert rows(joined) == rows(table.join(build, on))
        assert PAIRED in physical_plan(joined)


@pytest.fixture
def wide(spark, tmp_path):
    made = spark.range(0, 6000, 1, 2).selectExpr("xxhash64(id) k", "id % 100 age", *OTHERS)
    return saved(made, tmp_path / "wide")


def test_features_and_a_model_that_only_python_runs(spark, wide):
    build, model = wide.where("age < 4").select("k"), KNeighborsClassifier(3)
    with lbf.build(build, "k", probe=wide, features=["age"], model=model) as known:
        _, kept = assert_as_with_the_queue(spark, lambda: known.apply(wide))
        assert 240 <= kept < 900


def test_narrow_rows_and_predicates_keep_the_queue(spark, wide):
    with lbf.build(wide.where("age = 0"), "k", model=None) as known:
        for probe in (wide.select("k", "n"), wide.where("age < 9"), wide.where(F.rand(1) < 0.5)):
            apply = lambda probe=probe: known.apply(probe, engine="pandas")  # noqa: E731
            assert_as_with_the_queue(spark, apply, is_paired=False)
