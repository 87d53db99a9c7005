"""Broadcast joins to a wide table in date order, with the plugin against Spark at its defaults.

Contenders take turns, and every result is compared with Spark's.
"""

import argparse
from functools import partial
from pathlib import Path

from common import DATA, digest, print_ratios, race, start_spark, table
from pyspark.sql import SparkSession

SALES, DAYS, ITEMS = 18_000_000, 2500, 100_000
BY_ITEM = "SELECT sales.* FROM sales JOIN items USING (item) WHERE lot < {}"
SKIPPING = {"one month": "SELECT sales.* FROM sales JOIN calendar USING (day) WHERE month = 202103"}
NOTHING_TO_SKIP = {
    f"{count:,} scattered keys": BY_ITEM.format(count) for count in (10, 5000, ITEMS)
}


def open_tables(spark: SparkSession, folder: Path) -> None:
    sales = spark.range(SALES, numPartitions=8).selectExpr(
        f"date_add(DATE'2018-01-01', int(id * {DAYS} / {SALES})) AS day",
        f"pmod(xxhash64(id), {ITEMS}) AS item",
        "concat('shop-', pmod(hash(id), 5000)) AS shop",
        *(f"pmod(xxhash64(id, {n}), 1000000) AS measure{n}" for n in range(7)),
    )
    days = spark.range(DAYS).selectExpr("date_add(DATE'2018-01-01', int(id)) AS day")
    calendar = days.selectExpr("day", "year(day) * 100 + month(day) AS month")
    items = spark.range(ITEMS).selectExpr("id AS item", f"id * 61803 % {ITEMS} AS lot")
    for name, frame in {"sales": sales, "calendar": calendar, "items": items}.items():
        table(spark, folder / name, lambda frame=frame: frame)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--data", type=Path, default=DATA)
    args = parser.parse_args()
    spark = start_spark("8g")
    spark.conf.set("spark.sql.autoBroadcastJoinThreshold", "10MB")
    open_tables(spark, args.data / "broadcasts")

    def result(text: str) -> list:
        return digest(spark.sql(text))

    for queries in (SKIPPING, NOTHING_TO_SKIP):
        print_ratios({n: race(spark, partial(result, q), args.rounds) for n, q in queries.items()})


if __name__ == "__main__":
    main()
