"""Build from many int64 keys with a 2 GB driver; report time, memory and false negatives."""

import argparse
import os
import threading
import time

import psutil
from common import print_table, start_spark

import lbf_spark as lbf


class PeakMemory(threading.Thread):
    """The largest resident size of this process or any Python process under it."""

    def __init__(self) -> None:
        super().__init__(daemon=True)
        self.peak = 0

    def run(self) -> None:
        me = psutil.Process(os.getpid())
        while True:
            for process in (me, *me.children(recursive=True)):
                try:
                    if "python" in process.name():
                        self.peak = max(self.peak, process.memory_info().rss)
                except psutil.NoSuchProcess:
                    continue
            time.sleep(0.1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keys", type=float, nargs="+", default=[1e7, 1e8])
    args = parser.parse_args()
    spark, memory, rows = start_spark("2g"), PeakMemory(), []
    memory.start()
    lbf.build(spark.range(2_000_000), "id")  # Warms up, so that start-up isn't charged to a size.
    for count in map(int, args.keys):
        keys = spark.range(count, numPartitions=8).selectExpr("xxhash64(id) AS key")
        others = spark.range(-5_000_000, 0).selectExpr("xxhash64(id) AS key")
        started = time.perf_counter()
        with lbf.build(keys, "key") as built:
            seconds = time.perf_counter() - started
            lost = count - built.apply(keys, engine="jvm").count()
            passed = {built.apply(others, engine=engine).count() for engine in ("jvm", "pandas")}
        if len(passed) != 1:
            raise SystemExit("The engines disagree")
        sizes = [
            f"{built.nbytes / 1e6:.1f}",
            f"{8 * built.nbytes / count:.2f}",
            f"{memory.peak / 1e6:.0f}",
        ]
        rows.append(
            [f"{count:,}", f"{seconds:.1f}", *sizes, str(lost), f"{passed.pop() / 5e6:.4f}"]
        )
    header = ["keys", "build s", "filter MB", "bits per key", "largest Python process MB"]
    print_table([*header, "false negatives", "measured rate"], rows)


if __name__ == "__main__":
    main()
