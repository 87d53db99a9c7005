"""A join's plan as users see it: the decision, and carrying it out."""

from __future__ import annotations

import logging
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from typing import Any

from pyspark.sql import DataFrame

from lbf_spark.errors import CannotFilter, LbfError, log
from lbf_spark.filter.card import Card, percent, size_text
from lbf_spark.filter.options import Options, check_choice, from_text
from lbf_spark.filter.report import Metrics, Report
from lbf_spark.spark import builder, columns, engines, ranges, session, snapshot
from lbf_spark.spark.builder import BuildSide
from lbf_spark.spark.joinspec import SIDES, JoinSpec
from lbf_spark.spark.planner import Candidate, NotWorthIt, Planner, Request
from lbf_spark.spark.probing import Deployment, keep_where
from lbf_spark.spark.secrets import read_secret
from lbf_spark.spark.stability import Level, assess
from lbf_spark.spark.statistics import row_width

# Errors in evaluating a key. The plain join may filter such rows out first, and succeed.
_BAD_VALUE = re.compile(
    r"\[(CAST_\w+|\w*OVERFLOW\w*|DIVIDE_BY_ZERO|NUMERIC_VALUE_OUT\w+|CANNOT_PARSE\w+|INVALID_ARRAY_INDEX\w*|USER_RAISED_EXCEPTION)"
)


@contextmanager
def _bad_values_refused() -> Iterator[None]:
    try:
        with session.executor_errors():
            yield
    except LbfError:
        raise
    except Exception as error:
        if match := _BAD_VALUE.search(str(error)):
            raise CannotFilter(
                f"Reading the keys failed with {match[1]}: clean them first."
            ) from error
        raise


