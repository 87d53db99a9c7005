"""Nanoseconds per int64 key on one core: `contains` against rbloom, Java against Spark's Bloom.

One query in twenty is a member.
"""

import argparse
import os
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pyspark
import rbloom
from common import print_table

import lbf_spark as lbf
from lbf_spark import jvm, secret
from lbf_spark.spark.plugin import compiling

QUERIES = 2_000_000
REFERENCE = "env:LBF_BENCHMARK_SECRET"


def in_python(built: lbf.Filter, keys: np.ndarray, queries: np.ndarray) -> list[float]:
    theirs = rbloom.Bloom(len(keys), 0.01)
    theirs.update(keys.tolist())
    listed = queries.tolist()  # rbloom gets Python integers for free.
    calls = (lambda: built.contains(queries), lambda: list(map(theirs.__contains__, listed)))
    seconds: list[list[float]] = [[], []]
    for _ in range(5):
        for call, times in zip(calls, seconds, strict=True):
            started = time.perf_counter()
            call()
            times.append(time.perf_counter() - started)
    return [statistics.median(times) / len(queries) * 1e9 for times in seconds]


def in_java(built: lbf.Filter, keys: np.ndarray, queries: np.ndarray) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, name) for name in ("filter", "keys", "queries", "probe.jar")]
        built.save(files[0])
        keys.tofile(files[1])
        queries.tofile(files[2])
        files[3].write_bytes(jvm.jar_bytes())
        classes = os.pathsep.join([str(files[3]), str(Path(pyspark.__path__[0], "jars", "*"))])
        source = Path(__file__).with_name("ProbeBench.java")
        command = ["java", "-Xmx4g", "-cp", classes, source, files[0], REFERENCE, *files[1:3]]
        return [float(word) for word in subprocess.check_output(command).split()[:2]]


def in_plugin(kind: str) -> list[str]:
    java, jars = compiling.installed_spark()
    classes = os.pathsep.join(map(str, [compiling.plugin_jar(java, jars), *jars]))
    source = Path(__file__).with_name("PluginProbeBench.java")
    ours, theirs, _ = map(
        float, subprocess.check_output([java, "-cp", classes, source, kind]).split()
    )
    return [kind, f"{ours:.1f}", f"{theirs:.1f}", f"{ours / theirs:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keys", type=float, nargs="+", default=[1e4, 1e6, 1e7, 1e8])
    args = parser.parse_args()
    os.environ["LBF_BENCHMARK_SECRET"] = secret.generate()
    header = ["in-query filter of 1M keys", "our probe", "Spark's BloomFilter", "ratio"]
    print_table(header, [in_plugin("exact"), in_plugin("keyed")])
    random, rows = np.random.default_rng(0), []
    for count, learns in [*((int(count), False) for count in args.keys), (1_000_000, True)]:
        keys, queries = (random.integers(0, 2**62, size) for size in (count, QUERIES))
        negatives = None
        if learns:  # Keys that thin out, so that every query meets the model and a backup.
            keys, negatives = (
                (2**62 * random.random(count) ** 12).astype(np.int64),
                queries[:300_000].copy(),
            )
        queries[::20] = random.choice(keys, QUERIES // 20)
        built = lbf.from_keys(keys, negatives=negatives, secret=REFERENCE)
        python = in_python(built, keys, queries) if count <= 1e7 else []
        figures = [f"{ns:.0f}" for ns in in_java(built, keys, queries) + python]
        rows.append([f"{count:,}", built.report.model, *figures, *[""] * (4 - len(figures))])
    print_table(["keys", "model", "Java probe", "Spark's BloomFilter", "contains", "rbloom"], rows)


if __name__ == "__main__":
    main()
