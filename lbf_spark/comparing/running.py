"""Run each query with the plugin off and on, and leave the session as it was."""

from __future__ import annotations

import platform
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

from pyspark.errors import ParseException
from pyspark.sql import DataFrame, SparkSession

from lbf_spark.comparing.digest import Digest
from lbf_spark.comparing.queries import Named, NotOneQuery, Query, named
from lbf_spark.display import progress
from lbf_spark.display.card import printable
from lbf_spark.errors import LbfError
from lbf_spark.plugin import explaining, loading
from lbf_spark.results.comparison import Compared, Comparison, Run, Runs
from lbf_spark.spark import session
from lbf_spark.spark.runtimes import classic
from lbf_spark.version import __version__

_ENABLED = "spark.lbf.enabled"
_VECTORED_READS = "parquet.hadoop.vectored.io.enabled"
_JOB_GROUP = "spark.jobGroup.id"
_MORE_PLAIN_RUNS = 2  # Before a difference is put down to the plugin


def compare(
    spark: SparkSession, queries: Query | Mapping[str, Query], rounds: int, plan_only: bool
) -> Comparison:
    if isinstance(rounds, bool) or not isinstance(rounds, int) or rounds < 1:
        raise LbfError(f"rounds must be a whole number from 1, not {rounds!r}.")
    listed, results = named(spark, queries), []
    loading.load(spark)
    steps = 1 if plan_only else 2 * (rounds + 1)
    with _restored(spark, _ENABLED), progress.bar(len(listed) * steps) as bar:
        for query in listed:
            bar.set_description(printable(query.name))
            trial = _Trial(spark, query, bar.update)
            try:
                results.append(trial.planned() if plan_only else trial.measured(rounds))
            except explaining.NotAQuery as refusal:
                results.append(Compared(query.name, query.text, "refused", str(refusal)))
            except Exception as error:
                cause = f"With the plugin {'on' if trial.is_on else 'off'}: {session.gist(error)}."
                results.append(Compared(query.name, query.text, "failed", cause))
            bar.update(len(results) * steps - bar.n)
    versions = {
        "lbf-spark": __version__,
        "Spark": spark.version,
        "Python": platform.python_version(),
    }
    return Comparison(results, time.strftime("%Y-%m-%d %H:%M %Z"), versions)


@contextmanager
def _restored(spark: SparkSession, setting: str) -> Iterator[None]:
    before = spark.conf.get(setting, None)
    try:
        yield
    finally:
        spark.conf.unset(setting) if before is None else spark.conf.set(setting, before)


class _Trial:
    def __init__(self, spark: SparkSession, query: Named, advance: Callable[[], object]) -> None:
        self._spark, self._query, self._advance = spark, query, advance
        self._bytes_read: dict[bool, int | None] = {}
        self.is_on = False

    def _frame(self, is_on: bool) -> DataFrame:
        self.is_on = is_on
        self._spark.conf.set(_ENABLED, str(is_on).lower())
        return self._query.make()

    def planned(self) -> Compared:
        try:
            explanation = explaining.explain(self._frame(True))
        except NotOneQuery as refusal:
            try:
                explanation = explaining.explain_text(self._spark, self._query.text)
            except ParseException:
                raise refusal from None
        return Compared(self._query.name, self._query.text, "planned", explanation=explanation)

    def measured(self, rounds: int) -> Compared:
        result, rows = self._warm_up()
        runs: dict[bool, list[Run]] = {False: [], True: []}
        for number in range(rounds):
            for is_on in (False, True) if number % 2 == 0 else (True, False):
                runs[is_on].append(self._timed(is_on))
                self._advance()
        off, on = Runs(runs[False]), Runs(runs[True])
        explanation = explaining.explain(self._frame(True))
        return Compared(self._query.name, self._query.text, result, "", rows, off, on, explanation)

    def _warm_up(self) -> tuple[str, int]:
        """These first runs also compare the results."""
        plain = self._counted(False)
        self._counted(True)
        # What the plugin does can depend on any setting, so this run has only the user's.
        if plain.matches(Digest.of(self._frame(True))):
            return "equal", plain.rows
        repeats = all(plain.matches(Digest.of(self._frame(False))) for _ in range(_MORE_PLAIN_RUNS))
        return "different" if repeats else "varies", plain.rows

    def _counted(self, is_on: bool) -> Digest:
        """Spark doesn't count the bytes of vectored reads, so this untimed run makes none."""
        with _restored(self._spark, _VECTORED_READS), _job_group(self._spark) as group:
            self._spark.conf.set(_VECTORED_READS, "false")
            digest = Digest.of(self._frame(is_on))
        self._bytes_read[is_on], _ = _bytes_read_and_shuffled(self._spark, group)
        self._advance()
        return digest

    def _timed(self, is_on: bool) -> Run:
        with _job_group(self._spark) as group:
            started = time.perf_counter()
            self._frame(is_on).write.format("noop").mode("overwrite").save()
            seconds = time.perf_counter() - started
        _, shuffled = _bytes_read_and_shuffled(self._spark, group)
        return Run(seconds, self._bytes_read[is_on], shuffled)


@contextmanager
def _job_group(spark: SparkSession) -> Iterator[str]:
    group = f"lbf-compare-{uuid.uuid4().hex}"
    with session.of(spark).with_job_property(_JOB_GROUP, group):
        yield group


def _bytes_read_and_shuffled(spark: SparkSession, group: str) -> tuple[int | None, int | None]:
    """A Connect client can't see them, and a long query's first stages may be forgotten."""
    with suppress(Exception):
        context, tracker = spark.sparkContext._jsc.sc(), spark.sparkContext.statusTracker()
        context.listenerBus().waitUntilEmpty()
        store = context.statusStore()
        stages: dict[int, Any] = {}
        for job in tracker.getJobIdsForGroup(group):
            known = store.job(job)
            numbers = list(classic.each(known.stageIds()))
            kept = [number for number in numbers if tracker.getStageInfo(number)]
            # Spark forgets skipped stages first, and those have read nothing.
            if len(numbers) - len(kept) > known.numSkippedStages():
                return None, None
            stages |= {number: store.lastStageAttempt(number) for number in kept}
        ran = stages.values()
        return sum(s.inputBytes() for s in ran), sum(s.shuffleWriteBytes() for s in ran)
    return None, None
