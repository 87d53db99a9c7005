"""How much work a query did, by its final plan and its stages, and whether that is over Spark's."""

import re
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field
from uuid import uuid4

from pyspark.sql import functions as F

from lbf_spark.spark.runtimes.classic import each

_INNER_PLANS = {
    "AdaptiveSparkPlanExec": lambda step: [step.executedPlan()],
    "CommandResultExec": lambda step: [step.commandPhysicalPlan()],
    "ReusedExchangeExec": lambda step: [step.child()],
    "ReusedSubqueryExec": lambda step: [step.child()],
    "InMemoryTableScanExec": lambda step: [step.relation().cachedPlan()],
}


@dataclass
class Work:
    rows_read: Counter = field(default_factory=Counter)  # By source
    files_read: Counter = field(default_factory=Counter)
    fewest_tasks: dict = field(default_factory=dict)  # Of the stages that read each table
    udf_rows: int = 0
    broadcasts: list = field(default_factory=list)  # For each, the fewest bytes that its rows take
    exchanges: Counter = field(default_factory=Counter)  # How often each is computed
    reused: set = field(default_factory=set)
    missing_input: set = field(default_factory=set)

    def beyond(self, sparks, threshold):
        """Each way in which this is more than Spark's work."""
        found = [
            f"{source} gave {rows} rows, not {sparks.rows_read[source]}"
            for source, rows in self.rows_read.items()
            if rows > sparks.rows_read[source]
        ]
        found += [
            f"{source} ran in {tasks} tasks, not {sparks.fewest_tasks[source]}"
            for source, tasks in self.fewest_tasks.items()
            if tasks < sparks.fewest_tasks.get(source, 0)
            and self.rows_read[source] >= sparks.rows_read[source] > 0
            and self.files_read[source] >= sparks.files_read[source]
        ]
        if self.udf_rows > sparks.udf_rows:
            found.append(f"a UDF saw {self.udf_rows} rows, not {sparks.udf_rows}")
        allowed = max([threshold, *sparks.broadcasts])
        found += [f"{size} bytes were broadcast" for size in self.broadcasts if size > allowed]
        found += [
            f"{exchange} is not reused"
            for exchange in sparks.reused
            if self.exchanges[exchange] > sparks.exchanges[exchange]
        ]
        return found + [f"{step} lacks input" for step in self.missing_input - sparks.missing_input]


class Meter:
    """Registers `counted`, a UDF that gives back its number."""

    def __init__(self, spark):
        self.spark = spark
        self.udf_rows = seen = spark.sparkContext.accumulator(0)
        spark.udf.register("counted", F.udf(lambda number: seen.add(1) or number, "long"))

    @contextmanager
    def measuring(self):
        """Yields a `Work`, and a list for the DataFrames whose plans run."""
        work, frames, group = Work(), [], uuid4().hex
        context, before = self.spark.sparkContext, self.udf_rows.value
        context.setJobGroup(group, "measured")
        try:
            yield work, frames
        finally:
            context._jsc.clearJobGroup()
        work.udf_rows = self.udf_rows.value - before
        seen = {}
        for frame in frames:
            _note_step(frame._jdf.queryExecution().executedPlan(), work, seen)
        self._note_stages(group, work)

    def _note_stages(self, group, work):
        store = self.spark._jsc.sc().statusStore()
        graphs = self.spark._jvm.org.apache.spark.ui.scope.RDDOperationGraph
        for stage in _stages_of(self.spark, group):
            if stage.inputRecords():
                drawn = graphs.makeDotFile(store.operationGraphForStage(stage.stageId()))
                for table in re.findall(r'label="(Scan [^"]*?) ?"', drawn):
                    work.fewest_tasks[table] = min(
                        stage.numTasks(), work.fewest_tasks.get(table, 10**9)
                    )


def records_read(spark, action):
    context, group = spark.sparkContext, uuid4().hex
    context.setJobGroup(group, "measured")
    action()
    context._jsc.clearJobGroup()
    return sum(stage.inputRecords() for stage in _stages_of(spark, group))


def _stages_of(spark, group):
    context, tracker = spark._jsc.sc(), spark.sparkContext.statusTracker()
    context.listenerBus().waitUntilEmpty()
    jobs = map(tracker.getJobInfo, tracker.getJobIdsForGroup(group))
    numbers = {stage for job in jobs for stage in job.stageIds}
    # Spark soon forgets a stage that it skipped.
    return map(context.statusStore().lastStageAttempt, filter(tracker.getStageInfo, numbers))


def _note_step(step, work, seen):
    """Gives the sources at or below the step. `seen` has them by each step that is counted."""
    number, kind = step.id(), step.getClass().getSimpleName()
    if kind.endswith("QueryStageExec"):  # Its id is the stage's, and no plan node's.
        return _note_step(step.plan(), work, seen)
    if number in seen:
        return seen[number]
    inner = _INNER_PLANS.get(kind, lambda _: [])(step)
    below = [_note_step(child, work, seen) for child in (*inner, *each(step.children()))]
    for subquery in each(step.subqueries()):
        _note_step(subquery, work, seen)
    sources = frozenset().union(*below)
    if kind in ("FileSourceScanExec", "RangeExec", "RDDScanExec"):
        sources = frozenset([step.nodeName().strip()])
        work.rows_read[step.nodeName().strip()] += _rows(step)
        if kind == "FileSourceScanExec":
            work.files_read[step.nodeName().strip()] += step.metrics().apply("numFiles").value()
    elif kind == "ReusedExchangeExec":
        work.reused.add(_exchange(step.child(), sources))
    elif kind in ("ShuffleExchangeExec", "BroadcastExchangeExec"):
        work.exchanges[_exchange(step, sources)] += 1
        if kind == "BroadcastExchangeExec":
            work.broadcasts.append(_rows(step) * 8 * (1 + step.output().size()))
    if below and not inner and not step.missingInput().isEmpty():
        work.missing_input.add(step.nodeName())
    seen[number] = sources
    return sources


def _rows(step):
    return step.metrics().apply("numOutputRows").value()


def _exchange(step, sources):
    """The same in any plan of the query."""
    described = f"{step.outputPartitioning().toString()} {step.output().mkString(' ')}"
    return re.sub(r"#\d+L?", "", described), tuple(sorted(sources))
