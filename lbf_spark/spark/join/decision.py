"""Decide whether to filter a join, and on which side. Statistics come first, then samples."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from lbf_spark.display.card import percent
from lbf_spark.display.progress import Progress
from lbf_spark.errors import CannotFilter, LbfError
from lbf_spark.filter.learning.routing import Routing
from lbf_spark.filter.options import Options
from lbf_spark.spark import session
from lbf_spark.spark.building.builder import BuildSide
from lbf_spark.spark.building.sampling import Size
from lbf_spark.spark.frames import columns
from lbf_spark.spark.frames.stability import Level, assess
from lbf_spark.spark.frames.statistics import SideStats, shuffled_sides
from lbf_spark.spark.join import costs, key_ranges
from lbf_spark.spark.join.probe_sample import Heads, partition_heads
from lbf_spark.spark.join.request import Request
from lbf_spark.spark.join.sides import SIDES, Roles

_UNSAMPLED_MATCH = 0.3  # Assumed for a probe that can't be sampled and dwarfs the build side.
_DWARFS = 4


class NotWorthIt(LbfError):
    """Filtering would be safe, and slower."""


@dataclass
class Candidate:
    """A way to filter the join, and the work already done on it."""

    roles: Roles
    side: BuildSide
    is_fixed: bool  # Otherwise the query itself must check that the filter still fits.
    options: Options
    reason: str = "Filtering is safe, and force=True."
    heads: Heads | None = None
    estimates: dict[str, Any] = field(default_factory=dict)


class Planner:
    def __init__(self, request: Request, progress: Progress) -> None:
        self.request = request
        self.progress = progress
        self.spark = request.spec.plain.sparkSession
        self.last: Candidate | None = None
        self._stats: dict[str, SideStats] = {}

    @cached_property
    def cores(self) -> int:
        return session.cores(self.spark)

    def stats(self, side: str) -> SideStats:
        if side not in self._stats:
            self._stats[side] = SideStats.of(self.request.spec.frames[side])
        return self._stats[side]

    def choose(self) -> Candidate:
        """Raises CannotFilter or NotWorthIt, with the reason."""
        first, *others = self._sides_by_promise()
        try:
            return self._consider(first)
        except NotWorthIt:
            # Statistics ignore filters: one day of a huge table may be the smaller side.
            if not (others and self.last and self.stats(first).is_filtered):
                raise
            return self._consider(others[0])

    def _sides_by_promise(self) -> list[str]:
        request, spec = self.request, self.request.spec
        if request.prune != "auto":
            return [request.prune]
        if not spec.prunable:
            raise CannotFilter(f"A {spec.how} join keeps the unmatched rows of both sides.")
        if len(spec.prunable) == 1:
            return list(spec.prunable)

        def promise(side: str) -> tuple[bool, bool, float]:
            volume = self.stats(side).volume
            # An unknown size ranks above a small table and below a large one.
            size = 1e8 if volume is None else volume
            return spec.frames[side].isStreaming, self._was_built_for(side), size

        return sorted(SIDES, key=promise, reverse=True)

    def _was_built_for(self, side: str) -> bool:
        stored = self.request.stored
        with suppress(CannotFilter):
            if stored:
                held, fields = stored.structure.routing.keys, self.request.spec.roles(side).fields
                return [key.name.lower() for key in held] == [key.name.lower() for key in fields]
        return False

    def _consider(self, side: str) -> Candidate:
        request = self.request
        roles = request.spec.roles(side)
        if (
            session.is_connect(self.spark)
            and session.version(self.spark) < (4, 0)
            and not request.is_prefilter
        ):
            raise CannotFilter("Before Spark 4, Connect may resolve a filtered join otherwise.")
        if not request.force:
            self._check_plan(roles)
        elif (
            request.engine == "pandas" and not roles.probe.isStreaming and self._reads_ahead(roles)
        ):
            raise CannotFilter(
                "The probe is not shuffled, and a pandas UDF would upset input_file_name()."
            )
        stability = assess(roles.build)
        if stability.level > request.riskiest_source:
            raise CannotFilter(
                f"The build side depends on {stability.cause}, so the join could see keys that a "
                "filter didn't: read it from files, or use its localCheckpoint() throughout."
            )
        side_rows = BuildSide(roles.build_rows(), Routing(roles.fields))
        is_fixed = stability.level <= (Level.FILES if request.runs_at_once else Level.FIXED)
        candidate = Candidate(roles, side_rows, is_fixed, request.options)
        self.last = candidate
        if not request.force:
            self._weigh(candidate)
        elif request.options.model == "auto" and not _asks_for_a_model(request.options):
            candidate.options = replace(request.options, regions=1)
        return candidate

    def _reads_ahead(self, roles: Roles) -> bool:
        if self.request.is_prefilter or assess(roles.probe).level == Level.FIXED:
            return False
        return shuffled_sides(self.request.spec.plain) is None

    def _check_plan(self, roles: Roles) -> None:
        probe, build = self.stats(roles.side), self.stats(_other(roles.side))
        if roles.probe.isStreaming:
            threshold = self.spark.conf.get("spark.sql.autoBroadcastJoinThreshold") or ""
            if build.bytes is not None and build.bytes < 10 << 20 and not threshold.startswith("-"):
                raise NotWorthIt("Spark is likely to broadcast the static side.")
            return
        shuffled = shuffled_sides(self.request.spec.plain)
        if shuffled is None:
            raise NotWorthIt("Spark will broadcast this join, so nothing is shuffled.")
        if not shuffled[SIDES.index(roles.side)]:
            raise NotWorthIt(
                f"The {roles.side} side is not shuffled: it is bucketed or partitioned by the key."
            )
        if probe.rows is not None and costs.too_small(probe.rows, probe.width, self.cores):
            raise NotWorthIt(f"The {roles.side} side is too small to repay a filter.")
        if costs.too_narrow(self.request.costed_engine(roles.side), probe.width):
            raise NotWorthIt(
                "Only the pandas engine is at hand, and these rows are too narrow to repay it."
            )
        sizes_known = probe.volume is not None and build.volume is not None
        dwarfs = sizes_known and (probe.volume or 0) >= _DWARFS * (build.volume or 0)
        if not probe.is_scan and not dwarfs:
            raise NotWorthIt(
                f"The {roles.side} side can't be sampled without computing it, and is not known "
                "to be much the larger; pass force=True if few of its rows match."
            )

    def _weigh(self, candidate: Candidate) -> None:
        roles, request = candidate.roles, self.request
        probe = self.stats(roles.side)

        def measure_build() -> Size:
            if candidate.side.size.fits_driver:
                candidate.side.sample()
            return candidate.side.size

        def sample_probe() -> Heads | None:
            if not probe.is_scan:
                return None
            rows = columns.wire_frame(roles.probe, roles.probe_wires(), len(roles.fields))
            return partition_heads(rows, roles.fields, probe.rows)

        with self.progress.step("estimate"):
            size, heads = session.side_by_side(self.spark, measure_build, sample_probe)
            keys = candidate.side.sample(heads.traffic if heads else None)
        candidate.heads = heads
        match = heads.match_share(keys, probe.is_filtered) if heads else _UNSAMPLED_MATCH
        rows = probe.rows or max(1e7, _DWARFS * size.rows)
        in_range = (
            key_ranges.share_in_range(roles, keys, heads) if heads and candidate.is_fixed else 1.0
        )
        work = costs.Workload(rows, probe.width, match, in_range, keys.key_count, self.cores)
        candidate.options = _tuned(request.options, work)
        candidate.estimates = {
            "probe_rows": probe.rows and round(probe.rows),
            "build_keys": keys.key_count,
            "match_share": match if heads else None,
            "filter_bytes": work.filter_bytes(candidate.options.target_fpr),
            "shuffle_bytes_saved": probe.rows and round(work.dropped_rows * probe.width),
        }
        if match >= costs.MOST_MATCH:
            raise NotWorthIt(f"Most rows match (about {percent(match)} of the {roles.side} side).")
        check_cost = 0 if candidate.is_fixed else size.rows * costs.probe_cost(request.engine, 16)
        if not work.repays(request.costed_engine(roles.side), request.stored is None, check_cost):
            raise NotWorthIt(f"On the {request.engine} engine a filter costs more than it saves.")
        candidate.reason = f"The {roles.side} side is shuffled and is much the larger."
        if heads:
            candidate.reason = f"About {percent(match)} of the {roles.side} side's rows match."


def _other(side: str) -> str:
    return SIDES[1 - SIDES.index(side)]


def _asks_for_a_model(options: Options) -> bool:
    return bool(options.features or options.max_bytes or options.regions != "auto")


def _tuned(options: Options, work: costs.Workload) -> Options:
    """Fill in what the user left open."""
    if options.fpr is None and options.max_bytes is None:
        options = replace(options, fpr=min(work.best_fpr(), options.cap))
    learns = _asks_for_a_model(options) or work.model_repays(options.target_fpr)
    return replace(options, regions=1) if options.model == "auto" and not learns else options
