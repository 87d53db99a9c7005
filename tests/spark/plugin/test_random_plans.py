"""The cases of `random_plans` give Spark's rows and errors, for no more work.

LBF_TEST_SEEDS=FIRST:LAST runs more.
"""

import gc
import os
import re
import time
from collections import Counter
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pyspark
import pytest
import random_plans
import random_sql
from endings import ENDINGS
from saved_filters import save_as_format_2_did
from support import MODE, REFERENCE, cancelled, lose_shuffles, physical_plan, succeed
from work import Meter

import lbf_spark as lbf

USUAL_SEEDS = "0:50" if MODE == "local" else "50:75"
SEEDS = range(*map(int, os.environ.get("LBF_TEST_SEEDS", USUAL_SEEDS).split(":")))
# Each path, and the words by which `explain` or the plan shows that it was taken
PATHS = {
    "dropping rows": r"\(\d?\d\.\d%\)",
    "waiting in a stage": "LbfWait",
    "waiting without adaptive execution": "LbfBuildSidesFirst",
    "giving up": "larger than spark.lbf.memory_limit|more keys than its probe side",
    "resting": "untested",
    "a late filter": "cores were idle",
    "an end to waiting": "waiting longer",
    "only skipping": "only for skipping",
    "skipping": r"\([1-9]\d* files",
    "ranges": r"\), ranges",
    "made on the executors": "made on the executors",
    "a stored filter": r"\), stored",
    "a stored filter that lacks a key": "stored filter lacks",
    "a build side read in part or not at all": "need not read its build side|had not run yet",
    "a build side that must not be computed": "A filter needs all of",
    "an error": "the same error",
}


def write_keys(file, first):
    """Whatever `first` is, the file has the same size and time."""
    numbers = range(first, first + 9)
    columns = {"a": numbers, "b": pa.array([1] * 9, "int32"), "s": [f"k{n}" for n in numbers]}
    pq.write_table(pa.table(columns | {"v": range(9)}), file, compression="none")
    os.utime(file, (1e9, 1e9))


@pytest.fixture(scope="module")
def stored(spark, tmp_path_factory):
    """Makes the tables, and gives the options under which some have stored filters."""
    folder = tmp_path_factory.mktemp("random")
    random_sql.create_tables(spark, folder)
    write_keys(folder / "replaced", 90)
    spark.read.parquet(str(folder / "replaced")).createOrReplaceTempView("replaced")
    indexed = [] if MODE == "connect" else ["t1", "t2", "replaced"]
    for table in indexed:
        for key in "as":
            built = lbf.build(spark.table(table), key, secret=REFERENCE)
            save = save_as_format_2_did if table == "replaced" else lbf.Filter.save
            save(built, folder / "filters" / f"{table}-{key}")
    write_keys(folder / "replaced", 10)
    yield {"filters": folder / "filters", "secret": REFERENCE} if indexed else {}
    lbf.disable(spark)
    random_sql.drop_tables(spark)


@pytest.fixture(scope="module")
def taken():
    """For each seed that has run, the paths that it took."""
    return {}


@pytest.fixture(scope="module")
def meter(spark):
    if MODE != "connect":
        return Meter(spark)
    spark.udf.register("counted", lambda number: number, "long")
    return None


def outcome(action):
    """The rows; or the error's class, and its message without the numbers of stages and tasks."""
    try:
        return Counter(map(repr, action()))
    except Exception as error:
        named = re.search(r"\[[A-Z_.]+\][^\n]{0,20}|RuntimeException", str(error))
        return type(error).__name__, re.sub(r"k\d+|null", "", named[0] if named else str(error))


@dataclass
class Run:
    frame: object
    plan: str
    outcome: object
    work: object
    explanation: object


def run(spark, meter, case, text):
    """A cached part is cached anew, so that each run pays for it."""
    ending = "collect" if MODE == "connect" and case.ending == "rdd" else case.ending
    cache = case.cached and spark.sql(case.cached).cache()
    try:
        with meter.measuring() if meter else nullcontext((None, [])) as (work, frames):
            query = spark.sql(text)
            frame, action = ENDINGS[ending](query.limit(case.take) if case.take else query)
            frames.append(frame)
            plan = physical_plan(frame)
            got = outcome(action)
        return Run(frame, plan, got, work, lbf.explain(frame))
    finally:
        if cache:
            cache.unpersist()


