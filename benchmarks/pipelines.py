"""Joins whose build side is an ordinary pipeline, with the plugin against Spark.

`selective` keeps about 2% of a wide probe; `all_match` keeps every row; `planning` plans a union of
500 joins; `large` has 100M build keys and a 2 GB driver. Nothing is forced, builds are included,
contenders take turns, and every result is compared with Spark's.
"""

import argparse
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import reduce
from pathlib import Path

import pandas as pd
from common import DATA, Timing, digest, print_ratios, print_table, race, start_spark, table
from pyspark.sql import DataFrame, SparkSession, Window
from pyspark.sql import functions as F

import lbf_spark as lbf

sys.path.append(str(Path(__file__).resolve().parent.parent / "tests"))
import postgres

USERS, EVENTS = 500_000, 8_000_000
ONE_IN = 50
Sides = dict[str, Callable[[], DataFrame]]


def tables(spark: SparkSession, folder: Path) -> tuple[DataFrame, DataFrame, DataFrame]:
    """Events, users and each user's two visits. The keys are scattered, so nothing is skipped."""
    events = spark.range(EVENTS).selectExpr(
        f"xxhash64(pmod(hash(id), {USERS}) + 0L) AS user",
        "id AS event",
        "md5(string(id)) AS page",
        "concat('agent-', pmod(hash(id, 1), 5000)) AS agent",
        *(f"pmod(xxhash64(id, {n}), 1000000) AS measure{n}" for n in range(4)),
    )
    users = spark.range(USERS).selectExpr(
        "xxhash64(id) AS user", f"int(pmod(hash(id), {ONE_IN})) AS segment", "rand(1) AS score"
    )
    visits = users.selectExpr("*", "explode(array(1, 2)) AS visit")
    made = {"events": events, "users": users, "visits": visits}
    return tuple(table(spark, folder / name, lambda each=each: each) for name, each in made.items())


@contextmanager
def database(spark: SparkSession, users: DataFrame) -> Iterator[DataFrame]:
    with postgres.running() as (url, _):
        options = {"driver": "org.postgresql.Driver", "reWriteBatchedInserts": "true"}
        users.write.jdbc(url, "users", properties=options)
        yield spark.read.jdbc(url, "users", properties={"driver": options["driver"]})


def selective(spark: SparkSession, folder: Path, rounds: int) -> None:
    events, users, visits = tables(spark, folder)
    chosen = users.where("segment = 7")
    cached, some = users.where("segment = 8").cache(), USERS // ONE_IN
    cached.count()
    listed = [(row.user,) for row in chosen.collect()]
    chosen.write.csv(str(folder / "chosen"), mode="overwrite")
    newest_first = Window.partitionBy("user").orderBy(F.desc("visit"))
    is_chosen = F.udf(lambda segment: segment == 7, "boolean")

    def in_pandas(batches: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        return (batch[batch.segment == 7] for batch in batches)

    with database(spark, users) as remote:
        sides: Sides = {
            "predicate": lambda: chosen,
            "latest row per key": lambda: visits.withColumn(
                "n", F.row_number().over(newest_first)
            ).where("n = 1 AND segment = 7"),
            "UDF": lambda: users.where(is_chosen("segment")),
            "mapInPandas": lambda: users.mapInPandas(in_pandas, users.schema),
            "sum of doubles": lambda: (
                visits.groupBy("user")
                .agg(F.sum("score").alias("total"))
                .where(F.col("total") > 2 - 2 / ONE_IN)
            ),
            "top N": lambda: users.orderBy(F.desc("score")).limit(some),
            "sample": lambda: users.sample(fraction=1 / ONE_IN, seed=1),
            "cache": lambda: cached,
            "database": lambda: remote.where("segment = 7"),
            "RDD": lambda: spark.sparkContext.parallelize(listed, 2).map(tuple).toDF("user long"),
            "CSV file": lambda: spark.read.csv(str(folder / "chosen"), schema=users.schema),
            "set difference": lambda: users.select("user").subtract(
                visits.where("segment != 7").select("user")
            ),
        }
        compare(spark, events, sides, rounds)


def all_match(spark: SparkSession, folder: Path, rounds: int) -> None:
    events, users, _ = tables(spark, folder)
    is_known = F.udf(lambda segment: segment >= 0, "boolean")
    with database(spark, users) as remote:
        sides: Sides = {
            "file": lambda: users,
            "UDF": lambda: users.where(is_known("segment")),
            "database": lambda: remote,
        }
        compare(spark, events, sides, rounds)


def compare(spark: SparkSession, events: DataFrame, sides: Sides, rounds: int) -> None:
    def timings(side: Callable[[], DataFrame]) -> dict[str, Timing]:
        return race(spark, lambda: digest(events.join(side().select("user"), "user")), rounds)

    print_ratios({name: timings(side) for name, side in sides.items()})


def planning(spark: SparkSession, folder: Path, rounds: int) -> None:
    events, users, _ = tables(spark, folder)
    joins = [
        events.where(F.col("measure0") > n).join(users.where(F.col("segment") == n), "user")
        for n in range(500)
    ]
    while len(joins) > 1:  # In pairs, since Spark analyses each union anew
        joins = [reduce(DataFrame.union, joins[at : at + 2]) for at in range(0, len(joins), 2)]
    seconds: dict[bool, list[float]] = {False: [], True: []}
    for is_on in [False, True] * (rounds + 1):
        lbf.enable(spark) if is_on else lbf.disable(spark)
        query = joins[0].select("*")._jdf.queryExecution()
        started = time.perf_counter()
        query.executedPlan()
        seconds[is_on].append(time.perf_counter() - started)
    theirs, ours = (statistics.median(each[1:]) for each in seconds.values())
    figures = [f"{ours:.1f}", f"{theirs:.1f}", f"{ours / theirs:.2f}"]
    probes = query.optimizedPlan().toString().count("lbf_probe(")
    print_table(["filters", "our seconds", "Spark's", "ratio"], [[str(probes), *figures]])


def large(spark: SparkSession, _: Path, rounds: int) -> None:
    keys, rows = 100_000_000, 250_000_000
    build = spark.range(keys, numPartitions=16).selectExpr("xxhash64(id) AS k")
    key = f"xxhash64(if(id % {ONE_IN} = 0, id div {ONE_IN}, -id)) AS k"
    probe = spark.range(rows, numPartitions=16).selectExpr(key)
    lbf.enable(spark)
    joined, started = probe.join(build, "k"), time.perf_counter()
    if joined.count() != rows // ONE_IN:
        raise SystemExit("The join has the wrong count.")
    print(f"{time.perf_counter() - started:.0f} s\n{lbf.explain(joined)}")


def main() -> None:
    workloads = {each.__name__: each for each in (selective, all_match, planning, large)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workload", choices=workloads)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--threshold", default="-1", help="Spark's broadcast threshold")
    parser.add_argument("--data", type=Path, default=DATA)
    args = parser.parse_args()
    spark = start_spark("2g" if args.workload == "large" else "8g", postgres.DRIVER)
    spark.conf.set("spark.sql.autoBroadcastJoinThreshold", args.threshold)
    workloads[args.workload](spark, args.data / "pipelines", args.rounds)


if __name__ == "__main__":
    main()
