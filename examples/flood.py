"""Flood a join's probe side with crafted keys, and count the rows that reach the shuffle.

The attacker holds each filter's bytes, and no secret, and searches the model for keys that it
scores as members.
"""

import os
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

import lbf_spark as lbf
from lbf_spark.audit import targets
from lbf_spark.audit.adversaries import ModelSearch
from lbf_spark.audit.games import Arena

ROWS = 100_000


def main() -> None:
    os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    spark = SparkSession.builder.master("local[*]").getOrCreate()
    spark.sparkContext.setLogLevel("ERROR")

    random = np.random.default_rng(0)
    active = random.integers(995_000_000, 10**9, 50_000)  # The newest accounts are the active ones.
    seen, ordinary = (np.setdiff1d(random.integers(0, 10**9, ROWS), active) for _ in range(2))
    data = targets.Dataset.of(active, seen)
    standard = targets.standard_learned(0.01)(data)
    ours = lbf.from_keys(active, negatives=seen, fpr=0.01)

    @F.pandas_udf("boolean")
    def standard_passes(keys: pd.Series) -> pd.Series:
        return pd.Series(standard.test(pa.table({"c0": keys})))

    contenders = [
        ("standard learned filter", standard, lambda probe: probe.where(standard_passes("key"))),
        ("lbf-spark", targets.of_filter(ours), ours.apply),
    ]
    print(f"{'rows that reach the shuffle':<28}{'ordinary':>20}{'crafted':>20}")
    for name, target, keep in contenders:
        crafted = ModelSearch().guess(Arena(data, target).challenge(), ROWS).column(0).to_numpy()
        cells = []
        for keys in (ordinary, crafted):
            probe = spark.createDataFrame(pd.DataFrame({"key": keys}))
            cells.append(f"{keep(probe).count():,} of {len(keys):,}")
        print(f"{name:<28}{cells[0]:>20}{cells[1]:>20}")


if __name__ == "__main__":
    main()
