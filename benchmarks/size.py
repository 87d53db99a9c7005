"""Bits per key of the saved file, and the rate measured on negatives that the build never saw.

Each FILE is a CSV of a string and a label, 1 for members. Half of its negatives are held back.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
from common import labelled, print_table, start_spark
from matplotlib import pyplot
from pyspark.sql import SparkSession

import lbf_spark as lbf

RATES = (0.01, 0.001)
CAPS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5)


def data_sets(files: list[Path], count: int) -> Iterator[tuple[str, object, object, object]]:
    """Name, keys, negatives to build with, and negatives to measure with."""
    for file in files:
        keys, seen, unseen = labelled(file)
        yield file.name, keys, seen, unseen
        if keys.str.contains("://").any():  # The scheme alone may give the label away.
            keys, seen, unseen = (
                part.str.replace(r"^\w+://", "", regex=True) for part in (keys, seen, unseen)
            )
            keys = keys.drop_duplicates()
            yield (
                f"{file.name}, no scheme",
                keys,
                seen,
                unseen[~unseen.isin(keys) & ~unseen.isin(seen)],
            )
    random = np.random.default_rng(0)
    sizes = (count, 100_000, 2_000_000)
    yield f"{count:,} random int64", *(random.integers(0, 2**63, size) for size in sizes)
    yield f"{count:,} random UUIDs", *(uuids(random, size) for size in sizes)


def uuids(random: np.random.Generator, count: int) -> pa.Array:
    text = np.frombuffer(b"0123456789abcdef", np.uint8)[
        random.integers(16, size=(count, 36), dtype=np.uint8)
    ]
    text[:, [8, 13, 18, 23]] = ord("-")
    return pa.array(text.view("S36").ravel()).cast(pa.string())


def spark_bloom_bits(spark: SparkSession, keys: int, fpr: float) -> float:
    return spark._jvm.org.apache.spark.util.sketch.BloomFilter.create(keys, fpr).bitSize() / keys


def plot_caps(files: list[Path], output: Path) -> None:
    figure, axes = pyplot.subplots(figsize=(6.5, 3.8), layout="constrained")
    for file in files:
        keys, seen, _ = labelled(file)
        sizes = [lbf.from_keys(keys, negatives=seen, worst_case_fpr=cap).nbytes for cap in CAPS]
        axes.plot(CAPS, 8 * np.array(sizes) / len(keys), marker="o", label=file.name)
    axes.axhline(-np.log(0.01) / np.log(2) ** 2, color="grey", linestyle=":", label="Bloom filter")
    axes.set(
        xscale="log", xlabel="worst_case_fpr", ylabel="bits per key at fpr 0.01", ylim=(0, 10.5)
    )
    axes.set_xticks(CAPS, map(str, CAPS))
    axes.legend()
    figure.savefig(output)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", metavar="FILE", nargs="*", type=Path)
    parser.add_argument("--random-keys", type=int, default=5_000_000)
    parser.add_argument("--plot", type=Path, help="draw size against the cap to this file")
    args = parser.parse_args()
    spark, rows = start_spark("1g"), []
    for name, keys, seen, unseen in data_sets(args.files, args.random_keys):
        for fpr in RATES:
            ours = lbf.from_keys(keys, negatives=seen, fpr=fpr)
            if not ours.contains(keys).all():
                raise SystemExit(f"A false negative on {name}")
            unlearned = lbf.from_keys(keys, model=None, backup="fuse", fpr=fpr)
            bits = [
                spark_bloom_bits(spark, len(keys), fpr),
                *(8 * f.nbytes / len(keys) for f in (unlearned, ours)),
            ]
            passed = int(ours.contains(unseen).sum())
            measured = f"{passed / len(unseen):.5f} ({passed:,} of {len(unseen):,})"
            rows.append(
                [
                    name,
                    str(fpr),
                    *(f"{b:.2f}" for b in bits),
                    measured,
                    f"{ours.report.worst_case_fpr:.3g}",
                ]
            )
    header = [
        "keys",
        "fpr",
        "Spark's BloomFilter",
        "unlearned fuse",
        "lbf-spark",
        "measured rate",
        "worst case",
    ]
    print_table(header, rows)
    if args.plot:
        plot_caps(args.files, args.plot)


if __name__ == "__main__":
    main()
