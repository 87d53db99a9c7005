"""Time TPC-H or TPC-DS, unchanged, with the plugin against Spark as shipped and Spark's own filter.

Builds are included, contenders take turns, and every result is compared with Spark's.
"""

import argparse
import math
import re
import statistics
import sys
from functools import partial
from pathlib import Path

import duckdb
import duckdb_extensions
from common import DATA, generated, print_table, race, start_spark
from pyspark.sql import SparkSession

import lbf_spark as lbf

sys.path.append(str(DATA.parent / "tests"))
import comet

CONTENDERS = ["spark", "tuned", "lbf"]
CONTROL = "again"  # Spark a second time, to show how much of a difference is noise


def query_texts(suite: str) -> dict[int, str]:
    """DuckDB's, in Spark's spelling."""
    duckdb_extensions.import_extension(suite)
    duckdb.sql(f"LOAD {suite}")
    texts = duckdb.sql(f"SELECT query_nr, query FROM {suite}_queries()").fetchall()
    return {number: re.sub(r'"([^"]*)"', r"`\1`", text) for number, text in texts}


def open_tables(spark: SparkSession, folder: Path) -> None:
    for table in folder.iterdir():
        if "-" not in table.stem and table.stem not in ("users", "facts", "dbgen_version"):
            spark.read.parquet(str(table)).createOrReplaceTempView(table.stem)


def result_of(spark: SparkSession, text: str) -> list[str]:
    # A sum of floats depends on the order of its rows.
    rows = spark.sql(text).collect()
    return sorted(repr([f"{v:.9g}" if isinstance(v, float) else v for v in row]) for row in rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", choices=["tpch", "tpcds"])
    parser.add_argument("--scale", type=float, default=3)
    parser.add_argument("--queries", type=int, nargs="+")
    parser.add_argument(
        "--contenders", nargs="+", choices=[*CONTENDERS, CONTROL], default=CONTENDERS
    )
    parser.add_argument("--threshold", default="10MB", help="Spark's broadcast threshold")
    parser.add_argument("--rounds", type=int, default=3, help="0 times the first run")
    parser.add_argument("--data", type=Path, default=DATA)
    parser.add_argument("--explain", action="store_true", help="print each query's filters")
    parser.add_argument("--comet", default="", metavar="JAR", help="run every contender on Comet")
    args = parser.parse_args()

    spark = start_spark("8g", args.comet, comet.SETTINGS if args.comet else {})
    spark.conf.set("spark.sql.autoBroadcastJoinThreshold", args.threshold)
    open_tables(spark, generated(args.data, args.suite, args.scale))
    texts, results = query_texts(args.suite), {}
    for number in args.queries or texts:
        turn = number % len(args.contenders)  # Whoever runs first compiles code for the others.
        order = args.contenders[turn:] + args.contenders[:turn]
        results[number] = race(
            spark, partial(result_of, spark, texts[number]), args.rounds, tuple(order)
        )
        cells = (f"{c} {s:.2f} s {b / 1e6:.0f} MB" for c, (s, b) in results[number].items())
        print(f"query {number}:", "; ".join(cells), flush=True)
        if args.explain:
            lbf.enable(spark)
            print(lbf.explain(spark.sql(texts[number])), flush=True)

    rows = []
    for timed, peer in [("lbf", "spark"), ("lbf", "tuned"), (CONTROL, "spark")]:
        if not {timed, peer} <= {*args.contenders}:
            continue
        ratios = {n: each[timed][0] / each[peer][0] for n, each in results.items()}
        ours, theirs = (sum(each[c][1] for each in results.values()) for c in (timed, peer))
        mean = math.exp(statistics.mean(map(math.log, ratios.values())))
        slower = ", ".join(f"{n} ({ratio:.2f})" for n, ratio in ratios.items() if ratio > 1.1)
        shuffled = f"{ours / 1e6:.0f} of {theirs / 1e6:.0f}"
        rows.append([f"{timed}, of {peer}", f"{mean:.2f}", shuffled, slower])
    print_table(["", "time, geometric mean", "shuffled MB", "queries over 1.1"], rows)


if __name__ == "__main__":
    main()
