"""What a model buys: a learned stored filter beside an unlearned one and Spark's.

Each FILE is a CSV of a string and a label, 1 for members; ten million ids are made here. One probe
row in twenty is a member, and the others are negatives that no build saw. The peers run at the
learned filter's rate, and at its size.
"""

import argparse
import math
import os
import statistics
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from common import BLOOM, FIRES, digest, labelled, print_table, stages, start_spark, table
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from stored import JOIN, PAYLOAD, sized

import lbf_spark as lbf
from lbf_spark import secret

BYTES_A_SECOND = 125e6  # A link of one gigabit
IDS, PROBE_ROWS = 10_000_000, 4_000_000
Tables = tuple[str, DataFrame, DataFrame, DataFrame]  # Keys, negatives to learn from, and the probe


def from_file(spark: SparkSession, file: Path) -> Tables:
    keys, seen, unseen = (spark.createDataFrame(part.to_frame("k")) for part in labelled(file))

    def repeated(frame: DataFrame, rows: int) -> DataFrame:
        times = math.ceil(rows / frame.count())
        return spark.range(times).crossJoin(F.broadcast(frame)).limit(rows)

    probe = repeated(keys, PROBE_ROWS // 20).union(repeated(unseen, PROBE_ROWS * 19 // 20))
    return file.name, keys, seen, probe.repartition(4).withColumn("id", F.xxhash64("id", "k"))


def structured(spark: SparkSession) -> Tables:
    """Ids that start with their time of creation. Members are mostly recent, and traffic is not."""

    def made(number: str, power: int) -> str:
        age = f"pow(pmod(xxhash64({number}), 1000000007) / 1000000007, {power})"
        return f"shiftleft(bigint((1 - {age}) * 3e11), 22) + pmod(xxhash64({number}, 1), 4194304)"

    keys = spark.range(IDS).selectExpr(f"{made('id', 8)} AS k")
    seen = spark.range(-1_000_000, 0).selectExpr(f"{made('id', 1)} AS k")
    key = f"if(id % 20 = 0, {made('id div 20', 8)}, {made(f'id + {IDS}', 1)}) AS k"
    return "10M structured ids", keys, seen, spark.range(5 * PROBE_ROWS).selectExpr("id", key)


def compare(spark: SparkSession, folder: Path, data: Tables, rounds: int) -> Iterator[list[str]]:
    name, keys, seen, probe = data
    # Spark filters only by a side that has a predicate.
    build = table(spark, folder / "build", lambda: keys.withColumn("day", F.lit(1))).where(
        "day = 1"
    )
    seen = table(spark, folder / "seen", lambda: seen)
    rows = table(spark, folder / "probe", lambda: probe.selectExpr("k", *PAYLOAD)).count()
    count, sizes, build_seconds = build.count(), {}, {}

    def store(contender: str, **options: object) -> None:
        started = time.perf_counter()
        built = lbf.build(build, "k", **options)
        built.save(folder / contender / "k.lbf")
        sizes[contender], build_seconds[contender] = built.nbytes, time.perf_counter() - started

    lbf.build(build.limit(5000).localCheckpoint(), "k", probe=seen.limit(5000))  # Warms up
    store("learned", probe=seen)
    store("unlearned, same rate", model=None)
    store("unlearned, same size", model=None, max_bytes=sizes["learned"], worst_case_fpr=0.5)
    sizes |= {"Spark's, same rate": int(count * 9.6 / 8), "Spark's, same size": sizes["learned"]}

    runs: dict[str, list[float]] = {contender: [] for contender in sizes}
    passed, results = {}, []
    for _ in range(rounds + 1):
        for contender, size in sizes.items():
            is_ours = contender in build_seconds
            lbf.enable(spark, filters=folder / contender, force=True) if is_ours else lbf.disable(
                spark
            )
            for setting, value in (
                FIRES | sized(count, 8 * size) | {"enabled": not is_ours}
            ).items():
                spark.conf.set(BLOOM + setting, value)
            before, started = stages(spark), time.perf_counter()
            results.append(digest(joined := spark.sql(JOIN)))
            runs[contender].append(time.perf_counter() - started)
            ran = (stage for number, stage in stages(spark).items() if number not in before)
            passed[contender] = next(
                s["shuffleWriteRecords"] for s in ran if s["inputRecords"] == rows
            )
            if results[-1] != results[0] or (
                is_ours and lbf.explain(joined).filters[0].kind != "stored"
            ):
                raise SystemExit(f"{contender} gave another result, or was not used.")
    seconds = {contender: statistics.median(each[1:]) for contender, each in runs.items()}
    for contender, size in sizes.items():
        built = f"{build_seconds[contender]:.1f}" if contender in build_seconds else ""
        yield [
            name,
            contender,
            f"{size / 1e3:,.0f}",
            f"{passed[contender]:,}",
            built,
            f"{seconds[contender]:.1f}",
        ]

    training = build_seconds["learned"] - build_seconds["unlearned, same rate"]
    sends = training * BYTES_A_SECOND / (sizes["unlearned, same rate"] - sizes["learned"])
    saved = seconds["unlearned, same size"] - seconds["learned"]
    queries = (
        f"after {math.ceil(training / saved)} queries"
        if saved > 0.05 * seconds["learned"]
        else "never"
    )
    print(f"{name}: learning takes {training:.1f} s more. At the same rate, {sends:,.0f} copies")
    print(f"sent to executors repay it. At the same size, it is repaid {queries}.", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, metavar="FILE")
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    os.environ["LBF_SECRET"] = secret.generate()
    spark, lines = start_spark("8g"), []
    for data in [*(from_file(spark, file) for file in args.files), structured(spark)]:
        with tempfile.TemporaryDirectory() as folder:
            lines += compare(spark, Path(folder), data, args.rounds)
    print_table(["keys", "filter", "kB sent", "rows that pass", "build, s", "join, s"], lines)


if __name__ == "__main__":
    main()
