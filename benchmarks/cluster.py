"""One join on a standalone cluster whose shuffles cross links of limited speed. It needs root.

FILE is a CSV of a string and a label, as for learning.py. One probe row in twenty is a member.
Both stored filters have a rate of 1%, and each run loads its filter and sends it again.
"""

import argparse
import os
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import namespaces
from common import BLOOM, FIRES, digest, print_table, start_spark, table
from learning import from_file
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from stored import PAYLOAD, sized

import lbf_spark as lbf
from lbf_spark import secret

MODELS = {"learned": "auto", "unlearned": None}
ENGINES = {"jvm": "Java", "pandas": "pandas"}


class Contenders:
    def __init__(self, spark: SparkSession, folder: Path, file: Path) -> None:
        self.spark, self.folder = spark, folder
        _, keys, seen, probe = from_file(spark, file)
        # Spark filters only by a side that has a predicate.
        dated = table(spark, folder / "build", lambda: keys.withColumn("day", F.lit(1)))
        self.build = dated.where("day = 1")
        self.probe = table(spark, folder / "probe", lambda: probe.selectExpr("k", *PAYLOAD))
        self.keys = self.build.count()
        seen = table(spark, folder / "seen", lambda: seen)
        lbf.build(self.build.limit(5000).localCheckpoint(), "k", probe=seen.limit(5000))  # Warms up
        self.sizes, self.build_seconds = {}, {}
        for name, model in MODELS.items():
            started = time.perf_counter()
            built = lbf.build(self.build, "k", probe=seen if model else None, model=model)
            built.save(folder / name)
            self.sizes[name], self.build_seconds[name] = built.nbytes, time.perf_counter() - started

    def all(self) -> dict[str, Callable[[], object]]:
        return {
            "Spark": self.joined,
            "Spark, tuned": self.tuned,
            "the plugin": self.with_plugin,
        } | {
            f"{name}, {title}": partial(self.stored, name, engine)
            for name in MODELS
            for engine, title in ENGINES.items()
        }

    def joined(self, probe: DataFrame | None = None) -> object:
        return digest((self.probe if probe is None else probe).join(self.build, "k"))

    def tuned(self) -> object:
        return self._under(BLOOM, FIRES | sized(self.keys, int(9.6 * self.keys)))

    def with_plugin(self) -> object:
        return self._under("spark.lbf.", {"enabled": "true"})

    def stored(self, name: str, engine: str) -> object:
        with lbf.load(self.folder / name) as known:
            return self.joined(known.apply(self.probe, engine=engine))

    def _under(self, prefix: str, settings: dict) -> object:
        for name, value in settings.items():
            self.spark.conf.set(prefix + name, value)
        result = self.joined()
        for name in settings:
            self.spark.conf.unset(prefix + name)
        return result


def measure(contenders: Contenders, speeds: list[int], rounds: int) -> None:
    joins = contenders.all()
    expected, *_ = (join() for join in joins.values())  # Each warms up.
    seconds = {(name, speed): [] for name in joins for speed in speeds}
    received = {}
    for speed in speeds * rounds:
        namespaces.limit_links(speed)
        for name, join in joins.items():
            before, started = namespaces.bytes_to_workers(), time.perf_counter()
            if join() != expected:
                raise SystemExit(f"{name} gave another result than Spark.")
            seconds[name, speed].append(time.perf_counter() - started)
            received[name] = namespaces.bytes_to_workers() - before

    def cell(name: str, speed: int) -> str:
        ours, sparks = (statistics.median(seconds[each, speed]) for each in (name, "Spark"))
        return f"{ours:.1f} ({ours / sparks:.2f})"

    print_table(
        ["seconds (of Spark's)", *(f"{speed:,} Mbit/s" for speed in speeds), "MB over the links"],
        [[n, *(cell(n, speed) for speed in speeds), f"{received[n] / 1e6:.0f}"] for n in joins],
    )
    for name, size in contenders.sizes.items():
        took = contenders.build_seconds[name]
        print(f"The {name} filter has {size / 1e3:,.0f} kB, and took {took:.1f} s to build.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, metavar="FILE")
    parser.add_argument("--megabits", type=int, nargs="+", default=[100, 1000])
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    if namespaces.PREFIX not in os.environ:
        os.environ["LBF_SECRET"] = secret.generate()
        return namespaces.run_inside([sys.executable, *sys.argv])
    with tempfile.TemporaryDirectory() as name, namespaces.cluster(Path(name)):
        settings = {
            "spark.master": namespaces.MASTER,
            "spark.driver.host": namespaces.HUB,
            "spark.executor.memory": "4g",
            "spark.scheduler.minRegisteredResourcesRatio": "1",
            "spark.cores.max": str(len(namespaces.WORKERS)),
        }
        spark = start_spark("4g", settings=settings)
        measure(Contenders(spark, Path(name), args.file), args.megabits, args.rounds)
        spark.stop()


if __name__ == "__main__":
    main()
