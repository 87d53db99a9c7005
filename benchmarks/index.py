"""An index over a table's files, against Spark, the plugin alone and Parquet's Bloom filters.

`sizes` and `queries` use 20M rows in 100 files. `compacted` has them in four, or in a Delta
or Iceberg table that has been compacted. A format needs its jars, as in lakes.py.
`large` indexes 200M rows in 10,000 files with a driver of 1 GB.
Each timed query reads the index's manifest and pages from disk again.
"""

import argparse
import os
import shutil
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from common import DATA, digest, print_table, start_spark, table
from lakes import rolled_back, table_formats
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

import lbf_spark as lbf
from lbf_spark import secret

ROWS, FILES = 20_000_000, 100
PER_FILE = ROWS // FILES
FOLDER = DATA / "index"
BROADCAST = "spark.sql.autoBroadcastJoinThreshold"
UUID = "regexp_replace(md5(string(id)), '(.{8})(.{4})(.{4})(.{4})', '$1-$2-$3-$4-')"
# One row in a hundred is late: by up to five files' time, or from any time before.
LATE = {
    "by up to 5 files": f"id - if(id % 100 = 7, pmod(hash(id), least(id, {5 * PER_FILE})), 0)",
    "from anywhere": "if(id % 100 = 7, pmod(hash(id), id), id)",
}
TIMED = {
    "integers": "shiftleft(400000000000 + 4 * ({}), 22) + pmod(hash(id, 1), 4194304)",
    "UUIDv7": "concat(regexp_replace(lower(lpad(hex(1760000000000 + 4 * ({})), 12, '0')), "
    "'(.{{8}})(.*)', '$1-$2-7'), substr(" + UUID.replace("{", "{{").replace("}", "}}") + ", 16))",
}


def events(spark: SparkSession, key: str, first: int, last: int, files: int = 1) -> DataFrame:
    measures = (f"pmod(xxhash64(id, {n}), 1000000) AS measure{n}" for n in range(3))
    numbers = spark.range(first, last, numPartitions=files)
    return numbers.selectExpr(f"{key} AS k", "concat('shop-', id % 5000) AS shop", *measures)


def timed(action: Callable[[], object]) -> tuple[float, object]:
    started = time.perf_counter()
    result = action()
    return time.perf_counter() - started, result


def use(spark: SparkSession, filters: Path) -> None:
    for manifest in filters.glob("*/*.manifest"):
        manifest.touch()  # The plugin remembers a manifest until its time changes.
    lbf.enable(spark, filters=filters)


def race(contenders: dict[str, Callable[[], tuple[float, object]]], rounds: int) -> list[float]:
    """Median seconds. They take turns after a warm-up, and must give equal results."""
    names, seconds, results = list(contenders), {name: [] for name in contenders}, []
    for number in range(rounds + 1):
        for name in names[number % len(names) :] + names[: number % len(names)]:
            taken, result = contenders[name]()
            seconds[name].append(taken)
            results.append(result)
    if any(result != results[0] for result in results):
        raise SystemExit("The results differ.")
    return [statistics.median(each[1:]) for each in seconds.values()]


def sizes(spark: SparkSession, scratch: Path, rounds: int) -> None:
    cases = [("UUIDs", UUID, {})]
    for kind, key in TIMED.items():
        cases += [(f"{kind}, late {how}", key.format(late), {}) for how, late in LATE.items()]
    cases.append((f"{cases[2][0]}, fpr=2e-5", cases[2][1], {"fpr": 2e-5}))
    cases += [(f"{cases[at][0]}, model=None", cases[at][1], {"model": None}) for at in (1, 3)]
    lines, keys = [], list(dict.fromkeys(key for _, key, _ in cases))
    for number, (name, key, options) in enumerate(cases):
        lbf.disable(spark)
        make = lambda key=key: events(spark, key, 0, ROWS, FILES).select("k")  # noqa: E731
        stored = table(spark, FOLDER / f"keys{keys.index(key)}", make)
        filters = scratch / str(number)
        seconds, card = timed(lambda: lbf.index(stored, "k", filters, **options))  # noqa: B023
        events(spark, key, ROWS, ROWS + 200_000).select("k").write.parquet(f"{filters}-new")

        def new_keys(stored=stored, filters=filters) -> tuple[float, object]:
            use(spark, filters)
            joined = spark.read.parquet(f"{filters}-new").join(stored, "k", "anti")
            return timed(joined.count)[0], lbf.explain(joined).indexes[0].files_read

        opened = new_keys()[1]
        figures = f"{8 * card.nbytes / card.keys:.1f}", f"{seconds:.0f}", f"{opened}"
        lines.append([name, *figures, f"{race({'': new_keys}, rounds)[0]:.2f}"])
    print_table(["keys", "bits a key", "build, s", "files opened by new keys", "that, s"], lines)


