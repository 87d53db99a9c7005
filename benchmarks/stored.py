"""Stored filters under unchanged SQL, a flood of crafted keys, and a PostgreSQL probe.

Contenders take turns, and every result is compared with the first.
"""

import argparse
import math
import os
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path

from common import BLOOM, DATA, FIRES, digest, print_table, shuffled_bytes, start_spark, table
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

import lbf_spark as lbf
from lbf_spark import secret
from lbf_spark.spark import session
from lbf_spark.spark.runtimes import classic

sys.path.append(str(Path(__file__).resolve().parent.parent / "tests"))
import postgres

JOIN = "SELECT * FROM probe JOIN (SELECT k FROM build WHERE day = 1) USING (k)"
PAYLOAD = ["id", "concat('agent-', pmod(hash(id), 5000)) AS agent", "pmod(xxhash64(id), 999) AS ms"]


def race(
    spark: SparkSession, contenders: dict[str, Callable[[], DataFrame]], rounds: int
) -> dict[str, float]:
    """Prints a table, and gives each contender's median seconds. A first round warms up."""
    names, runs = list(contenders), {name: [] for name in contenders}
    for number in range(rounds + 1):
        for name in names[number % len(names) :] + names[: number % len(names)]:
            lbf.disable(spark)
            spark.conf.set(BLOOM + "enabled", "false")
            before, started = shuffled_bytes(spark), time.perf_counter()
            joined = contenders[name]()
            result = digest(joined)
            seconds, shuffled = time.perf_counter() - started, shuffled_bytes(spark) - before
            filters = "; ".join(each.description for each in lbf.explain(joined).filters)
            runs[name].append((seconds, shuffled, result, filters))
            if result != runs[names[0]][0][2]:
                raise SystemExit(f"{name} gave another result than {names[0]}")
            spark._jvm.System.gc()
    medians = {name: statistics.median(run[0] for run in each[1:]) for name, each in runs.items()}
    print_table(
        ["contender", "seconds", f"of {names[0]}", "shuffle MB", "filters"],
        [
            [
                name,
                f"{medians[name]:.1f}",
                f"{medians[name] / medians[names[0]]:.2f}",
                f"{each[-1][1] / 1e6:.0f}",
                each[-1][3],
            ]
            for name, each in runs.items()
        ],
    )
    return medians


def race_with_spark(spark: SparkSession, folder: Path, bloom: dict[str, int], rounds: int) -> None:
    started = time.perf_counter()
    built = lbf.build(spark.table("build").where("day = 1"), "k")
    built.save(folder / "filters/k.lbf")
    build_seconds = time.perf_counter() - started

    def theirs() -> DataFrame:
        for name, value in (FIRES | bloom).items():
            spark.conf.set(BLOOM + name, value)
        if "might_contain" not in session.of(spark).plan_text(spark.sql(JOIN)):
            raise SystemExit("Spark's filter is not in its plan")
        return spark.sql(JOIN)

    def ours(**options: Path) -> DataFrame:
        lbf.enable(spark, **options)
        return spark.sql(JOIN)

    contenders = {
        "Spark's filter": theirs,
        "in-query": ours,
        "stored": lambda: ours(filters=folder / "filters"),
    }
    seconds = race(spark, contenders, rounds)
    saved = seconds["Spark's filter"] - seconds["stored"]
    repaid = f"after {math.ceil(build_seconds / saved)} queries" if saved > 0 else "never"
    print(
        f"Spark's filter has {bloom['numBits'] / 8e6:.1f} MB and ours {built.nbytes / 1e6:.1f} MB."
    )
    print(f"The build took {build_seconds:.1f} s, and is repaid {repaid}.\n")


def sized(items: int, bits: int) -> dict[str, int]:
    return {"expectedNumItems": items, "maxNumItems": items, "numBits": bits, "maxNumBits": bits}


