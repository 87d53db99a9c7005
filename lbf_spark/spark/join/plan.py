"""`plan_join`, `join` and `prefilter`: what to do when filtering is refused, and what to show."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from typing import Any

from pyspark.sql import DataFrame

from lbf_spark.display.card import Card, Shown, percent, size_text
from lbf_spark.display.metrics import Metrics
from lbf_spark.display.report import Report
from lbf_spark.errors import CannotFilter, LbfError, log
from lbf_spark.spark import session
from lbf_spark.spark.frames.statistics import row_width
from lbf_spark.spark.join.by_plugin import PluginJoin
from lbf_spark.spark.join.decision import Candidate, NotWorthIt, Planner
from lbf_spark.spark.join.filtering import Pruning
from lbf_spark.spark.join.request import Request
from lbf_spark.spark.plugin import loading


@contextmanager
def _failures_refused() -> Iterator[None]:
    """The plain join may never read the row that failed here. If it does, it fails by itself."""
    try:
        with session.executor_errors():
            yield
    except LbfError:
        raise
    except Exception as error:
        raise CannotFilter(f"Reading the keys failed: {session.gist(error)}.") from error


def _log_refusal(reason: object, is_unsafe: bool) -> None:
    log.log(logging.WARNING if is_unsafe else logging.INFO, "Running the plain join. %s", reason)


class JoinPlan(Shown):
    """A join through a filter built beforehand. `decision` is "filter" or "plain"; see `reason`.

    Example:
        >>> plan = lbf.plan_join(items, orders, "order_id", force=True)
        >>> plan.side, plan.run().count(), plan.report.keys
        ('left', 1000, 1000)
    """

    def __init__(self, request: Request, count: bool) -> None:
        self._request, self._count = request, count
        self._engine = request.engine
        self._progress = session.progress(request.spec.plain.sparkSession)
        self._planner = Planner(request, self._progress)
        self._candidate: Candidate | None = None
        self._pruning: Pruning | None = None
        self._result: DataFrame | None = None
        try:
            with _failures_refused():
                self._candidate = self._planner.choose()
            self.reason = self._candidate.reason
        except (CannotFilter, NotWorthIt) as refusal:
            self._step_aside(refusal)

    def _step_aside(self, refusal: LbfError) -> None:
        self.reason, self._candidate, self._pruning = str(refusal), None, None
        _log_refusal(refusal, not isinstance(refusal, NotWorthIt))

    @property
    def decision(self) -> str:
        return "filter" if self._candidate else "plain"

    @property
    def side(self) -> str | None:
        return self._candidate.roles.side if self._candidate else None

    @property
    def engine(self) -> str | None:
        return (self._pruning.engine.name if self._pruning else self._engine) if self.side else None

    @property
    def estimates(self) -> dict[str, Any]:
        """Empty when statistics alone, or `force`, decided."""
        return self._planner.last.estimates if self._planner.last else {}

    def run(self) -> DataFrame:
        """Build the filter, if the plan has one, and return the join."""
        if self._result is None:
            self._result = self._joined()
        return self._result

    def _joined(self) -> DataFrame:
        spec, candidate = self._request.spec, self._candidate
        if candidate:
            try:
                with _failures_refused():
                    self._pruning = Pruning(self._request, candidate, self._progress, self._count)
                self.reason = " ".join([self.reason, *self._pruning.notes])
                pruning = self._pruning
                return spec.checked_join(candidate.roles.side, pruning.probe, pruning.reads_files)
            except CannotFilter as refusal:
                self._step_aside(refusal)
        return spec.plain

    @property
    def report(self) -> Report | None:
        """The filter's report, once `run` has built it."""
        if self._pruning is None:
            return None
        return Report.of(self._pruning.deployment.structure, self._progress.timings)

    @property
    def metrics(self) -> Metrics | None:
        """Rows tested and kept by the actions run so far. None on Spark Connect."""
        if self._pruning is None:
            return None
        deployment = self._pruning.deployment
        return Metrics.of(deployment.structure, deployment.counts(), row_width(self._pruning.probe))

    def to_dict(self) -> dict[str, Any]:
        report, metrics = self.report, self.metrics
        names = ("decision", "side", "engine", "reason", "estimates")
        built = {"filter": report and report.to_dict(), "metrics": metrics and asdict(metrics)}
        return {name: getattr(self, name) for name in names} | built

    def _card(self) -> Card:
        decision = f"filter the {self.side} side" if self.side else "plain join"
        facts = [("decision", decision), ("reason", self.reason)]
        if self.engine:
            facts.append(("engine", self.engine))
        report, metrics = self.report, self.metrics
        facts += report.facts() if report else self._estimate_facts()
        return Card("lbf-spark join plan", facts + (metrics.facts() if metrics else []))

    def _estimate_facts(self) -> Iterator[tuple[str, str]]:
        for name, value in self.estimates.items():
            if value is not None:
                show = size_text if "bytes" in name else percent if "share" in name else None
                yield name.replace("_", " "), f"about {show(value) if show else f'{value:,}'}"


def planned(request: Request, count: bool) -> JoinPlan | PluginJoin:
    """Whatever the plugin can do goes to the plugin."""
    if request.suits_plugin:
        if not (obstacle := loading.obstacle(request.spec.plain.sparkSession)):
            return PluginJoin(request)
        log.info("Building the filter beforehand. %s", obstacle)
    return JoinPlan(request, count)


def join(request: Request) -> DataFrame:
    plan = planned(request, count=False)
    with suppress(Exception):  # A query that can't be planned fails at its action, as it would.
        for seen in plan.explanation.joins[-1:] if isinstance(plan, PluginJoin) else ():
            if seen.reason:
                _log_refusal(seen.reason, seen.is_unsafe)
    return plan.run()


def prefilter(request: Request) -> DataFrame:
    request = replace(request, is_prefilter=True)
    progress = session.progress(request.spec.plain.sparkSession)
    with _failures_refused():
        return Pruning(request, Planner(request, progress).choose(), progress, count=False).probe