def check(spark, meter, case, stored):
    """Gives what the plugin says that it did."""
    options = case.options | (stored if case.uses_stored or case.uses_indexes else {})

    def sparks_run():
        lbf.disable(spark)
        return run(spark, meter, case, case.plain_text)

    def our_run():
        lbf.enable(spark, **options)
        return run(spark, meter, case, case.text)

    sparks = sparks_run()
    assert isinstance(sparks.outcome, Counter) != case.may_fail, sparks.outcome
    mishap = case.mishap if MODE == "local" else None
    if mishap == "cancel" and pyspark.__version__ >= "4":
        lbf.enable(spark, **options)
        with suppress(Exception):  # A query with no job isn't cancelled.
            cancelled(spark, spark.sql(case.text).collect)
    ours = our_run()
    if case.take and isinstance(ours.outcome, Counter):  # Any of the rows will do.
        assert ours.outcome.total() == sparks.outcome.total()
        lbf.disable(spark)
        every_row = outcome(spark.sql(case.plain_text).collect)
        assert not isinstance(every_row, Counter) or ours.outcome <= every_row  # One may fail.
    else:
        assert ours.outcome == sparks.outcome
    if case.ending == "rdd" and meter:
        assert ours.frame.rdd.getNumPartitions() or not sparks.frame.rdd.getNumPartitions()
    if mishap in ("lost shuffle", "rerun") and case.can_run_again:
        if mishap == "lost shuffle":
            lose_shuffles(spark)
        assert outcome(ours.frame.collect) == sparks.outcome
    if meter and not (case.may_fail or case.asks_for_more_work):
        assert more_work(case, ours, sparks, our_run, sparks_run) == []
    assert not re.search("plugin failed|could not be made", repr(ours.explanation))
    # Spark silently gives up adaptive execution for a plan that it finds malformed.
    assert ("Adaptive" in ours.plan) >= ("Adaptive" in sparks.plan)
    return f"{ours.explanation}\n{ours.plan}\n{'the same error' * case.may_fail}"


def more_work(case, ours, sparks, our_run, sparks_run):
    """Which stage ends first can change either plan, so only what recurs in every pair counts."""
    sizes = (case.settings.get(name, "-1") for name in random_plans.BROADCAST_THRESHOLDS)
    threshold = max(int(size.replace("kB", "000").replace("MB", "000000")) for size in sizes)
    ours, sparks = [ours.work], [sparks.work]
    for _ in range(3):
        found = min((mine.beyond(its, threshold) for mine in ours for its in sparks), key=len)
        if not found:
            break
        ours.append(our_run().work)
        sparks.append(sparks_run().work)
    return found


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_plan_gives_spark_s_result(spark, conf, meter, stored, taken, seed):
    case = random_plans.case(seed)
    print(case)
    conf({name: str(value) for name, value in case.settings.items()})
    said = check(spark, meter, case, stored)
    taken[seed] = {path for path, words in PATHS.items() if re.search(words, said)}


def test_every_path_was_taken(taken):
    if len(taken) < len(random_plans.THEMES):
        pytest.skip("It counts the seeds that ran before it.")
    counts = Counter(path for paths in taken.values() for path in paths)
    print(len(taken), "plans:", dict(counts))
    # A third of all plans drop rows. Some do by timing, so twenty plans can fall well short.
    assert counts["dropping rows"] >= len(taken) / 10
    if len(taken) >= 2 * len(random_plans.THEMES) and MODE == "local":
        assert counts["dropping rows"] >= len(taken) / 5
        assert [path for path in PATHS if not counts[path]] == []


@pytest.fixture(scope="module")
def indexes(spark, stored, tmp_path_factory):
    folder = tmp_path_factory.mktemp("indexes")
    for table, key in [("in_order", "a"), ("in_order", "s"), ("in_order", ["b", "a"])]:
        lbf.index(spark.table(table), key, folder, secret=REFERENCE)
    for table in ("in_orc", "in_parquet", "in_buckets"):
        lbf.index(spark.table(table), "a", folder, secret=REFERENCE, model=None)
    return {"filters": folder, "secret": REFERENCE}


@pytest.mark.classic
def test_random_plans_over_indexed_tables_give_spark_s_results(spark, conf, meter, indexes):
    seeds = SEEDS if "LBF_TEST_SEEDS" in os.environ and len(SEEDS) > 60 else SEEDS[:14]
    skipping = 0
    for seed in seeds:
        case = random_plans.case(seed, random_plans.INDEXED_THEMES)
        print(seed, case)
        before = {name: spark.conf.get(name, None) for name in case.settings}
        conf({name: str(value) for name, value in case.settings.items()})
        said = check(spark, meter, case, indexes)
        assert "is not used" not in said.replace("is not used: by estimate", "")
        skipping += bool(re.search(r"read, [1-9]\d* skipped", said))
        for name, value in before.items():
            spark.conf.unset(name) if value is None else spark.conf.set(name, value)
    print(skipping, "of", len(seeds), "skipped files by an index")
    assert skipping >= len(seeds) / 5


def jcmd(spark, command):
    java = spark._jvm.java.lang
    program = Path(java.System.getProperty("java.home"), "bin", "jcmd")
    return succeed(program, java.ProcessHandle.current().pid(), command).stdout


def live_filters(spark):
    """After a full collection. A coordinator holds its filter, and that filter's broadcast."""
    gc.collect()
    histogram = jcmd(spark, "GC.class_histogram")
    found = re.search(r"(\d+) +\d+ +lbfspark\S+FilterCoordinator$", histogram, re.M)
    return int(found[1]) if found else 0


@pytest.mark.skipif(MODE != "local", reason="Looks into the one JVM.")
def test_finished_queries_leave_nothing_behind(spark, enable):
    enable(force=True)
    before = live_filters(spark)
    frames = [spark.range(99).join(spark.range(size), "id") for size in range(1, 16)]
    assert [len(frame.collect()) for frame in frames] == [*range(1, 16)]
    assert live_filters(spark) >= 15
    del frames
    # Py4J lets go of objects in the background, and Spark keeps a last query or two.
    assert any(time.sleep(1) or live_filters(spark) - before < 5 for _ in range(10))
    assert "lbfspark" not in jcmd(spark, "Thread.print")
