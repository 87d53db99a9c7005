"""Data and checks that several test files use."""

import math
import os
import subprocess
import sys
from collections import Counter
from pathlib import Path
from uuid import uuid4

import numpy as np

import lbf_spark as lbf
from lbf_spark.filter import envelope
from lbf_spark.results.report import Report

ROOT = Path(__file__).resolve().parent.parent
MODE = os.environ.get("LBF_TEST_SPARK", "local")
# Queries here are tiny, so compiling and collecting in the background only take a core from them.
QUICK_JVM = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC -XX:MetaspaceSize=512m"
if sys.platform == "linux":  # Page faults are dear on a virtual machine.
    QUICK_JVM += " -XX:+UseTransparentHugePages"
SECRET = "test-only-secret-0f1e2d3c4b5a69788796a5b4c3d2e1f0"
REFERENCE = "env:LBF_TEST_SECRET"


def short_names():
    lines = (ROOT / "tests/short.txt").read_text().splitlines()
    return [f"tests/{line}" for line in lines if line and not line.startswith("#")]


def takes_in(name, case):
    """Whether a line of short.txt names this case, its test or its file."""
    return case == name or case.startswith((f"{name}::", f"{name}["))


def words(count, seed, member):
    """Strings of two kinds that overlap a little, so that a model helps but errs."""
    random = np.random.default_rng(seed)
    styles = np.where(random.random(count) < 0.97, member, not member)
    stems = (["news", "shop", "wiki", "mail"], ["login", "verify", "bank", "prize"])
    numbers = 2 * random.integers(10**9, size=count) + member  # So no string is of both kinds.
    picks = random.integers(4, size=count)
    return [
        f"{stems[style][pick]}{np.base_repr(number, 35)}.example"
        for style, pick, number in zip(styles.tolist(), picks, numbers.tolist(), strict=True)
    ]


def clustered_ints(count, seed, member):
    """Even members, mostly in three narrow ranges; odd non-members from everywhere."""
    random = np.random.default_rng(seed)
    anywhere = random.integers(0, 10**9, count)
    in_a_range = random.choice([10**8, 4 * 10**8, 9 * 10**8], count) + anywhere % 10**7
    values = np.where(random.random(count) < 0.95, in_a_range, anywhere) if member else anywhere
    return 2**60 + 2 * values + (not member)


def patchwork(seed):
    """Ids in islands of every density, out to both ends of 64 bits; and non-members among them."""
    random, parts = np.random.default_rng(seed), []
    for start in [-(2**63), 2**63 - 4001, *random.integers(-(2**62), 2**62, 6)]:
        share = random.choice([1, 0.995, 0.9, 0.5, 0.1, 0.04, 0.002])
        parts.append(start + np.flatnonzero(random.random(4001) < share))
    parts.append(random.integers(-(2**63), 2**63 - 1, random.integers(2000)))
    keys = np.unique(np.concatenate(parts))
    near = np.concatenate([keys - 1, keys + 1, random.integers(-(2**63), 2**63 - 1, 20_000)])
    return keys, random.permutation(np.setdiff1d(near, keys))


def damaged(structure, random):
    """A filter's bytes with a few changed, under a valid MAC."""
    description, rest = envelope.opened(structure.sealed_anew(), structure.keyring)
    body = bytearray(bytes(description) + bytes(rest))
    for _ in range(random.integers(1, 4)):
        at = random.integers(0, min(len(body), random.choice([200, 400, len(body)])))
        value = random.choice([0, 1, 127, 128, 255, random.integers(256)])
        body[at : at + 4] = (bytes([value]) * random.choice([1, 4]) + body[at + 1 : at + 4])[
            : len(body[at : at + 4])
        ]
    parts = bytes(body[: len(description)]), [bytes(body[len(description) :])]
    return envelope.sealed(*parts, structure.keyring)


def at_most(rate, trials):
    """The most that a measured rate may be, four and a half standard deviations out."""
    return rate + (4.5 * math.sqrt(rate * trials) + 2) / trials


def rows(frame):
    return Counter(map(repr, frame.collect()))


def built_join(left, right, on, how="inner", **arguments):
    """Through a built filter, where `join` would else ask the plugin."""
    unlearned = {} if "features" in arguments else {"model": None}
    return lbf.join(left, right, on, how, **unlearned | arguments)


def checked_join(left, right, on, how="inner", select=None, **arguments):
    """Join through a built filter, compare with the plain join, and return the joined frame."""
    joined = filtered = built_join(left, right, on, how, **arguments)
    plain = left.join(right, on, how)
    assert filtered.schema == plain.schema
    if select:
        filtered, plain = filtered.select(*select), plain.select(*select)
    assert rows(filtered) == rows(plain)
    return joined


def reason_of(joined):
    """Why it is the plain join, or where it departed from what was asked."""
    explained = lbf.explain(joined)
    return " ".join([explained.joins[0].reason, *(each.note for each in explained.filters)]).strip()


