"""Time lbf.join, build included, against the plain join and Spark's runtime Bloom filter.

Rounds are interleaved and every run's result is checked against the first.
"""

import argparse
import statistics
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
from common import BLOOM, DATA, FIRES, print_table, stages, start_spark
from pyspark.sql import Column, DataFrame, Observation, SparkSession
from pyspark.sql import functions as F
from workloads import NAMES, Workload, Workloads

import lbf_spark as lbf


@dataclass
class Run:
    seconds: float
    cpu_seconds: float
    shuffle_bytes: int
    filter_bytes: int
    result: dict[str, int]


class Race:
    def __init__(self, spark: SparkSession, work: Workload) -> None:
        self.spark = spark
        self.work = work
        self.on = work.probe[work.probe_key] == work.build[work.build_key]

    @cached_property
    def stored(self) -> lbf.Filter:
        work = self.work
        return lbf.build(work.build, work.build_key, probe=work.probe, probe_on=work.probe_key)

    @cached_property
    def key_count(self) -> int:
        return self.work.build.select(self.work.build_key).distinct().count()

    @cached_property
    def lookup(self) -> Callable[[str], Column]:
        """The floor for any pandas UDF: one array read a row, from a ready table."""
        keys = self.work.build.select(self.work.build_key).toPandas().iloc[:, 0].to_numpy()
        table = np.zeros(keys.max() + 2, np.bool_)
        table[keys] = True
        shipped = self.spark.sparkContext.broadcast(table)

        @F.pandas_udf("boolean")
        def is_key(batches: Iterator[pd.Series]) -> Iterator[pd.Series]:
            for batch in batches:
                yield pd.Series(shipped.value.take(batch.to_numpy(), mode="clip"))

        return is_key.asNondeterministic()  # Or Spark would run it on the build side too.

    def prepare(self, contender: str) -> None:
        """What a contender is given before its clock starts."""
        settings = FIRES if contender.startswith("spark") else {"enabled": "false"}
        if contender == "spark enlarged":
            items, bits = self.key_count, int(self.key_count * 9.6)
            settings = settings | {"expectedNumItems": items, "maxNumItems": items}
            settings |= {"numBits": bits, "maxNumBits": bits}
        for name in ("expectedNumItems", "maxNumItems", "numBits", "maxNumBits"):
            self.spark.conf.unset(BLOOM + name)
        for name, value in settings.items():
            self.spark.conf.set(BLOOM + name, value)
        if contender in ("jvm stored", "jvm ready", "pandas ready", "read_parquet"):
            _ = self.stored
        if contender == "lookup UDF":
            _ = self.lookup

    def join(self, contender: str) -> tuple[DataFrame, int]:
        probe, build = self.work.probe, self.work.build
        if contender == "lookup UDF":
            return probe.where(self.lookup(self.work.probe_key)).join(build, self.on), 0
        if contender in ("jvm ready", "pandas ready"):
            kept = self.stored.apply(probe, self.work.probe_key, engine=contender.split()[0])
            return kept.join(build, self.on), self.stored.nbytes
        if contender == "read_parquet":
            key = self.work.probe_key
            kept = self.stored.read_parquet(self.work.probe_path, key)
            return kept.join(build, kept[key] == build[self.work.build_key]), self.stored.nbytes
        if contender == "matches given":  # The floor for any filter: the answer, for free.
            matches = self.work.matches
            return matches.join(
                build, matches[self.work.probe_key] == build[self.work.build_key]
            ), 0
        if contender == "plain":
            return probe.join(build, self.on), 0
        if contender.startswith("spark"):
            return probe.join(build, self.on), int(self.spark.conf.get(BLOOM + "numBits")) // 8
        if contender == "lbf.join":
            return lbf.join(probe, build, self.on), 0
        stored = self.stored if contender == "jvm stored" else None
        engine = contender.split()[0]
        return lbf.join(probe, build, self.on, engine=engine, filter=stored, model=None), 0

    def run(self, contender: str) -> Run:
        self.prepare(contender)
        before = self._stages()
        started = time.perf_counter()
        joined, filter_bytes = self.join(contender)
        checksum = Observation()
        row_hash = F.xxhash64(*joined.columns) % 2**32
        measures = F.count(F.lit(1)).alias("rows"), F.sum(row_hash).alias("sum")
        joined.observe(checksum, *measures).write.format("noop").mode("overwrite").save()
        seconds = time.perf_counter() - started
        filter_bytes += sum(each.bytes or 0 for each in lbf.explain(joined).filters)
        has_bloom = "might_contain" in joined._jdf.queryExecution().optimizedPlan().toString()
        if has_bloom != contender.startswith("spark"):
            raise SystemExit(
                f"Spark's filter is {'in' if has_bloom else 'not in'} {contender}'s plan"
            )
        ran = [stage for key, stage in self._stages().items() if key not in before]
        cpu = sum(stage["executorCpuTime"] for stage in ran) / 1e9
        return Run(
            seconds, cpu, sum(s["shuffleWriteBytes"] for s in ran), filter_bytes, checksum.get
        )

    def _stages(self) -> dict[int, dict]:
        self.spark._jvm.System.gc()  # Frees the last run's shuffle files, outside anyone's time.
        return stages(self.spark)


def measure(race: Race, contenders: list[str], rounds: int, verbose: bool) -> dict[str, list[Run]]:
    runs: dict[str, list[Run]] = {contender: [] for contender in contenders}
    for round_number in range(rounds):
        turn = round_number % len(contenders)
        for contender in contenders[turn:] + contenders[:turn]:
            run = race.run(contender)
            runs[contender].append(run)
            if run.result != runs[contenders[0]][0].result:
                raise SystemExit(f"{contender} gave another result than {contenders[0]}")
            if verbose:
                print(f"{contender}: {run.seconds:.1f} s", flush=True)
    return runs


def summary(name: str, runs: dict[str, list[Run]]) -> Iterator[list[str]]:
    median = {c: statistics.median(run.seconds for run in each) for c, each in runs.items()}
    peer = min((seconds for c, seconds in median.items() if c.startswith("spark")), default=None)
    for contender, each in runs.items():
        times = [run.seconds for run in each]
        yield [
            name,
            contender,
            f"{median[contender]:.1f} ({min(times):.1f}-{max(times):.1f})",
            f"{median[contender] / median['plain']:.2f}" if "plain" in median else "",
            f"{median[contender] / peer:.2f}" if peer else "",
            f"{statistics.median(run.cpu_seconds for run in each):.0f}",
            f"{each[-1].shuffle_bytes / 1e6:.0f}",
            f"{each[-1].filter_bytes / 1e3:.0f}",
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--contenders", nargs="+", help="only these, such as: plain spark lbf.join")
    parser.add_argument("--scale", type=float, default=3)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--data", type=Path, default=DATA)
    parser.add_argument("--verbose", action="store_true", help="print each run")
    args = parser.parse_args()

    spark = start_spark("8g")
    small = Race(spark, Workloads(spark, args.data, 0.2).scattered())
    measure(small, ["plain", "spark", "lbf.join"], 2, False)  # Warms the JVM for all alike.
    workloads = Workloads(spark, args.data, args.scale)
    header = ["workload", "contender", "seconds (range)", "of plain", "of Spark's best"]
    header += ["JVM CPU s", "shuffle MB", "filter kB"]
    for name in args.workloads:
        work = getattr(workloads, name)()
        contenders = [c for c in work.contenders if c in (args.contenders or work.contenders)]
        runs = measure(Race(spark, work), contenders, args.rounds, args.verbose)
        print_table(header, list(summary(name, runs)))


if __name__ == "__main__":
    main()
