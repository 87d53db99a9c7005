"""What a dimension table's own columns buy when its ids are random, and what they cost.

The data is synthetic: the chance of being active falls with days away, and varies by country.
"""

import argparse
import tempfile
import time

from common import print_table, start_spark

import lbf_spark as lbf

# The chance of being active, and a number of users that gives just over 3M active ones.
SIGNALS = {
    "gradual": ("(0.6 + country_number % 5 / 12) * exp(-days_away / 45)", 30_000_000),
    "sharp": ("(0.8 + country_number % 5 / 25) / (1 + exp((days_away - 75) / 6))", 16_000_000),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("signal", choices=SIGNALS)
    chance, user_count = SIGNALS[parser.parse_args().signal]
    spark = start_spark("4g")
    with tempfile.TemporaryDirectory() as folder:
        spark.range(user_count, numPartitions=8).selectExpr(
            "xxhash64(id) AS id",
            "pmod(hash(id, 1), 330) AS days_away",
            "pmod(hash(id, 2), 40) AS country_number",
        ).selectExpr(
            "id",
            "date_sub(DATE'2025-01-01', days_away) AS last_seen",
            "concat('country-', country_number) AS country",
            "nullif(pmod(hash(id, 3), 80), 0) AS age",
            f"rand(1) < {chance} + 0.002 AS is_active",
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
            rate = kept[False] / (user_count - members)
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
