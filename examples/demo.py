"""Train a learned filter with the builder job, join through it and attack it; then the plugin.

The words are from Robyn Speer's wordfreq package, whose data is under CC BY-SA 4.0.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import pyspark
import wordfreq
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

import lbf_spark as lbf
from lbf_spark import secret
from lbf_spark.audit import targets
from lbf_spark.audit.adversaries import ModelSearch
from lbf_spark.audit.games import Arena

ROOT = Path(__file__).resolve().parent.parent
WORDS_EACH, MENTIONS, FINNISH_SHARE = 150_000, 6_000_000, 0.05


def word_lists() -> tuple[list[str], list[str]]:
    """Finnish words, and the words of four other languages."""
    finnish = wordfreq.top_n_list("fi", WORDS_EACH)
    others = {w for code in ("en", "es", "fr", "de") for w in wordfreq.top_n_list(code, WORDS_EACH)}
    return finnish, sorted(others - set(finnish))


def write_tables(spark: SparkSession, folder: Path, finnish: list[str], others: list[str]) -> None:
    """A Finnish dictionary, and wide rows that each mention one word of any language."""
    pd.DataFrame({"word": finnish, "rank": range(len(finnish))}).to_parquet(folder / "dictionary")
    random = np.random.default_rng(0)
    is_finnish = random.random(MENTIONS) < FINNISH_SHARE
    own, other = (random.integers(len(each), size=MENTIONS) for each in (finnish, others))
    codes = np.where(is_finnish, own, len(finnish) + other)
    words = pd.DataFrame({"word": pd.Categorical.from_codes(codes, finnish + others)})
    words.to_parquet(folder / "words", row_group_size=MENTIONS // 8)
    details = [f"'source-' || int(rand({n}) * 3000) AS detail{n}" for n in range(12)]
    spark.read.parquet(str(folder / "words")).selectExpr("word", *details).write.parquet(
        str(folder / "mentions")
    )


def builder_job(folder: Path) -> float:
    print("\n1. The builder job learns what the dictionary's words look like.\n", flush=True)
    home = Path(pyspark.__path__[0])
    flags = "--build dictionary --on word --probe mentions --secret env:LBF_SECRET --output fi.lbf"
    started = time.perf_counter()
    done = subprocess.run(
        [home / "bin/spark-submit", ROOT / "jobs/build_filter.py", *flags.split()],
        cwd=folder,
        env=os.environ | {"SPARK_HOME": str(home)},
        capture_output=True,
        text=True,
    )
    if done.returncode:
        sys.exit(done.stderr[-3000:])
    print(f"$ spark-submit jobs/build_filter.py {flags}\n{done.stdout}")
    return time.perf_counter() - started


def shuffled_bytes(spark: SparkSession) -> int:
    context = spark.sparkContext._jsc.sc()
    context.listenerBus().waitUntilEmpty()
    return context.statusStore().executorList(False).head().totalShuffleWrite()


def checksum(joined: DataFrame) -> tuple[int, int]:
    row_hash = F.xxhash64(*joined.columns) % 2**32
    return tuple(joined.agg(F.count("*"), F.sum(row_hash)).first())


def race(spark: SparkSession, joins: dict[str, Callable[[float], DataFrame]]) -> None:
    """Each join takes the share of the mentions to use, so that a small one can warm it up."""
    print(f"{'':<28}{'seconds':>9}{'shuffled MB':>13}  result")
    results = []
    for name, join in joins.items():
        checksum(join(0.02))
        before, started = shuffled_bytes(spark), time.perf_counter()
        results.append(checksum(join(1)))
        seconds, shuffled = time.perf_counter() - started, shuffled_bytes(spark) - before
        if results[-1] != results[0]:
            sys.exit(f"The result of {name} differs from the plain join's.")
        print(f"{name:<28}{seconds:>9.1f}{shuffled / 1e6:>13.0f}  {results[-1][0]:,} rows")


def attacks(known: lbf.Filter, finnish: list[str], others: list[str]) -> None:
    print("\n3. An attacker with each filter, but no secret, crafts words that its model likes.\n")
    data = targets.Dataset.of(finnish, others[::4])
    contenders = {
        "a standard learned filter": targets.standard_learned(0.01)(data),
        "lbf-spark": targets.of_filter(known),
    }
    print(f"{'unmatched words that pass':<28}{'ordinary':>9}{'crafted':>13}")
    ordinary = targets.Dataset.of(finnish, others[1::4]).negatives
    for name, target in contenders.items():
        crafted = Arena(data, target).fully_adaptive(ModelSearch())
        print(f"{name:<28}{target.test(ordinary).mean():>9.1%}{crafted.rate:>13.1%}")


def plugin_and_index(spark: SparkSession, folder: Path) -> None:
    print("\n4. The plugin filters unchanged SQL, and an index finds keys in a table's files.\n")
    events = spark.range(0, 1_000_000, 1, 10).selectExpr("md5(string(id)) AS event_id", "id")
    events.write.parquet(str(folder / "events"))
    stored = spark.read.parquet(str(folder / "events"))
    lbf.index(stored, "event_id", folder / "filters")
    lbf.enable(spark, filters=folder / "filters")
    query = spark.sql(
        "SELECT count(*) FROM {events} JOIN {recent} USING (event_id)",
        events=stored,
        recent=events.where("id > 999000"),
    )
    query.collect()
    print(lbf.explain(query))


def main() -> None:
    os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    os.environ.setdefault("LBF_SECRET", secret.generate())
    settings = {
        "spark.driver.memory": "2g",
        "spark.sql.autoBroadcastJoinThreshold": "-1",  # As if the dictionary were too large
        "spark.ui.showConsoleProgress": "false",
    }
    spark = SparkSession.builder.master("local[*]").config(map=settings).getOrCreate()
    spark.sparkContext.setLogLevel("ERROR")
    with tempfile.TemporaryDirectory() as name:
        folder, (finnish, others) = Path(name), word_lists()
        write_tables(spark, folder, finnish, others)
        build_seconds = builder_job(folder)

        print(f"2. {MENTIONS:,} wide rows are joined to it. One in twenty has a Finnish word.\n")
        known = lbf.load(folder / "fi.lbf")
        mentions, words = (spark.read.parquet(str(folder / t)) for t in ("mentions", "dictionary"))

        def joined(engine: str | None) -> Callable[[float], DataFrame]:
            def join(share: float) -> DataFrame:
                rows = mentions if share == 1 else mentions.limit(int(share * MENTIONS))
                return (known.apply(rows, engine=engine) if engine else rows).join(words, "word")

            return join

        engines = {"the plain join": None, "with the pandas UDF": "pandas", "with Java": "jvm"}
        race(spark, {title: joined(engine) for title, engine in engines.items()})
        print(
            f"The builder job took {build_seconds:.0f} s more, once, and that includes its start."
        )
        attacks(known, finnish, others)
        plugin_and_index(spark, folder)


if __name__ == "__main__":
    main()