def queries(spark: SparkSession, scratch: Path, rounds: int) -> None:
    plain = table(spark, FOLDER / "uuids", lambda: events(spark, UUID, 0, ROWS, FILES))
    if not (FOLDER / "blooms/_SUCCESS").exists():
        writer = events(spark, UUID, 0, ROWS, FILES).write.mode("overwrite")
        writer.option("parquet.bloom.filter.enabled#k", True).option(
            "parquet.bloom.filter.expected.ndv#k", PER_FILE
        ).parquet(str(FOLDER / "blooms"))
    with_blooms, filters = spark.read.parquet(str(FOLDER / "blooms")), scratch / "filters"
    lbf.index(plain, "k", scratch / "warm-up", model=None)
    build, _ = timed(lambda: lbf.index(plain, "k", filters))

    def keys(name: str, *ranges: tuple[int, int, int]) -> DataFrame:
        ids = spark.range(*ranges[0]).union(spark.range(*ranges[-1])).distinct()
        return table(spark, scratch / name, lambda: ids.selectExpr(f"{UUID} AS k").coalesce(2))

    recent = keys("recent", (ROWS - 1_000_000, ROWS, 100))
    batch = keys("batch", (ROWS - 300_000, ROWS, 300), (ROWS, ROWS + 500_000, 1))
    anywhere = keys("anywhere", (0, ROWS, 2000))
    ten = [row.k for row in keys("ten", (0, ROWS, ROWS // 10)).collect()]
    workloads = {
        "a join to 10,000 recent keys": lambda t: t.join(recent, "k"),
        "`IN` of ten keys": lambda t: t.where(F.col("k").isin(ten)),
        "removing known keys from 500,000 new": lambda t: batch.join(t, "k", "anti"),
        "a join to 10,000 keys from everywhere": lambda t: t.join(anywhere, "k"),
    }
    lines = []
    for name, query in workloads.items():

        def contender(switch: Callable[[], None], source: DataFrame, query=query):
            return lambda: (switch(), timed(lambda: digest(query(source))))[1]

        off = lambda: lbf.disable(spark)  # noqa: E731
        contenders = {
            "index": contender(lambda: use(spark, filters), plain),
            "plugin": contender(lambda: lbf.enable(spark), plain),
            "spark": contender(off, plain),
            "blooms": contender(off, with_blooms),
        }
        seconds = race(contenders, rounds)
        saved = min(seconds[1:3]) - seconds[0]
        repaid = f"{build / saved:.0f}" if saved > 0.1 * seconds[0] else "never"
        ratio = f"{seconds[0] / seconds[1]:.2f}"
        lines.append([name, *(f"{each:.2f}" for each in seconds), ratio, repaid])
    header = ["seconds", "index", "plugin alone", "Spark", "Bloom", "of the plugin's", "repaid in"]
    print_table(header, lines)

    lbf.disable(spark)
    shutil.copytree(FOLDER / "uuids", scratch / "growing", copy_function=os.link)
    growing, refreshes = str(scratch / "growing"), []
    first, _ = timed(lambda: lbf.index(spark.read.parquet(growing), "k", filters))
    for start in range(ROWS, ROWS + rounds * PER_FILE, PER_FILE):
        events(spark, UUID, start, start + PER_FILE).write.parquet(growing, mode="append")
        refreshes.append(timed(lambda: lbf.index(spark.read.parquet(growing), "k", filters))[0])
    refresh = statistics.median(refreshes)
    print(f"Two builds took {build:.1f} s and {first:.1f} s, and one more file {refresh:.2f} s.")


def compacted(spark: SparkSession, scratch: Path, rounds: int, kind: str | None) -> None:
    stored = table(spark, FOLDER / "compacted", lambda: events(spark, UUID, 0, ROWS, 4))
    if kind:
        small_files = table(spark, FOLDER / "uuids", lambda: events(spark, UUID, 0, ROWS, FILES))
        name = table_formats.create(small_files, kind)
        rewrite = f"CALL ice.system.rewrite_data_files('{name}')"
        spark.sql(f"OPTIMIZE {name}" if kind == "delta" else rewrite)
        stored = spark.table(name)
    card, filters = lbf.index(stored, "k", scratch / "filters"), scratch / "filters"
    lines = []
    for number, (name, ids) in enumerate(
        {
            "a join to 1 key": (ROWS // 3, ROWS // 3 + 1, 1),
            "10 keys from everywhere": (777, ROWS, ROWS // 10),
            "100 keys from everywhere": (777, ROWS, ROWS // 100),
            "10,000 recent keys": (ROWS - 1_000_000, ROWS, 100),
            "10,000 keys from everywhere": (777, ROWS, 2000),
        }.items()
    ):
        made = spark.range(*ids, 1).selectExpr(f"{UUID} AS k")
        keys = table(spark, scratch / f"keys{number}", lambda made=made: made)

        def contender(switch: Callable[[], None], keys: DataFrame = keys):
            return lambda: (switch(), timed(lambda: digest(stored.join(keys, "k"))))[1]

        both = {"index": lambda: use(spark, filters), "spark": lambda: lbf.disable(spark)}
        ours, theirs = race({each: contender(switch) for each, switch in both.items()}, rounds)
        lines.append([name, f"{ours:.2f}, {theirs:.2f}", f"{ours / theirs:.2f}"])
    print_table(["", "seconds: ours, Spark", "time, of Spark"], lines)
    size = f"{8 * card.nbytes / card.keys:.1f} bits a key"
    print(f"The index of {card.files} file(s) has {size}, and took {card.seconds:.0f} s to build.")


def upserts(spark: SparkSession, scratch: Path, rounds: int, kind: str) -> None:
    rows = table(spark, FOLDER / "uuids", lambda: events(spark, UUID, 0, ROWS, FILES))
    spark.conf.set("spark.sql.files.maxPartitionBytes", "16m")  # One file to a task
    name = table_formats.create(rows, kind, merges_on_read=True)
    spark.conf.unset("spark.sql.files.maxPartitionBytes")
    print(lbf.index(spark.table(name), "k", scratch / "filters"))
    changed = events(spark, UUID, ROWS - 100_000, ROWS + 10_000).where("measure0 % 10 = 0")
    table(
        spark, scratch / "changes", lambda: changed.withColumn("measure1", F.lit(-1).cast("long"))
    )
    merge = f"""MERGE INTO {name} t USING changes s ON t.k = s.k
        WHEN MATCHED THEN UPDATE SET * WHEN NOT MATCHED THEN INSERT *"""

    def upsert(switch: Callable[[], None]) -> tuple[float, object]:
        switch()
        seconds, _ = timed(lambda: spark.sql(merge))
        counts = spark.sql(f"SELECT count(*), count_if(measure1 = -1) FROM {name}").collect()
        rolled_back(spark, name, kind)
        return seconds, counts

    contenders = {
        "index": lambda: upsert(lambda: use(spark, scratch / "filters")),
        "plugin alone": lambda: upsert(lambda: lbf.enable(spark)),
        "Spark": lambda: upsert(lambda: lbf.disable(spark)),
    }
    seconds = race(contenders, rounds)
    cells = [f"{each:.2f}" for each in (*seconds, seconds[0] / seconds[1])]
    print_table(["seconds", *contenders, "of the plugin's"], [[kind, *cells]])


def large(spark: SparkSession, scratch: Path, _: int) -> None:
    numbers = spark.range(10 * ROWS, numPartitions=10_000).select(F.xxhash64("id").alias("k"))
    stored = table(spark, FOLDER / "large", lambda: numbers)
    card = lbf.index(stored, "k", scratch)
    ten = spark.range(0, 10 * ROWS, ROWS).select(F.xxhash64("id")).collect()
    found = stored.where(F.col("k").isin([row[0] for row in ten]))
    use(spark, scratch)
    seconds, rows = timed(found.collect)
    (used,) = lbf.explain(found).indexes
    print(card)
    print(f"{len(rows)} rows from {used.files_read} files in {seconds:.1f} s, reading", end=" ")
    print(f"{used.index_bytes_read / card.nbytes:.2%} of the index.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workload", choices=["sizes", "queries", "compacted", "upserts", "large"])
    parser.add_argument("kind", nargs="?", choices=["iceberg", "delta"])
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    os.environ.setdefault("LBF_SECRET", secret.generate())
    with tempfile.TemporaryDirectory(dir=DATA if DATA.exists() else None) as folder:
        jars = str(Path(sys.prefix, "jars", args.kind, "*")) if args.kind else ""
        settings = table_formats.settings(jars, folder) | {"spark.sql.warehouse.dir": folder}
        memory = "1g" if args.workload == "large" else "8g"
        spark = start_spark(memory, jars, settings | {BROADCAST: "10MB"})
        if args.workload in ("upserts", "compacted"):
            globals()[args.workload](spark, Path(folder), args.rounds, args.kind)
        else:
            globals()[args.workload](spark, Path(folder), args.rounds)


if __name__ == "__main__":
    main()
