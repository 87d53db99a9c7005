"""Nanoseconds per key on one core: `contains` against rbloom, Java against Spark's Bloom.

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
import rbloom
from common import print_table

import lbf_spark as lbf
from lbf_spark import secret
from lbf_spark.plugin import compiling

TEXTS = {"text": 32, "uuid": 36, "code": 10, "pair": 10}  # Characters. A pair has a number too.
QUERIES = 4096 * 500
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


def in_java(kind: str, key: str, arrays: list[np.ndarray], built: lbf.Filter | None) -> list[float]:
    java, jars = compiling.installed_spark()
    classes = os.pathsep.join(map(str, [compiling.plugin_jar(java, jars), *jars]))
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, name) for name in ("keys", "queries", "filter")]
        for array, file in zip(arrays, files, strict=False):
            array.tofile(file)
        if built:
            built.save(files[2])
        source = Path(__file__).with_name("ProbeBench.java")
        command = [java, "-Xmx6g", "-cp", classes, source, kind, key, *files, REFERENCE]
        return list(map(float, subprocess.check_output(command).split()))


def measured(kind: str, key: str, count: int) -> list[str]:
    random = np.random.default_rng(0)
    limit = 20 * count if kind == "exact" else 2**62
    keys, queries = (random.integers(0, limit, size) for size in (count, QUERIES))
    negatives, built, python = None, None, ["", ""]
    if kind == "tree":  # Keys that thin out, so that every query meets the model and a backup
        keys, negatives = (
            (2**62 * random.random(count) ** 12).astype(np.int64),
            queries[:300_000].copy(),
        )
    if kind != "exact":  # There, one in twenty is a member as it is.
        queries[::20] = random.choice(keys, QUERIES // 20)
    if kind in ("built", "tree"):
        given = keys
        if key != "long":
            texts = [(f"{value:016x}" * 3)[: TEXTS[key]] for value in keys.tolist()]
            given = {"text": texts, "number": keys} if key == "pair" else texts
        built = lbf.from_keys(given, negatives=negatives, secret=REFERENCE)
        if key == "long" and count <= 1e7:
            python = [f"{ns:.0f}" for ns in in_python(built, keys, queries)]
    batches, rows, theirs = in_java("built" if built else kind, key, [keys, queries], built)
    name = f"built, model: {built.report.model}" if built else f"in the query, {kind}"
    figures = [f"{ns:.0f}" for ns in (batches, rows, theirs)]
    return [name, f"{count:,} {key}", *figures, f"{batches / theirs:.2f}", *python]


def main() -> None:
    kinds = ["exact", "keyed", "built", "tree"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keys", type=float, nargs="+", default=[1e6, 1e7])
    parser.add_argument("--filters", nargs="+", choices=kinds, default=kinds)
    args = parser.parse_args()
    os.environ["LBF_BENCHMARK_SECRET"] = secret.generate()
    cases = [(kind, "long", int(count)) for kind in args.filters for count in args.keys]
    for kind in (each for each in args.filters if each in ("keyed", "built")):
        cases += [(kind, key, int(args.keys[0])) for key in TEXTS]
    header = [
        "filter",
        "keys",
        "in batches",
        "by the row",
        "Spark's",
        "of Spark's",
        "contains",
        "rbloom",
    ]
    print_table(header, [measured(*case) for case in cases])


if __name__ == "__main__":
    main()
