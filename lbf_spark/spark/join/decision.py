"""Decide whether to filter a join, and on which side. Statistics come first, then samples."""

from __future__ import annotations

import math
import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from lbf_spark.display.card import percent
from lbf_spark.display.progress import Progress
from lbf_spark.errors import CannotFilter, LbfError
from lbf_spark.filter.learning.routing import Routing
from lbf_spark.filter.options import Options, from_text
from lbf_spark.spark import session
from lbf_spark.spark.building.builder import BuildSide
from lbf_spark.spark.frames import columns
from lbf_spark.spark.frames.stability import Level, assess
from lbf_spark.spark.frames.statistics import COLUMNAR_COMPRESSION, SideStats, shuffled_sides
from lbf_spark.spark.join import costs, probe_sample
from lbf_spark.spark.join.request import Request
from lbf_spark.spark.join.sides import SIDES, Roles

_UNSAMPLED_MATCH = 0.3  # Assumed for a probe that can't be sampled and dwarfs the build side.
_DWARFS = 4
_BROADCAST_HINT = re.compile("(?i)broadcast|mapjoin")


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
    estimates: dict[str, Any] = field(default_factory=dict)


class Planner:
    def __init__(self, request: Request, progress: Progress) -> None:
        self.request = request
        self.progress = progress
        self.spark = request.spec.plain.sparkSession
        self.last: Candidate | None = None
        self._stats: dict[str, SideStats] = {}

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
        if session.is_old_connect(self.spark) and not request.is_prefilter:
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
        options = request.options
        asks_for_a_model = options.features or options.max_bytes or options.regions != "auto"
        if options.model == "auto" and not asks_for_a_model:  # One join doesn't repay training.
            options = replace(options, regions=1)
        self.last = Candidate(roles, side_rows, is_fixed, options)
        if not request.force:
            self._weigh(self.last)
        return self.last

    def _reads_ahead(self, roles: Roles) -> bool:
        if self.request.is_prefilter or assess(roles.probe).level == Level.FIXED:
            return False
        return self._shuffled_sides() is None

    def _shuffled_sides(self) -> tuple[bool, ...] | None:
        """None for a broadcast. Connect and streams show no plan, so there it is guessed."""
        spec = self.request.spec
        if not (session.is_connect(self.spark) or spec.plain.isStreaming):
            return shuffled_sides(spec.plain)
        if any(_BROADCAST_HINT.match(session.join_hint(spec.frames[side])) for side in SIDES):
            return None
        threshold = str(self.spark.conf.get("spark.sql.autoBroadcastJoinThreshold"))
        if threshold.startswith("-"):
            return True, True
        most = from_text("max_bytes", threshold) * COLUMNAR_COMPRESSION
        volumes = (self.stats(side).volume for side in SIDES)
        return None if any(v is not None and v <= most for v in volumes) else (True, True)

    def _check_plan(self, roles: Roles) -> None:
        probe, build = self.stats(roles.side), self.stats(_other(roles.side))
        shuffled = self._shuffled_sides()
        if shuffled is None:
            raise NotWorthIt("Spark will broadcast this join, so nothing is shuffled.")
        if roles.probe.isStreaming:
            return
        if not shuffled[SIDES.index(roles.side)]:
            raise NotWorthIt(
                f"The {roles.side} side is not shuffled: it is bucketed or partitioned by the key."
            )
        if probe.rows is not None and costs.too_small(
            probe.rows, probe.width, session.cores(self.spark)
        ):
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
        with self.progress.step("estimate"):
            wires = columns.wire_frame(roles.probe, roles.probe_wires(), len(roles.fields))
            head = probe_sample.head(wires, roles.fields) if probe.is_scan else None
            keys, build_rows = candidate.side.sample(head), candidate.side.size.rows
        match = probe_sample.match_share(head.rows, keys, probe) if head else _UNSAMPLED_MATCH
        rows = probe.rows or max(1e7, _DWARFS * build_rows)
        key_bits = 1.075 * -math.log2(request.options.target_fpr)  # Of a fuse filter
        candidate.estimates = {
            "probe_rows": probe.rows and round(probe.rows),
            "build_keys": keys.key_count,
            "match_share": match if head else None,
            "filter_bytes": round(keys.key_count * key_bits / 8),
            "shuffle_bytes_saved": probe.rows and round(rows * (1 - match) * probe.width),
        }
        if match >= costs.MOST_MATCH:
            raise NotWorthIt(f"Most rows match (about {percent(match)} of the {roles.side} side).")
        work = keys.key_count * (0.1 if request.stored else 1)
        work += 0 if candidate.is_fixed else build_rows * costs.probe_cost(request.engine, 16)
        if not costs.repays(request.costed_engine(roles.side), rows, probe.width, match, work):
            raise NotWorthIt(f"On the {request.engine} engine a filter costs more than it saves.")
        candidate.reason = f"The {roles.side} side is shuffled and is much the larger."
        if head:
            candidate.reason = f"About {percent(match)} of the {roles.side} side's rows match."


def _other(side: str) -> str:
    return SIDES[1 - SIDES.index(side)]
