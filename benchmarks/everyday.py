"""Everyday pipelines on partitioned catalog tables, with the plugin against Spark.

Nothing is forced, no table has statistics, and Spark has its default settings. `ranges` joins 200
windows of time to 10M rows. Contenders take turns, and every result is compared with Spark's.
"""

import argparse
import tempfile
from functools import partial
from pathlib import Path

from common import DATA, digest, print_ratios, race, start_spark, table
from pyspark.sql import SparkSession

EVENTS, ORDERS, USERS, DAYS = 6_000_000, 3_000_000, 1_000_000, 12
START, SECONDS = 1_790_035_200, DAYS * 86_400


def moment(row: str, rows: int) -> str:
    return f"timestamp_seconds({START} + ({row}) * {SECONDS} div {rows})"


# Each is partitioned by its last column.
PARTITIONED = {
    "events": f"""SELECT id event_id, md5(string(id)) uuid, pmod(xxhash64(id), {USERS}) user_id,
        {moment("id", EVENTS)} ts, named_struct('request', id, 'sku', id % 9973) payload,
        concat('/page/', pmod(hash(id), 5000)) page, pmod(hash(id, 1), 60000) millis,
        int(id * {DAYS} div {EVENTS}) day FROM range(0, {EVENTS}, 1, {2 * DAYS})""",
    "orders": f"""SELECT id order_id, pmod(xxhash64(id, 2), {USERS}) user_id,
        {moment("id", ORDERS)} placed, CAST(pmod(hash(id), 50000) / 100 AS decimal(9,2)) amount,
        md5(string(id + 0.5)) reference, int(id * {DAYS} div {ORDERS}) day
        FROM range(0, {ORDERS}, 1, {DAYS})""",
    "profiles": f"""SELECT id % {USERS} user_id, md5(string(id % {USERS})) || '@example.com' email,
        concat('plan-', pmod(hash(id), 7)) plan, id version, int(id div {USERS}) load
        FROM range(0, {3 * USERS}, 1, 6)""",
    "users": f"""SELECT id user_id, md5(string(id)) name, pmod(hash(id), 200) city,
        int(id % 4) region FROM range(0, {USERS}, 1, 1)""",
}
SMALL = {
    "cohort": "SELECT id user_id, md5(string(id)) || '@example.com' email "
    f"FROM range(0, {USERS}, 5000)",
    "flagged": f"SELECT {EVENTS - 400_000} + id * 700 event_id FROM range(500)",
    "reported": "SELECT md5(string(id * 11003)) uuid FROM range(500)",
    "refunds": f"SELECT {ORDERS - 200_000} + id * 40 order_id, id % 9 why FROM range(5000)",
    "holidays": f"SELECT to_date(timestamp_seconds({START} + 86400 * 3 + 7)) holiday",
    "busy_hours": f"SELECT timestamp_seconds({START} + 3600 * (id * 50 + 9)) hour FROM range(5)",
    "outages": f"""SELECT id outage, timestamp_seconds({START} + 700000 + id * 5000) opened,
        timestamp_seconds({START} + 700600 + id * 5000) closed FROM range(20)""",
    "loads": f"SELECT {EVENTS - 100_000} loaded",
    "arrivals": f"SELECT {EVENTS - 5000} + id event_id, md5(string(id)) uuid FROM range(10000)",
}
LATEST = """(SELECT * FROM (SELECT *, row_number() OVER (PARTITION BY {} ORDER BY version DESC) n
    FROM profiles) WHERE n = 1)"""
