"""Carry out a decision: check or build the filter, and put it on the probe side."""

from __future__ import annotations

from dataclasses import replace

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from lbf_spark.display.progress import Progress
from lbf_spark.errors import CannotFilter, LbfError, log
from lbf_spark.spark.building import builder
from lbf_spark.spark.building.builder import BuildSide
from lbf_spark.spark.frames import columns, snapshot
from lbf_spark.spark.join.decision import Candidate
from lbf_spark.spark.join.request import Request
from lbf_spark.spark.parquet import listing, reading
from lbf_spark.spark.probe.deployment import CheckedProbe, Deployment
from lbf_spark.spark.probe.engines import Engine

# A filter, the probe's columns as it reads them, and the probe with a query's checks of it
_Ready = tuple[Deployment, list[Column], CheckedProbe]


class Pruning:
    """`probe` is the pruned side. `notes` say where the request couldn't be followed."""

    def __init__(self, request: Request, candidate: Candidate, progress: Progress, count: bool):
        self._request, self._candidate, self._progress = request, candidate, progress
        self.notes: list[str] = []
        stored_features = request.stored and request.stored.structure.routing.features
        if (stored_features or candidate.options.features) and not candidate.is_fixed:
            # Read once, so that the keys that are filed are the keys that are fingerprinted.
            candidate.side = BuildSide(candidate.side.frame.localCheckpoint(), candidate.side.plain)
        self.deployment, wires, self._checked_probe = self._reused() or self._built(count)
        with progress.step("ship"):
            self.engine = self.deployment.engine(
                request.spec.plain.sparkSession, request.wanted_engine
            )
        read = self._read_by_workers()
        self.reads_files = read is not None
        self.probe = self._filtered(wires) if read is None else read

    def _read_by_workers(self) -> DataFrame | None:
        request, roles = self._request, self._candidate.roles
        if not (request.reads_files(roles.side) and self._candidate.is_fixed) or any(
            roles.null_safe
        ):
            return None
        try:
            table = listing.listed_by_spark(roles.probe, str(request.left_path))
            read = reading.read(self.deployment, table, [key.name for key in roles.probe_keys])
        except LbfError:
            return None
        self.notes.append("Python workers read the probe's files.")
        return read

    def _filtered(self, wires: list[Column]) -> DataFrame:
        roles = self._candidate.roles
        checks = [] if self._candidate.is_fixed else [self._if_covered()]
        return self._checked_probe.keeping(roles.or_null(self.engine.test(wires)), *checks)

    def _if_covered(self) -> DataFrame:
        """One row if the filter holds the build side as the query itself reads it."""
        keys = self._candidate.roles.build_rows()
        if self.deployment.structure.routing.features:
            return snapshot.if_same(keys, snapshot.fingerprint(self._candidate.side.frame))
        return self._missing(self.engine, keys).where("missing = 0")

    @staticmethod
    def _missing(engine: Engine, rows: DataFrame) -> DataFrame:
        held = engine.test([F.col(name) for name in rows.columns], counted=False)
        return rows.select(held.alias("held")).agg(F.count_if(~F.col("held")).alias("missing"))

    def _note(self, change: str, refusal: CannotFilter) -> None:
        self.notes.append(f"{change} {refusal}")
        log.warning("%s", self.notes[-1])

    def _reused(self) -> _Ready | None:
        stored, roles = self._request.stored, self._candidate.roles
        if stored is None:
            return None
        try:
            with self._progress.step("check"):
                wires = stored.wires(roles.probe, roles.probe_keys)
                checked = stored.require_probe(roles.probe, roles.probe_keys, wires)
                self._require_covered(stored, wires)
        except CannotFilter as refusal:
            self._note("The given filter was rebuilt.", refusal)
            return None
        return stored, wires, checked

    def _require_covered(self, stored: Deployment, wires: list[Column]) -> None:
        roles, side, routing = self._candidate.roles, self._candidate.side, stored.structure.routing
        held, compared = ([f.type for f in fields] for fields in (routing.keys, roles.fields))
        if held != compared:
            raise CannotFilter(f"It holds {held} and this join compares {compared}.")
        if routing.features:
            snapshot.require_repeatable(roles.probe)  # Only today's rows of it are checked.
            rows = columns.wire_frame(roles.probe, wires, len(routing.keys))
            side = BuildSide(builder.matching(rows, side.frame), routing)
        if side.size.fits_driver:
            is_covered = bool(stored.structure.test(side.sample().rows).all())
        else:
            engine = stored.engine(side.frame.sparkSession, self._request.wanted_engine)
            is_covered = self._missing(engine, side.frame).collect()[0][0] == 0
        if not is_covered:
            raise CannotFilter("It is stale: the build side has keys that it lacks.")

    def _built(self, count: bool) -> _Ready:
        side, roles, options = self._candidate.side, self._candidate.roles, self._candidate.options
        probe, wires, secret = roles.probe, roles.probe_wires(), self._request.secret
        if options.features:
            try:
                snapshot.require_repeatable(probe)
            except CannotFilter as refusal:
                self._note("The features were left out.", refusal)
                options = replace(options, features=())
        if options.features:
            built = builder.build_with_features(side, probe, wires, options, secret, self._progress)
            wires += columns.feature_wires(probe, built.routing.features)
        else:
            rows = None if probe.isStreaming else columns.wire_frame(probe, wires, len(wires))
            built = builder.build_keys(side, rows, options, secret, self._progress)
        deployment = Deployment(built, secret, count)
        return deployment, wires, deployment.watched(probe, wires)
