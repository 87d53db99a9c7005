"""On a scan of wide rows, the pandas engine gets the keys from a reader of their own."""

import random
from functools import partial
from uuid import uuid4

import pyarrow as pa
import pyarrow.parquet as pq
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
            apply = partial(known.apply, probe, engine="pandas")
            assert_as_with_the_queue(spark, apply, is_paired=False)


def test_a_verdict_that_is_put_to_another_use_keeps_the_queue(spark, wide):
    with lbf.build(wide.where("age = 0"), "k", model=None) as known:
        holds, whole = known.udf()("k"), wide.where("k IS NOT NULL")
        for make, fewest in [
            (lambda: whole.where(~holds), 5000),
            (lambda: whole.withColumn("holds", holds), 6000),
            (lambda: whole.where(holds | (F.col("n") < 3000)), 3000),
        ]:
            assert assert_as_with_the_queue(spark, make, is_paired=False)[1] >= fewest


def test_every_row_passes_once_the_features_have_changed(spark, tmp_path):
    def write(shift):
        ages = f"(id + {shift}) % 100 age"
        made = spark.range(0, 6000, 1, 1).selectExpr("xxhash64(id) k", ages, *OTHERS[:-1])
        pq.write_table(pa.Table.from_pandas(made.toPandas()), tmp_path / "p", compression="none")

    write(0)
    probe = spark.read.parquet(str(tmp_path / "p"))
    build = saved(probe.where("age < 4").select("k"), tmp_path / "build")
    with lbf.build(build, "k", probe=probe, features=["age"]) as known:
        joined = known.apply(probe, engine="pandas").join(build, "k")
        assert len(joined.collect()) == 240
        assert PAIRED in physical_plan(joined)
        write(50)
        assert len(joined.collect()) == 240


def test_rows_are_counted_when_a_task_ends_with_a_whole_batch(spark, conf, wide):
    conf({"spark.sql.execution.arrow.maxRecordsPerBatch": 1000})
    with lbf.build(wide.where("age = 0"), "k", model=None) as known:
        kept = known.apply(wide, engine="pandas")
        kept.collect()
        assert (PAIRED in physical_plan(kept), known.metrics.rows_in) == (True, 6000)


def test_readers_that_could_disagree_and_structs_keep_the_queue(spark, wide, tmp_path):
    lenient = spark.read.option("ignoreCorruptFiles", True).parquet(str(tmp_path / "wide"))
    nested = saved(wide.withColumn("s", F.struct("k", "list")), tmp_path / "nested")
    with lbf.build(wide.where("age = 0"), "k", model=None) as known:
        for probe, on in ((lenient, "k"), (nested, "s.k")):
            apply = partial(known.apply, probe, on, engine="pandas")
            assert_as_with_the_queue(spark, apply, is_paired=False)
