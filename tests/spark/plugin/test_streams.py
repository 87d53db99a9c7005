"""A micro-batch's keys narrow the table that a stream joins."""

import pytest
from support import files_skipped_by, rows, saved

import lbf_spark as lbf

pytestmark = pytest.mark.classic


def arrive(spark, folder, *keys):
    spark.createDataFrame([(key,) for key in keys], "id long").coalesce(1).write.parquet(
        str(folder / "in"), mode="append"
    )


def stream(spark, folder):
    return spark.readStream.schema("id long").parquet(str(folder / "in"))


def catch_up(joined, out):
    writer = joined.writeStream.option("checkpointLocation", f"{out}-checkpoint")
    query = writer.trigger(availableNow=True).start(str(out))
    query.awaitTermination()
    return query


@pytest.mark.parametrize("how", ["inner", "left"])
def test_each_batch_skips_the_table_and_a_restart_gives_the_same_rows(spark, enable, tmp_path, how):
    table = saved(spark.range(800, numPartitions=8).selectExpr("id", "-id v"), tmp_path / "table")
    enable(force=True)

    def run():
        query = catch_up(stream(spark, tmp_path).join(table, "id", how), tmp_path / "out")
        assert query.lastProgress["numInputRows"] == 3

    for keys in ([5, 6, None], [750, 5000, 751]):
        arrive(spark, tmp_path, *keys)
        assert files_skipped_by(spark, run) == 7
    # As after a crash before the last batch's output was committed
    for log in ("out-checkpoint/commits", "out/_spark_metadata"):
        for file in ("1", ".1.crc"):
            (tmp_path / log / file).unlink()
    run()
    lbf.disable(spark)
    expected = spark.read.parquet(str(tmp_path / "in")).join(table, "id", how)
    assert rows(spark.read.parquet(str(tmp_path / "out"))) == rows(expected)


def test_two_streams_are_left_alone(spark, enable, tmp_path):
    enable(force=True)
    for key in (1, 11):
        arrive(spark, tmp_path, key)
        later = stream(spark, tmp_path).selectExpr("id + 10 AS id")
        query = catch_up(stream(spark, tmp_path).join(later, "id"), tmp_path / "out")
        assert "lbf_" not in query._jsq.explainInternal(False)
    assert [row.id for row in spark.read.parquet(str(tmp_path / "out")).collect()] == [11]


@pytest.mark.parametrize(
    ("stateful", "expected"),
    [
        (lambda ids: ids.dropDuplicates(), [1, 2, 3]),
        (lambda ids: ids.limit(2), [1, 2]),
        (lambda ids: ids.join(ids.selectExpr("id - 1 AS id"), "id"), [1, 2, 1, 2]),
    ],
    ids=["dropDuplicates", "limit", "join"],
)
def test_a_union_s_other_branch_keeps_its_state(spark, enable, tmp_path, stateful, expected):
    table = saved(spark.range(800), tmp_path / "table")
    enable(force=True)
    for keys in ([1, 2], [2, 3]):
        arrive(spark, tmp_path, *keys)
        filtered = stream(spark, tmp_path).join(table, "id").selectExpr("-id AS id")
        query = catch_up(filtered.union(stateful(stream(spark, tmp_path))), tmp_path / "out")
        assert "lbf_probe" in query._jsq.explainInternal(False)
    found = [row.id for row in spark.read.parquet(str(tmp_path / "out")).collect()]
    assert sorted(found) == sorted([-1, -2, -2, -3, *expected])