PIPELINES = {
    "look up listed events": "SELECT e.* FROM events e JOIN flagged USING (event_id)",
    "look up UUIDs": "SELECT e.* FROM events e JOIN reported USING (uuid)",
    "look up by a struct's field": "SELECT e.* FROM events e JOIN flagged f "
    "ON e.payload.request = f.event_id",
    "refunded orders": "SELECT * FROM refunds LEFT JOIN orders USING (order_id)",
    "a cohort's activity": "SELECT * FROM cohort LEFT JOIN "
    "(SELECT user_id, count(*) n, max(ts) seen FROM events GROUP BY 1) USING (user_id)",
    "a cohort's spending, by subquery": "SELECT user_id, "
    "(SELECT sum(amount) FROM orders o WHERE o.user_id = c.user_id) spent FROM cohort c",
    "a cohort with no order": "SELECT * FROM cohort ANTI JOIN orders USING (user_id)",
    "latest profile by id": f"SELECT p.* FROM {LATEST.format('user_id')} p "
    "JOIN cohort USING (user_id)",
    "latest profile by e-mail": f"SELECT p.* FROM {LATEST.format('email')} p "
    "JOIN cohort USING (email)",
    "repeats of a UUID": "SELECT * FROM reported LEFT JOIN "
    "(SELECT uuid, count(*) n FROM events GROUP BY 1) USING (uuid)",
    "new rows of a batch": "SELECT * FROM (SELECT DISTINCT * FROM arrivals) "
    "ANTI JOIN events USING (event_id)",
    "events on a holiday": "SELECT e.* FROM events e JOIN holidays ON to_date(ts) = holiday",
    "events in busy hours": "SELECT e.* FROM events e JOIN busy_hours "
    "ON date_trunc('hour', ts) = hour",
    "events during outages": "SELECT outage, e.* FROM events e JOIN outages "
    "ON ts BETWEEN opened AND closed",
    "load past a watermark": "SELECT e.* FROM events e JOIN loads ON event_id > loaded",
    "one city's events": "SELECT name, page, ts FROM events JOIN users USING (user_id) "
    "WHERE city = 7",
    "events of a day's large orders": "SELECT order_id, e.uuid FROM events e JOIN orders o "
    "USING (user_id) WHERE o.day = 11 AND amount > 490",
    "pages of users with refunds": "SELECT page, count(*) FROM events WHERE user_id IN "
    "(SELECT user_id FROM orders JOIN refunds USING (order_id)) GROUP BY 1",
    "revenue by city: every row matches": "SELECT city, sum(amount) FROM orders "
    "JOIN users USING (user_id) GROUP BY 1",
    "enrich a day: every row matches": "SELECT e.*, name FROM events e "
    "LEFT JOIN users USING (user_id) WHERE day = 11",
}


def open_tables(spark: SparkSession, folder: Path) -> None:
    for name, text in PARTITIONED.items():
        rows, path = spark.sql(text), folder / name
        if not (path / "_SUCCESS").exists():
            rows.write.partitionBy(rows.columns[-1]).parquet(str(path), mode="overwrite")
        spark.catalog.createTable(name, str(path), "parquet")
        spark.catalog.recoverPartitions(name)
    for name, text in SMALL.items():
        table(spark, folder / name, lambda text=text: spark.sql(text).coalesce(1))


def ranges(spark: SparkSession, folder: Path) -> dict[str, str]:
    rows = 10_000_000
    windows = f"""SELECT id window, timestamp_seconds({START} + id * 5000) opened,
        timestamp_seconds({START} + 60 + id * 5000) closed FROM range(0, 200, 1, 1)"""
    table(spark, folder / "windows", lambda: spark.sql(windows))
    for name, row in {"in_time_order": "id", "in_no_order": f"pmod(xxhash64(id), {rows})"}.items():
        text = (
            f"SELECT id, {moment(row, rows)} ts, md5(string(id)) uuid FROM range(0, {rows}, 1, 8)"
        )
        table(spark, folder / name, lambda text=text: spark.sql(text))
    join = "SELECT * FROM {} JOIN windows ON ts BETWEEN opened AND closed"
    return {name.replace("_", " "): join.format(name) for name in ("in_time_order", "in_no_order")}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workload", choices=["pipelines", "ranges"])
    parser.add_argument("--only", default="", help="a word of the pipelines' names")
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as warehouse:
        spark = start_spark("8g", settings={"spark.sql.warehouse.dir": warehouse})
        spark.conf.set("spark.sql.autoBroadcastJoinThreshold", "10MB")
        spark.conf.set("spark.sql.session.timeZone", "UTC")
        # Spark's default, INT96, has no statistics.
        spark.conf.set("spark.sql.parquet.outputTimestampType", "TIMESTAMP_MICROS")
        open_tables(spark, DATA / "everyday")
        queries = PIPELINES if args.workload == "pipelines" else ranges(spark, DATA / "everyday")

        def result(text: str) -> list:
            return digest(spark.sql(text))

        chosen = {name: text for name, text in queries.items() if args.only in name}
        print_ratios({n: race(spark, partial(result, q), args.rounds) for n, q in chosen.items()})


if __name__ == "__main__":
    main()
