"""A blocklist of URLs as a stored filter: a nightly build, an unchanged SQL join, then a flood.

All the URLs are made up.
"""

import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from pyspark.sql import SparkSession

import lbf_spark as lbf
from lbf_spark import cli, secret
from lbf_spark.audit import targets
from lbf_spark.audit.adversaries import ModelSearch
from lbf_spark.audit.games import Arena

QUERY = "SELECT count(*) FROM log JOIN blocklist USING (url)"
random = np.random.default_rng(0)


def urls(count: int, words: list[str]) -> list[str]:
    picks = zip(random.choice(words, count), random.integers(10**12, size=count), strict=True)
    return [f"https://{word}.example/{number:x}" for word, number in picks]


def save(path: Path, values: list[str]) -> None:
    pd.DataFrame({"url": values}).to_parquet(path)


def ask(spark: SparkSession, title: str, log: Path, blocklist: Path) -> None:
    spark.read.parquet(str(log)).createOrReplaceTempView("log")
    spark.read.parquet(str(blocklist)).createOrReplaceTempView("blocklist")
    hits = spark.sql(QUERY)
    print(f"\n{title}: {hits.first()[0]:,} blocked visits")
    for each in lbf.explain(hits).filters:
        if each.build == "blocklist":
            print(each.description)


def main() -> None:
    os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    os.environ.setdefault("LBF_SECRET", secret.generate())
    # As if the blocklist were too large to broadcast.
    builder = SparkSession.builder.config("spark.sql.autoBroadcastJoinThreshold", -1)
    spark = builder.getOrCreate()
    spark.sparkContext.setLogLevel("ERROR")

    with tempfile.TemporaryDirectory() as folder:
        blocklist, log, flood, filters = (
            Path(folder, n) for n in ("blocklist", "log", "flood", "filters")
        )
        blocked = urls(30_000, ["login-verify", "free-prize", "bank-alert"] * 9 + ["shop"])
        blocklist.mkdir()
        save(blocklist / "monday.parquet", blocked)
        save(log, urls(200_000, ["news", "wiki", "shop", "mail"]) + blocked[:500])

        print("The nightly job, run twice:")
        nightly = ["build", "--build", blocklist, "--on", "url", "--probe", log, "--if-stale"]
        for _ in range(2):
            cli.main([*map(str, nightly), "--output", str(filters / "blocklist.lbf")])

        lbf.enable(spark, filters=filters)
        ask(spark, "An ordinary day", log, blocklist)

        # The attacker has the filter's bytes, and no secret. They search its model for weak spots.
        stolen = targets.of_filter(lbf.load(filters / "blocklist.lbf"))
        crafted = ModelSearch().guess(
            Arena(targets.Dataset.of(blocked), stolen).challenge(), 150_000
        )
        save(flood, [url.decode(errors="replace") for url in crafted.column(0).to_pylist()])
        ask(spark, "A flood of crafted URLs", flood, blocklist)

        save(blocklist / "tuesday.parquet", urls(100, ["gift-card"]))
        lbf.enable(spark, filters=filters, force=True)  # Too small to repay a build
        ask(spark, "The blocklist has grown", log, blocklist)
        cli.main(["inspect", str(filters)])
        lbf.disable(spark)


if __name__ == "__main__":
    main()
