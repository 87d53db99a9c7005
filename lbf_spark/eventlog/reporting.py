"""From a path of event logs to their report."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

from lbf_spark.display import progress
from lbf_spark.errors import LbfError
from lbf_spark.eventlog.advice import Adviser
from lbf_spark.eventlog.finding import Log
from lbf_spark.eventlog.left_alone import JoinsLeftAlone
from lbf_spark.eventlog.query import Query
from lbf_spark.eventlog.replay import SeenBefore, replay
from lbf_spark.results.savings import Savings


def savings_in(logs: Sequence[Log]) -> Savings:
    joins, adviser = JoinsLeftAlone(), Adviser()

    def add(query: Query) -> None:
        joins.add(query)
        adviser.add(query)

    applications, others = [], []
    seen: set[object] = set()
    with progress.bar(len(logs)) as bar:
        # Of two copies, the one that was taken later is read.
        for log in sorted(logs, key=lambda each: (each.path.endswith(".inprogress"), -each.nbytes)):
            with suppress(SeenBefore):
                if application := replay(log, add, seen):
                    applications.append(application)
                else:
                    others.append(log.path)
            bar.update()
    if not any(each.name or each.saved.queries for each in applications):
        causes = (text for each in applications for text in each.warnings)
        raise LbfError(
            f"{next(causes, 'No event log was found.')} Run Spark with "
            "spark.eventLog.enabled=true, and give the folder in spark.eventLog.dir."
        )
    applications.sort(key=lambda each: each.log)
    return Savings(applications, joins.largest_first(), adviser.largest_first(), sorted(others))
