"""Count a look-up's requests to an S3 server on loopback. It needs `make downloads`.

The table has 4M rows with random UUIDs in four files. Each answer is held back, so that requests
which are sent together overlap, and those that wait for one another don't.
"""

import logging
import os
import sys
import tempfile
from pathlib import Path

from common import DATA, digest, print_table, start_spark, table
from index import FOLDER, UUID, events

import lbf_spark as lbf
from lbf_spark import secret

sys.path.append(str(DATA.parent / "tests"))
import object_store

ROWS, FILES, DELAY = 4_000_000, 4, 0.5
TABLE, FILTERS = "s3a://lake/events", "s3a://lake/filters"


def in_a_row(requests: list[object_store.Request]) -> int:
    """The longest chain in which each request began after the one before had ended."""
    count, reached = 0, 0.0
    for request in sorted(requests, key=lambda each: each.ended):
        if request.started >= reached:
            count, reached = count + 1, request.ended
    return count


def counted(requests: list[object_store.Request]) -> list[str]:
    scanning = min(each.started for each in requests if "/events/part-" in each.url)
    before = [each for each in requests if each.started < scanning]
    of_index = [each for each in before if "filters" in each.url]
    return [
        f"{len(of_index)}, {in_a_row(of_index)}",
        f"{sum(each.bytes for each in of_index) / 1e3:,.0f}",
        f"{in_a_row(before)}",
        f"{len(requests)}",
        f"{sum(each.bytes for each in requests) / 1e6:.1f}",
    ]


def main() -> None:
    os.environ.setdefault("LBF_SECRET", secret.generate())
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    spark = start_spark("8g", str(Path(sys.prefix, "jars/s3a/*")))
    spark.conf.set("spark.sql.autoBroadcastJoinThreshold", "10MB")
    table(spark, FOLDER / "for_s3", lambda: events(spark, UUID, 0, ROWS, FILES))
    requests, lines = object_store.Requests(), []
    with object_store.running(spark, requests) as store, tempfile.TemporaryDirectory() as scratch:
        object_store.point_hadoop_at_it(spark)
        for file in (FOLDER / "for_s3").glob("part-*"):
            store.upload_file(str(file), "lake", f"events/{file.name}")
        stored = spark.read.parquet(TABLE)
        lbf.index(stored, "k", FILTERS)
        ten = spark.range(777, ROWS, ROWS // 10, 1).selectExpr(f"{UUID} AS k")
        keys = table(spark, Path(scratch, "ten"), lambda: ten)
        requests.delay, results = DELAY, []
        for name, filters in {
            "the index, in a session's first query": FILTERS,
            "in a later one": FILTERS,
            "Spark": None,
        }.items():
            lbf.enable(spark, filters=filters) if filters else lbf.disable(spark)
            requests.clear()
            results.append(digest(stored.join(keys, "k")))
            lines.append([name, *counted(requests)])
    if any(result != results[-1] for result in results):
        raise SystemExit("The results differ.")
    header = ["a join to ten keys", "to the index: requests, round trips", "kB from it"]
    print_table([*header, "round trips before the scan", "all requests", "all MB"], lines)


if __name__ == "__main__":
    main()