def strings(spark: SparkSession, folder: Path, rounds: int) -> None:
    keys, rows = 10_000_000, 30_000_000
    day = "if(id % 11 = 0, 0, 1) AS day"
    table(
        spark,
        folder / "build",
        lambda: spark.range(keys * 11 // 10).selectExpr("md5(string(id)) k", day),
    )
    key = f"md5(string(if(id % 18 = 0, pmod(xxhash64(id), {keys}), -id))) AS k"
    table(spark, folder / "probe", lambda: spark.range(rows).selectExpr(key, *PAYLOAD))
    race_with_spark(spark, folder, sized(keys, int(keys * 9.6)), rounds)


def flood(spark: SparkSession, folder: Path, rounds: int) -> None:
    """Spark's hash is public, so the attacker builds the same filter at home and searches it."""
    keys, bits = 1_000_000, 8 << 20
    build = table(
        spark, folder / "build", lambda: spark.range(keys).selectExpr("xxhash64(id) k", "1 day")
    )

    def crafted() -> DataFrame:
        catalyst = spark._jvm.org.apache.spark.sql.catalyst.expressions
        runtime, expression = classic.Classic(spark), spark._jsparkSession.expression
        hashed = expression(F.xxhash64("k")._jc)
        sizes = (expression(F.lit(n).cast("long")._jc) for n in (keys, bits))
        aggregate = catalyst.aggregate.BloomFilterAggregate(hashed, *sizes).toAggregateExpression()
        copy = expression(F.lit(build.agg(runtime.column_of(aggregate)).first()[0])._jc)
        passes = runtime.column_of(catalyst.BloomFilterMightContain(copy, hashed))
        tried = spark.range(keys, 300_000_000).withColumn("k", F.xxhash64("id")).where(passes)
        members = spark.range(0, keys, 4).withColumn("k", F.xxhash64("id"))
        return tried.union(members).selectExpr("k", *PAYLOAD)

    probe = table(spark, folder / "probe", crafted)
    print(f"{probe.count():,} rows, of which {keys // 4:,} match")
    race_with_spark(spark, folder, sized(keys, bits), rounds)


def database(spark: SparkSession, _: Path, rounds: int) -> None:
    with postgres.running() as (url, sql):
        sql(
            "CREATE TABLE events AS SELECT n::bigint k, md5(n::text) body "
            "FROM generate_series(1, 5000000) n"
        )
        sql("ALTER TABLE events ADD PRIMARY KEY (k); ANALYZE events")
        options = {"driver": "org.postgresql.Driver", "fetchsize": "10000"}
        probe = spark.read.jdbc(url, "events", properties=options)
        build = spark.range(50_000).selectExpr("id + 1 + id div 12500 * 1000000 AS k")
        for threshold in ("-1", "10MB"):
            print(f"Broadcast threshold {threshold}")
            spark.conf.set("spark.sql.autoBroadcastJoinThreshold", threshold)
            joins = {
                "plain": lambda: probe.join(build, "k"),
                "lbf.join": lambda: lbf.join(probe, build, "k"),
            }
            race(spark, joins, rounds)
        # The database counts only a cursor's last batch, so now fetch in one.
        probe = spark.read.jdbc(url, "events", properties=options | {"fetchsize": "0"})
        for name, join in joins.items():
            postgres.rows_fetched(sql, "events")
            join().count()
            print(f"{name} fetched {postgres.rows_fetched(sql, 'events'):,} rows")


def main() -> None:
    workloads = {each.__name__: each for each in (strings, flood, database)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workload", choices=workloads)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--data", type=Path, default=DATA)
    args = parser.parse_args()
    os.environ["LBF_SECRET"] = secret.generate()
    spark = start_spark("8g", postgres.DRIVER)
    lbf.enable(spark)  # Compiles it, outside anyone's time.
    lbf.disable(spark)
    workloads[args.workload](spark, args.data / args.workload, args.rounds)


if __name__ == "__main__":
    main()