def pruning_of(joined):
    return joined._lbf_explanation.args[0]


def report_of(joined):
    return Report.of(pruning_of(joined).deployment.structure, {})


def steady(frame):
    """Connect can't see into SQL text or a table, so there such a build side must be stored."""
    return frame.localCheckpoint() if MODE == "connect" else frame


def saved(frame, path):
    frame.write.parquet(str(path))
    return frame.sparkSession.read.parquet(str(path))


def is_adaptive(frame):
    return "AdaptiveSparkPlan" in physical_plan(frame)


def checked_query(spark, make, **options):
    """Run a query without the plugin and with it, compare, and return the explanation."""
    query = (lambda: spark.sql(make)) if isinstance(make, str) else make
    lbf.disable(spark)
    plain = query()
    expected = rows(plain)
    lbf.enable(spark, **{"force": True} | options)
    try:
        frame = query()
        assert rows(frame) == expected, make
        assert is_adaptive(frame) >= is_adaptive(plain), make
        return lbf.explain(frame)
    finally:
        lbf.disable(spark)


def assert_filtered(joined, probe_rows):
    """Fewer than half of the probe's rows reached the join."""
    assert lbf.explain(joined).filters, reason_of(joined)
    assert rows_kept(joined) < probe_rows / 2


def rows_kept(joined):
    """Of the probe, by a join that has run. Connect has no metrics, so there they are counted."""
    if MODE != "connect":
        return lbf.explain(joined).filters[0].kept
    assert "lbf_probe" in physical_plan(joined)
    return pruning_of(joined).probe(checks_build_side=False).count()


def physical_plan(frame):
    from lbf_spark.spark import session

    return session.of(frame.sparkSession).plan_text(frame)


def succeed(*command, **keywords):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **keywords)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done


def spark_submit(*arguments, **keywords):
    import pyspark

    home = Path(pyspark.__path__[0])
    environment = keywords.pop("env", os.environ) | {"SPARK_HOME": str(home)}
    return succeed(home / "bin/spark-submit", *arguments, env=environment, **keywords)


def killing(marker, armed):
    """The identity, except that the first task to run it once `armed` exists kills its executor."""
    from pyspark.sql import functions as F

    @F.udf("long")
    def identity(value):
        if value == 7 and os.path.exists(armed) and not os.path.exists(marker):
            open(marker, "x").close()
            with open(f"/proc/{os.getppid()}/stat") as daemon:
                executor = int(daemon.read().rpartition(")")[2].split()[1])
            # Without separate executors, this ancestor is a process that the test doesn't own.
            with open(f"/proc/{executor}/cmdline") as command:
                assert "CoarseGrainedExecutorBackend" in command.read()
            os.kill(executor, 9)
        return value

    return identity


def final_plan(frame):
    """Run the frame, and give the plan that adaptive execution ended with."""
    frame.collect()
    return physical_plan(frame).split("\n+- == Initial Plan ==")[0]


def job_count(spark):
    return spark._jsc.sc().dagScheduler().numTotalJobs()


def lose_shuffles(spark):
    """Remove every shuffle's files, so that the next action computes them again."""
    files = Path(spark.conf.get("spark.local.dir")).glob("blockmgr-*/*/shuffle_*")
    for number in {int(file.name.split("_")[1]) for file in files}:
        spark._jsc.sc().cleaner().get().doCleanupShuffle(number, True)


def cancelled(spark, action):
    """Run an action in a job group that is already cancelled. Needs Spark 4."""
    context, group = spark.sparkContext, uuid4().hex
    context._jsc.sc().cancelJobGroupAndFutureJobs(group)
    context.setJobGroup(group, "cancelled")
    try:
        action()
    finally:
        context._jsc.clearJobGroup()


def executions(spark):
    spark._jsc.sc().listenerBus().waitUntilEmpty()
    return spark._jsparkSession.sharedState().statusStore()


def shown_metrics(spark, execution):
    """Names and texts, as Spark's SQL tab shows them."""
    from lbf_spark.spark.runtimes.classic import each

    values = executions(spark).executionMetrics(execution.executionId()).mkString("\0")
    shown = dict(pair.split(" -> ", 1) for pair in values.split("\0") if pair)
    named = {str(metric.accumulatorId()): metric.name() for metric in each(execution.metrics())}
    return [(name, shown[number]) for number, name in named.items() if number in shown]


def last_metrics(spark):
    return dict(shown_metrics(spark, executions(spark).executionsList().last()))


def files_skipped_by(spark, action):
    """Over all the queries that an action runs."""
    from lbf_spark.spark.runtimes.classic import each

    store = executions(spark)
    last = store.executionsList().last().executionId()
    action()
    recent = each(executions(spark).executionsList().takeRight(40))
    return sum(
        int(text.replace(",", ""))
        for run in recent
        if run.executionId() > last and "LbfSkip" in run.physicalPlanDescription()
        for name, text in shown_metrics(spark, run)
        if name == "files skipped"
    )
