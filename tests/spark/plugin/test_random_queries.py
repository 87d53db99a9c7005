"""LBF_TEST_SEEDS=FIRST:LAST runs more of them."""

import gc
import os
import re
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import pyspark
import pytest
import random_sql
from support import MODE, REFERENCE, cancelled, is_adaptive, lose_shuffles, rows, succeed

import lbf_spark as lbf

SEEDS = range(
    *map(int, os.environ.get("LBF_TEST_SEEDS", "0:45" if MODE == "local" else "60:72").split(":"))
)


@pytest.fixture
def stored(spark, tmp_path):
    """Makes the tables, and gives the options under which some have stored filters."""
    random_sql.create_tables(spark, tmp_path)
    indexed = [] if MODE == "connect" else [("t1", "a"), ("t2", "s"), ("t3", "b"), ("in_orc", "a")]
    for table, key in indexed:
        lbf.build(spark.table(table), key, secret=REFERENCE).save(tmp_path / "filters" / table)
    yield {"filters": tmp_path / "filters", "secret": REFERENCE} if indexed else {}
    lbf.disable(spark)
    random_sql.drop_tables(spark)


def filters_of(spark, seed, options):
    """Compares one query with the plain one, through whatever mishap its seed picks."""
    text, mishap = random_sql.query(seed), seed % 11 if MODE == "local" else None
    lbf.disable(spark)
    plain = spark.sql(text)
    expected = rows(plain)
    lbf.enable(spark, force=True, **options)
    if mishap == 0 and pyspark.__version__ >= "4":
        with suppress(Exception):  # A query with no job isn't cancelled.
            cancelled(spark, spark.sql(text).collect)
    frame = spark.sql(text)
    assert rows(frame) == expected, (seed, text)
    assert is_adaptive(frame) >= is_adaptive(plain), (seed, text)
    if mishap == 1:
        lose_shuffles(spark)
    if mishap in (1, 2):
        assert rows(frame) == expected, (seed, text)
    explanation = lbf.explain(frame)
    assert not [join for join in explanation.joins if "failed" in join.reason], seed
    return explanation.filters


def jcmd(spark, command):
    java = spark._jvm.java.lang
    program = Path(java.System.getProperty("java.home"), "bin", "jcmd")
    return succeed(program, java.ProcessHandle.current().pid(), command).stdout


def live_filters(spark):
    """After a full collection. A gathering holds its filter, and that filter's broadcast."""
    gc.collect()
    found = re.search(r"(\d+) +\d+ +lbfspark\S+Gathering$", jcmd(spark, "GC.class_histogram"), re.M)
    return int(found[1]) if found else 0


@pytest.mark.short
def test_random_queries_give_the_same_rows_and_leave_nothing_behind(spark, conf, stored):
    seen = Counter()
    before = live_filters(spark) if MODE == "local" else None
    for seed in SEEDS:
        conf(
            {
                "spark.sql.adaptive.enabled": seed % 4 != 0,
                "spark.sql.autoBroadcastJoinThreshold": ["-1", "2kB", "10MB"][seed % 3],
                "spark.sql.codegen.wholeStage": seed % 7 != 0,
            }
        )
        filters = filters_of(spark, seed, stored if seed % 5 < 2 else {})
        seen["filtered"] += bool(filters)
        seen["dropping"] += any(each.tested and each.kept < each.tested for each in filters)
        seen["stored"] += any(each.kind == "stored" for each in filters)
    print(len(SEEDS), "queries:", dict(seen))
    assert seen["filtered"] >= 0.5 * len(SEEDS)
    assert seen["dropping"] >= 0.3 * len(SEEDS)
    if before is not None:
        assert seen["stored"] or len(SEEDS) < 45
        # Py4J lets go of objects in the background, and Spark keeps a last query or two.
        assert any(time.sleep(1) or live_filters(spark) - before < 10 for _ in range(10))
        assert "lbfspark" not in jcmd(spark, "Thread.print")
