"""Random streams with state give Spark's rows, and save that state. LBF_TEST_STREAMS runs more."""

import os
import random
from collections import Counter

import pytest
from random_plans import BROADCAST, MEASURED_BROADCAST, PATIENT, THRESHOLD
from support import saved

import lbf_spark as lbf

pytestmark = pytest.mark.classic
SEEDS = range(*map(int, os.environ.get("LBF_TEST_STREAMS", "0:4").split(":")))
STATES = [
    lambda rows: rows.dropDuplicates(["k"]).select("k"),
    lambda rows: rows.groupBy("k").count().select("k"),
    lambda rows: rows.dropDuplicates(["k", "v"]).selectExpr("explode(array(k, k + 1)) k"),
]
ENDINGS = [
    lambda frame: len(frame.take(3)),
    lambda frame: frame.orderBy("k").collect(),
    lambda frame: sorted(frame.coalesce(1).collect()),
    lambda frame: frame.count(),
]


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_stream_gives_spark_s_rows(spark, conf, enable, tmp_path, seed):
    dice = random.Random(seed)
    conf(PATIENT | {BROADCAST: "-1", THRESHOLD + "stage_gap_nanos": 0})
    conf({MEASURED_BROADCAST: dice.choice(["-1", "1k", "1k"])})
    for first in (0, 200):
        batch = spark.range(first, first + 400, numPartitions=1).selectExpr(
            "id div 2 k", "id % 2 v"
        )
        batch.write.parquet(str(tmp_path / "in"), mode="append")
    table = saved(
        spark.range(dice.choice([300, 9000])).selectExpr("id k", "id % 99 c"), tmp_path / "t"
    )
    table, state = table.where(dice.choice(["c = 7", "c < 50"])), dice.choice(STATES)
    how, ending = dice.choice(["inner", "semi"]), ENDINGS[seed % len(ENDINGS)]
    joins_in_the_stream = dice.random() < 0.3

    def batches(name):
        stream = spark.readStream.schema("k long, v long").option("maxFilesPerTrigger", 1)
        rows, found = state(stream.parquet(str(tmp_path / "in"))), []

        def take(batch, _):
            found.append(
                Counter(batch.collect())
                if joins_in_the_stream
                else ending(table.join(batch, "k", how))
            )

        writer = (rows.join(table, "k", how) if joins_in_the_stream else rows).writeStream
        writer = writer.outputMode("update").option("checkpointLocation", str(tmp_path / name))
        writer.foreachBatch(take).trigger(availableNow=True).start().awaitTermination()
        return found

    lbf.disable(spark)
    expected = batches("plain")
    enable()
    assert (batches("filtered"), len(expected)) == (expected, 2)
