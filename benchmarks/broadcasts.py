"""Broadcast joins to a wide table in date order, with the plugin against Spark at its defaults.

Contenders take turns, and every result is compared with Spark's.
"""

import argparse
from functools import partial
from pathlib import Path

import star_schema
from common import DATA, digest, print_ratios, race, start_spark

BY_PART = "SELECT lineorder.* FROM lineorder JOIN part ON lo_partkey = p_partkey WHERE p_lot < {}"
WORKLOADS = {
    "month": {
        "one month, all columns": "SELECT lineorder.* FROM lineorder JOIN calendar "
        "ON lo_orderdate = d_datekey WHERE d_yearmonthnum = 199503"
    },
    "star": star_schema.QUERIES,
    "nothing_to_skip": {
        f"{count:,} scattered keys": BY_PART.format(count)
        for count in (10, 400, 20_000, star_schema.PARTS)
    },
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--data", type=Path, default=DATA)
    args = parser.parse_args()
    spark = start_spark("8g")
    spark.conf.set("spark.sql.autoBroadcastJoinThreshold", "10MB")
    star_schema.open_tables(spark, args.data / "star")

    def result(name: str, text: str) -> list:
        return spark.sql(text).collect() if name in star_schema.QUERIES else digest(spark.sql(text))

    for queries in map(WORKLOADS.get, args.workloads):
        print_ratios(
            {n: race(spark, partial(result, n, q), args.rounds) for n, q in queries.items()}
        )


if __name__ == "__main__":
    main()
