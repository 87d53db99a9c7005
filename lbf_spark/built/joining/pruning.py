"""Check a given filter or build one, and put it on a join's probe side."""

from __future__ import annotations

from dataclasses import replace

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from lbf_spark.built.building import builder
from lbf_spark.built.building.builder import BuildSide
from lbf_spark.built.joining.sides import Roles
from lbf_spark.built.probe.deployment import CheckedProbe, Deployment
from lbf_spark.errors import CannotFilter, log
from lbf_spark.filter.learning.routing import Routing
from lbf_spark.filter.options import Options
from lbf_spark.secret import Secret
from lbf_spark.spark import session
from lbf_spark.spark.frames import columns, snapshot

# A filter, the probe's columns as it reads them, and the probe with a query's checks of it
_Ready = tuple[Deployment, list[Column], CheckedProbe]


class Pruning:
    """`notes` say where the request couldn't be followed."""

    def __init__(
        self, roles: Roles, options: Options, secret: Secret, engine: str, given: Deployment | None
    ) -> None:
        spark = roles.probe.sparkSession
        self.roles, self._wanted_engine = roles, engine
        self._progress = session.of(spark).progress()
        self.notes: list[str] = []
        wires, plain = roles.build_rows(), Routing(roles.fields)
        if options.features or (given and given.structure.routing.features):
            # The keys that are filed must be the keys that are fingerprinted.
            self._side = BuildSide(wires.localCheckpoint(), plain)
        else:
            self._side = BuildSide.read_once(roles.build, wires, plain, self._progress)
        self.deployment, self._wires, self._checked = self._reused(given) or self._built(
            options, secret
        )
        self.engine = self.deployment.engine(spark, engine)

    def probe(self, checks_build_side: bool) -> DataFrame:
        """With `checks_build_side`, a query drops no row unless the filter has all of its keys."""
        checks = [self._if_covered()] if checks_build_side else []
        return self._checked.keeping(self.roles.or_null(self.engine.keeps(self._wires)), *checks)

    def _if_covered(self) -> DataFrame:
        """One row if the filter holds the build side as the query itself reads it."""
        keys = self.roles.build_rows()
        if self.deployment.structure.routing.features:
            return snapshot.if_same(keys, snapshot.fingerprint(self._side.frame))
        return self._missing(self.deployment, keys).where("missing = 0")

    def _missing(self, deployment: Deployment, rows: DataFrame) -> DataFrame:
        engine = deployment.engine(rows.sparkSession, self._wanted_engine)
        held = engine.test([F.col(name) for name in rows.columns], counted=False)
        return rows.select(held.alias("held")).agg(F.count_if(~F.col("held")).alias("missing"))

    def _note(self, change: str, refusal: CannotFilter) -> None:
        self.notes.append(f"{change} {refusal}")
        log.warning("%s", self.notes[-1])

    def _reused(self, given: Deployment | None) -> _Ready | None:
        if given is None:
            return None
        roles = self.roles
        try:
            with self._progress.step("check"):
                wires = given.wires(roles.probe, roles.probe_keys)
                checked = given.require_probe(roles.probe, roles.probe_keys, wires)
                self._require_covered(given, wires)
        except CannotFilter as refusal:
            self._note("The given filter was rebuilt.", refusal)
            return None
        return given, wires, checked

    def _require_covered(self, given: Deployment, wires: list[Column]) -> None:
        roles, side, routing = self.roles, self._side, given.structure.routing
        held, compared = ([f.type for f in fields] for fields in (routing.keys, roles.fields))
        if held != compared:
            raise CannotFilter(f"It holds {held} and this join compares {compared}.")
        if routing.features:
            snapshot.require_repeatable(roles.probe)  # Only today's rows of it are checked.
            rows = columns.wire_frame(roles.probe, wires, len(routing.keys))
            side = BuildSide(builder.matching(rows, side.frame), routing)
        if side.size.fits_driver:
            is_covered = bool(given.structure.test(side.sample().rows).all())
        else:
            is_covered = self._missing(given, side.frame).collect()[0][0] == 0
        if not is_covered:
            raise CannotFilter("It is stale: the build side has keys that it lacks.")

    def _built(self, options: Options, secret: Secret) -> _Ready:
        probe, wires = self.roles.probe, self.roles.probe_wires()
        asks_for_a_model = options.features or options.max_bytes or options.regions != "auto"
        if options.model == "auto" and not asks_for_a_model:  # One join doesn't repay training.
            options = replace(options, regions=1)
        if options.features:
            try:
                snapshot.require_repeatable(probe)
            except CannotFilter as refusal:
                self._note("The features were left out.", refusal)
                options = replace(options, features=())
        if options.features:
            built = builder.build_with_features(
                self._side, probe, wires, options, secret, self._progress
            )
            wires += columns.feature_wires(probe, built.routing.features)
        else:
            rows = None if probe.isStreaming else columns.wire_frame(probe, wires, len(wires))
            built = builder.build_keys(self._side, rows, options, secret, self._progress)
        deployment = Deployment(built, secret)
        return deployment, wires, deployment.watched(probe, wires)