class JoinPlan:
    """What `lbf.join` would do. `decision` is "filter" or "plain", and `reason` says why.

    Example:
        >>> plan = lbf.plan_join(lineitem, orders, "order_id")
        >>> plan.decision, plan.side, plan.reason, plan.estimates
        >>> plan.run().write.parquet("out")
        >>> plan.metrics
    """

    def __init__(
        self,
        spec: JoinSpec,
        choices: Mapping[str, Any],
        arguments: Mapping[str, Any],
        stored: Deployment | None = None,
        *,
        count: bool = True,
        strict: bool = False,
    ) -> None:
        spark = spec.plain.sparkSession
        conf = session.settings(spark)
        chosen = {"prune": "auto", "force": False, "engine": "auto"}
        chosen |= {name: from_text(name, conf[name]) for name in chosen if name in conf}
        chosen |= {name: value for name, value in choices.items() if value is not None}
        check_choice("prune", chosen["prune"], ["auto", *SIDES])
        options = Options.of(arguments, conf)
        self._spec, self._stored, self._count = spec, stored, count
        self._wanted_engine = str(chosen["engine"])
        self._secret = (
            stored.secret if stored and not options.secret else read_secret(spark, options.secret)
        )
        self._progress = session.progress(spark)
        self._deployment: Deployment | None = None
        self._candidate: Candidate | None = None
        self._result: DataFrame | None = None
        self._spans: dict[int, list[ranges.Span]] = {}

        given = stored.structure if stored else None
        needs_python = bool(given and given.routing.model.drift)
        engine = engines.choose(spark, self._wanted_engine, needs_python).name
        request = Request(spec, options, engine, str(chosen["prune"]), bool(chosen["force"]), given)
        self._planner = Planner(request, self._progress)
        self.decision, self.reason = "plain", ""
        self.side: str | None = None
        self.engine: str | None = None
        try:
            with _bad_values_refused():
                self._candidate = self._planner.choose()
        except (CannotFilter, NotWorthIt) as refusal:
            if strict:
                raise
            self._step_aside(refusal)
        self.estimates = self._planner.last.estimates if self._planner.last else {}
        if self._candidate:
            self.decision, self.side, self.engine = "filter", self._candidate.roles.side, engine
            share = self.estimates.get("match_share")
            if request.force:
                self.reason = "Filtering is safe, and force=True."
            elif share is None:
                self.reason = f"The {self.side} side is shuffled and is much the larger."
            else:
                self.reason = f"About {percent(share)} of the {self.side} side's rows match."

    def _step_aside(self, refusal: LbfError) -> None:
        self.decision, self.side, self.engine, self.reason = "plain", None, None, str(refusal)
        self._candidate = self._deployment = None
        level = logging.INFO if isinstance(refusal, NotWorthIt) else logging.WARNING
        log.log(level, "Running the plain join. %s", refusal)

    def run(self) -> DataFrame:
        """Build the filter, if the plan has one, and return the join."""
        if self._result is None:
            self._result = self._joined()
        return self._result

    def _joined(self) -> DataFrame:
        candidate, last = self._candidate, self._planner.last
        try:
            if candidate:
                with _bad_values_refused():
                    return self._join_with(candidate, self._filtered(candidate))
        except CannotFilter as refusal:
            self._step_aside(refusal)
            return self._spec.plain
        if last and last.build is not last.roles.build:  # Already computed, so not again.
            with suppress(CannotFilter):
                return self._join_with(last, last.roles.probe)
        return self._spec.plain

    def _join_with(self, candidate: Candidate, probe: DataFrame) -> DataFrame:
        frames = (
            (probe, candidate.build) if candidate.roles.side == "left" else (candidate.build, probe)
        )
        return self._spec.checked_join(**dict(zip(SIDES, frames, strict=True)))

    def _probe_only(self) -> DataFrame:
        """For a caller who joins with the original build side, which no pin of ours can hold."""
        assert self._candidate
        self._candidate.is_fixed = True
        with _bad_values_refused():
            return self._filtered(self._candidate)

    def _filtered(self, candidate: Candidate) -> DataFrame:
        candidate.fix(self._progress)
        roles, probe = candidate.roles, candidate.roles.probe
        wires = self._reuse(candidate) or self._build(candidate)
        assert self._deployment
        # Pushed below a watermark, a predicate would change which rows count as late.
        if not probe.isStreaming:
            with self._progress.step("ranges"):
                self._spans = ranges.key_spans(candidate.side, candidate.heads)
            if (inside := ranges.predicate(roles, self._spans)) is not None:
                probe = probe.where(inside)
        with self._progress.step("ship"):
            engine = self._deployment.engine(probe.sparkSession, self._wanted_engine)
        self.engine = engine.name
        return keep_where(probe, roles.or_null(engine.test(wires)))

    def _reuse(self, candidate: Candidate) -> list[Any] | None:
        """The probe's wire columns, if a stored filter holds every one of today's build keys."""
        if self._stored is None:
            return None
        try:
            with self._progress.step("check"):
                wires = self._stored.wires(candidate.roles.probe, candidate.roles.probe_keys)
                self._require_covered(self._stored, candidate, wires)
        except CannotFilter as refusal:
            log.warning("Building a new filter in place of the given one. %s", refusal)
            self.reason += f" The given filter was rebuilt: {refusal}"
            return None
        self._deployment = self._stored
        return wires

    def _require_covered(self, stored: Deployment, candidate: Candidate, wires: list[Any]) -> None:
        roles, routing = candidate.roles, stored.structure.routing
        types = [[field.type for field in fields] for fields in (routing.keys, roles.fields)]
        if types[0] != types[1]:
            raise CannotFilter(f"It holds {types[0]} and this join compares {types[1]}.")
        side = candidate.side
        if routing.features:
            rows = columns.wire_frame(roles.probe, wires, len(routing.keys))
            side = BuildSide(builder.matching(rows, side.frame), routing)
        if side.size.fits_driver:
            is_covered = bool(stored.structure.test(side.sample().rows).all())
        else:
            checker = Deployment(stored.structure, stored.secret, count=False)
            test = checker.engine(side.frame.sparkSession, self._wanted_engine).test
            missing = side.frame.where(~test([side.frame[name] for name in side.frame.columns]))
            is_covered = missing.count() == 0
            checker.release()
        if not is_covered:
            raise CannotFilter("It is stale: the build side has keys that it lacks.")

    def _build(self, candidate: Candidate) -> list[Any]:
        roles, options = candidate.roles, candidate.options
        wires, rest = roles.probe_wires(), (self._secret, self._progress)
        if options.features:
            try:
                snapshot.require_fixed(roles.probe)
            except CannotFilter as refusal:
                log.warning("Filtering on the key alone. %s", refusal)
                self.reason += f" The features were left out: {refusal}"
                options = replace(options, features=())
        if options.features:
            structure = builder.build_with_features(
                candidate.side, roles.probe, wires, options, *rest
            )
            for field in structure.routing.features:
                wires.append(
                    columns.feature_wire(columns.find(roles.probe, field.name, "The probe"), field)
                )
        else:
            rows = (
                None
                if roles.probe.isStreaming
                else columns.wire_frame(roles.probe, wires, len(wires))
            )
            structure = builder.build_keys(candidate.side, rows, options, *rest)
        self._deployment = Deployment(structure, self._secret, self._count)
        return wires

    @property
    def report(self) -> Report | None:
        """The filter's report, once `run` has built it."""
        if self._deployment is None:
            return None
        return Report.of(self._deployment.structure, self._progress.timings)

    @property
    def metrics(self) -> Metrics | None:
        """Rows tested and kept by the actions run so far. None on Spark Connect."""
        if not (self._deployment and self._candidate):
            return None
        return Metrics.of(self._deployment.counts(), row_width(self._candidate.roles.probe))

    def to_dict(self) -> dict[str, Any]:
        report, metrics = self.report, self.metrics
        shown = {
            name: getattr(self, name)
            for name in ("decision", "side", "engine", "reason", "estimates")
        }
        return shown | {
            "filter": report and report.to_dict(),
            "metrics": metrics and asdict(metrics),
        }

    def _card(self) -> Card:
        decision = f"filter the {self.side} side" if self.side else "plain join"
        facts = [("decision", decision), ("reason", self.reason)]
        if self.engine:
            facts.append(("engine", self.engine))
        if report := self.report:
            facts += report.facts()
        else:
            for name, value in self.estimates.items():
                show = (
                    size_text if "bytes" in name else percent if "share" in name else "{:,}".format
                )
                if value is not None:
                    facts.append((name.replace("_", " "), f"about {show(value)}"))
        if self._spans:
            facts.append(
                ("key ranges", f"{sum(map(len, self._spans.values()))} offered to the scan")
            )
        metrics = self.metrics
        return Card("lbf-spark join plan", facts + (metrics.facts() if metrics else []))

    def __repr__(self) -> str:
        return self._card().text()

    def _repr_html_(self) -> str:
        return self._card().html()


def prefilter(
    probe: DataFrame, build: DataFrame, on: Any, engine: str | None, arguments: Mapping[str, Any]
) -> DataFrame:
    spec = JoinSpec(probe, build, on, "inner")
    stability = assess(build)
    if stability.level == Level.UNSTABLE:
        raise CannotFilter(
            f"The build side depends on {stability.cause}, so your join could see keys that the "
            "filter didn't: use lbf.join, or pass build.localCheckpoint() here and to the join."
        )
    plan = JoinPlan(
        spec,
        {"prune": "left", "force": True, "engine": engine},
        arguments,
        count=False,
        strict=True,
    )
    return plan._probe_only()
