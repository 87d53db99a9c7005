"""What a dimension table's own columns buy when its ids are random, and what they cost.

The data is synthetic: the chance of being active falls with days away, and varies by country.
"""

import argparse
import tempfile
import time

from common import print_table, start_spark

import lbf_spark as lbf

ACTIVE = "rand(1) < (0.6 + country_number % 5 / 12) * exp(-days_away / 45) + 0.002"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--users", type=int, default=30_000_000)
    args = parser.parse_args()
    spark = start_spark("4g")
    with tempfile.TemporaryDirectory() as folder:
        spark.range(args.users, numPartitions=8).selectExpr(
            "xxhash64(id) AS id",
            "pmod(hash(id, 1), 330) AS days_away",
            "pmod(hash(id, 2), 40) AS country_number",
        ).selectExpr(
            "id",
            "date_sub(DATE'2025-01-01', days_away) AS last_seen",
            "concat('country-', country_number) AS country",
            "nullif(pmod(hash(id, 3), 80), 0) AS age",
            f"{ACTIVE} AS is_active",
        ).write.parquet(f"{folder}/users")
        table = spark.read.parquet(f"{folder}/users")
        users, active = table.drop("is_active"), table.where("is_active").select("id")
        members, rows = active.count(), []
        for features in (None, ["last_seen", "country", "age"]):
            started = time.perf_counter()
            built = lbf.build(
                active, "id", **{"probe": users, "features": features} if features else {}
            )
            seconds = time.perf_counter() - started
            kept = dict(built.apply(table).groupBy("is_active").count().collect())
            if kept[True] != members:
                raise SystemExit("A false negative")
            rate = kept[False] / (args.users - members)
            sizes = [f"{built.nbytes / 1e6:.2f}", f"{8 * built.nbytes / members:.2f}"]
            rows.append(
                [
                    ", ".join(features or ["none"]),
                    f"{members:,}",
                    *sizes,
                    f"{rate:.4f}",
                    f"{seconds:.0f}",
                ]
            )
    print_table(["features", "keys", "filter MB", "bits per key", "measured rate", "build s"], rows)


if __name__ == "__main__":
    main()
