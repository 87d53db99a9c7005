"""Follow one application's events, and hand over each query when no more is to come of it."""

from __future__ import annotations

import json
from collections import deque
from collections.abc import Callable
from typing import Any

from lbf_spark.eventlog import decoding
from lbf_spark.eventlog.finding import Log
from lbf_spark.eventlog.query import Query
from lbf_spark.results.savings import Application

Event = dict[str, Any]

_SQL = "org.apache.spark.sql.execution.ui.SparkListener"
_PLUGIN = "lbfspark.plugin.report."
_NAME_AT = len('{"Event":"')
_LINGERING = 32  # Queries kept after their end, for the events that follow it
_MOST_OPEN = 1000  # A busy driver drops events, so some queries never end.


class SeenBefore(Exception):
    """The log is a copy of one that has been read, or a link to it."""


def replay(log: Log, on_query: Callable[[Query], None], seen: set[object]) -> Application | None:
    """None if the file is no event log. `seen` has the runs that were read before it."""
    state, is_whole = _Replay(log.path, on_query, seen), log.is_whole
    application = state.application
    for file in log.files:
        try:
            for line in decoding.lines(log.system, file):
                state.read(line)
        except decoding.NotALog:
            is_whole = False
        except (EOFError, OSError, ValueError) as error:
            # The log of a running or killed application can end anywhere.
            cause = str(error) or "it is cut short"
            application.warnings.append(f"Can't read {file} to its end ({cause}).")
    if not (state.lines or application.warnings):
        return None
    state.finish()
    if state.unreadable:
        application.warnings.append(f"{state.unreadable:,} event(s) can't be read.")
    if not is_whole:
        application.warnings.append("Parts of its log are compacted or lost, with their queries.")
    return application


class _Replay:
    def __init__(self, path: str, on_query: Callable[[Query], None], seen: set[object]) -> None:
        self._seen = seen
        self.application = Application(id=path.rpartition("/")[2], log=path)
        self.lines = self.unreadable = 0
        self._on_query = on_query
        self._queries: dict[int, Query] = {}
        self._ended: deque[int] = deque()
        # By metric and not by job, since `foreachBatch` runs one query's plan in another's jobs
        self._owners: dict[int, Query] = {}
        handlers: dict[str, Callable[[Event], None]] = {
            "SparkListenerApplicationStart": self._application_started,
            "SparkListenerApplicationEnd": self._application_ended,
            "SparkListenerTaskEnd": self._task_ended,
            f"{_SQL}SQLExecutionStart": self._query_started,
            f"{_SQL}SQLAdaptiveExecutionUpdate": self._planned,
            f"{_SQL}SQLAdaptiveSQLMetricUpdates": self._subquery_planned,
            f"{_SQL}DriverAccumUpdates": self._driver_counted,
            f"{_SQL}SQLExecutionEnd": self._query_ended,
            f"{_PLUGIN}QueryNotes": self._noted,
            f"{_PLUGIN}Waited": self._waited,
        }
        self._handlers = {name.encode(): handler for name, handler in handlers.items()}

    def read(self, line: bytes) -> None:
        self.lines += 1
        try:
            if handler := self._handlers.get(line[_NAME_AT : line.index(b'"', _NAME_AT)]):
                handler(json.loads(line.decode(errors="replace")))
        except (ValueError, LookupError, TypeError, RecursionError):
            self.unreadable += 1

    def finish(self) -> None:
        for execution in list(self._queries):
            self._close(execution)

    def _application_started(self, event: Event) -> None:
        run = tuple(map(event.get, ("App ID", "App Attempt ID", "App Name", "Timestamp")))
        if not self.application.name and run in self._seen:
            raise SeenBefore
        self._seen.add(run)
        self.application.name = event["App Name"]
        self.application.id = event.get("App ID") or self.application.id

    def _application_ended(self, _: Event) -> None:
        self.application.is_finished = True

    def _query_started(self, event: Event) -> None:
        self._close(event["executionId"])  # Logs that were joined into one use an id again.
        self._queries[event["executionId"]] = Query()
        self._planned(event)
        if len(self._queries) > _MOST_OPEN:
            self._close(next(iter(self._queries)))

    def _planned(self, event: Event) -> None:
        if query := self._queries.get(event["executionId"]):
            self._watch(query, query.add_plan(event["sparkPlanInfo"]))

    def _subquery_planned(self, event: Event) -> None:
        if query := self._queries.get(event["executionId"]):
            self._watch(query, {metric["accumulatorId"] for metric in event["sqlPlanMetrics"]})

    def _watch(self, query: Query, metrics: set[int]) -> None:
        query.metric_ids |= metrics
        self._owners |= dict.fromkeys(metrics, query)

    def _task_ended(self, event: Event) -> None:
        if event["Task End Reason"]["Reason"] != "Success":
            return
        task = event["Task Info"]
        partition = task.get("Partition ID", task["Index"])
        counts: dict[Query, bool] = {}
        for update in task["Accumulables"]:
            if query := self._owners.get(update["ID"]):
                if query not in counts:
                    counts[query] = query.is_first_result(event["Stage ID"], partition)
                if counts[query]:
                    query.from_tasks[update["ID"]] += _amount(update.get("Update", 0))

    def _driver_counted(self, event: Event) -> None:
        for metric, total in event["accumUpdates"]:
            if query := self._owners.get(metric):
                query.from_driver[metric] = _amount(total)

    def _noted(self, event: Event) -> None:
        if query := self._queries.get(event["executionId"]):
            query.notes = event

    def _waited(self, event: Event) -> None:
        if query := self._queries.get(event["executionId"]):
            query.waits.append((event["from"], event["until"]))

    def _query_ended(self, event: Event) -> None:
        self._ended.append(event["executionId"])
        if len(self._ended) > _LINGERING:
            self._close(self._ended.popleft())

    def _close(self, execution: int) -> None:
        if query := self._queries.pop(execution, None):
            for metric in query.metric_ids:
                if self._owners.get(metric) is query:
                    del self._owners[metric]
            self.application.saved += query.saved()
            try:
                self._on_query(query)
            except (LookupError, TypeError):
                self.unreadable += 1


def _amount(value: int | str) -> int:
    """A size that nothing was added to is -1."""
    return max(0, int(value))
