"""Put a filter into a DataFrame's plan."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from lbf_spark.built.probe import engines
from lbf_spark.built.probe.engines import Engine, JvmEngine, PandasEngine
from lbf_spark.errors import CannotFilter, LbfError
from lbf_spark.filter.arrays import Ints
from lbf_spark.filter.keys.encoding import Field
from lbf_spark.filter.structure import Structure
from lbf_spark.plugin import probe_files
from lbf_spark.secret import Secret
from lbf_spark.spark import session
from lbf_spark.spark.frames import columns, snapshot
from lbf_spark.spark.frames.columns import Typed
from lbf_spark.spark.frames.stability import Level, assess


def keep_where(frame: DataFrame, condition: Column, checks: Sequence[DataFrame] = ()) -> DataFrame:
    """Like `where`, for a condition that is never NULL, but opaque to the optimiser.

    Spark copies a deterministic filter across a join, to run on the build side too, and pushes
    nothing below a nondeterministic one. An anti join against one constant row has neither fault,
    shuffles nothing, and compiles to the same loop as a filter.

    Each of `checks` has one row or none. If one has none when the query runs, nothing is dropped.
    """
    runtime = session.of(frame.sparkSession)
    one_row = frame.sparkSession.sql("SELECT * FROM VALUES (true) AS lbf(lbf_one_row)")
    for check in checks:
        one_row = one_row.crossJoin(runtime.fresh_copy(check).select())
    kept = frame.join(F.broadcast(one_row), ~condition, "left_anti")
    hint = runtime.join_hint(frame)  # This join takes the hint that was meant for the next.
    return kept.hint(hint) if hint else kept


def _parsed(key: Typed, field: Field) -> Typed:
    """As the build parsed text that is joined to integers."""
    is_parsed = key.type == "string" and field.type == "bigint"
    return Typed(key.name, key.column.cast("bigint"), "bigint") if is_parsed else key


@dataclass(frozen=True)
class CheckedProbe:
    """A probe side, with what tells a query that a filter's features no longer fit its rows."""

    frame: DataFrame
    checks: Sequence[DataFrame] = ()  # As for `keep_where`
    has_changed: Column | None = None

    def keeping(self, passes: Column, *checks: DataFrame) -> DataFrame:
        condition = passes if self.has_changed is None else passes | self.has_changed
        return keep_where(self.frame, condition, [*self.checks, *checks])


class Deployment:
    """A filter, and the copies of it that sessions hold."""

    def __init__(self, structure: Structure, secret: Secret) -> None:
        self.structure = structure
        self.secret = secret
        self.row_bytes = 0  # Of the frame last filtered
        self._engines: dict[tuple[SparkSession, type[Engine]], Engine] = {}
        self._lock = threading.Lock()

    def engine(self, spark: SparkSession, wanted: str) -> Any:
        kind = engines.choose(spark, wanted, bool(self.structure.routing.model.drift))
        with self._lock:
            if (spark, kind) not in self._engines:
                self._engines[spark, kind] = kind(spark, self.structure, self.secret)
            return self._engines[spark, kind]

    def wires(self, probe: DataFrame, keys: Sequence[Typed]) -> list[Column]:
        """The probe's keys and features as this filter reads them, or why that is not safe."""
        routing = self.structure.routing
        self._require_count(keys)
        wires = list(map(columns.key_wire, keys, routing.keys))
        return wires + columns.feature_wires(probe, routing.features)

    def require_probe(
        self, probe: DataFrame, keys: Sequence[Typed], wires: Sequence[Column]
    ) -> CheckedProbe:
        """Refuse rows whose features the build didn't see."""
        routing = self.structure.routing
        checked = self.watched(probe, wires)  # First, so that no change goes unseen by both
        if not routing.features:
            return checked
        features = [columns.find(probe, field.name, "The probe") for field in routing.features]
        files = probe_files.identify(probe, [*keys, *features], is_built_from=False)
        if files and files == routing.files:
            return CheckedProbe(probe_files.never_cached(probe), has_changed=checked.has_changed)
        snapshot.require_same(probe, columns.wire_frame(probe, wires, len(keys)), routing.snapshot)
        return checked

    def watched(self, probe: DataFrame, wires: Sequence[Column]) -> CheckedProbe:
        """The probe's files could be rewritten before a query runs, or between two actions."""
        routing = self.structure.routing
        if not routing.features or assess(probe).level == Level.FIXED:
            return CheckedProbe(probe)
        rows = columns.wire_frame(probe, wires, len(routing.keys))
        check = snapshot.if_same(rows, routing.snapshot)
        if not session.of(probe.sparkSession).has_jvm:  # There each action makes a new plan.
            return CheckedProbe(probe, [check])
        return CheckedProbe(probe, [check], probe_files.have_changed(probe, wires[0]))

    def apply(self, frame: DataFrame, on: Any, engine: str | None) -> DataFrame:
        spark = frame.sparkSession
        keys = [columns.tried(spark, key) for key in self._keys(frame, on)]
        wires = self.wires(frame, keys)
        checked = self.require_probe(frame, keys, wires)
        self.row_bytes = columns.row_width(frame)
        wanted = self._wanted_engine(frame, engine)
        return checked.keeping(columns.or_failed(keys, self.engine(spark, wanted).keeps(wires)))

    def lacking(self, frame: DataFrame, on: Any) -> DataFrame:
        """The wire columns of the frame's distinct keys, less those that are sure to pass."""
        routing, keys = self.structure.routing, self._keys(frame, on)
        self._require_count(keys)
        wires = list(map(columns.key_wire, map(_parsed, keys, routing.keys), routing.keys))
        rows = columns.wire_frame(frame, wires, len(wires))
        if not (routing.model.drift or routing.features):
            engine = self.engine(frame.sparkSession, self._wanted_engine(frame, None))
            rows = keep_where(rows, ~engine.test([F.col(c) for c in rows.columns], counted=False))
        return rows.distinct()

    def new_keys(self, frame: DataFrame, on: Any) -> pa.Table:
        """The frame's keys that the filter lacks. They are few, or there is no room for them."""
        reserve = self.structure.required_reserve()
        most = 2 * reserve.room + 1000
        keys = columns.collect(self.lacking(frame, on).limit(most), self.structure.routing.keys)
        if len(keys) == most:
            raise reserve.full()
        return keys

    def _require_count(self, keys: Sequence[Typed]) -> None:
        names = [field.name for field in self.structure.routing.keys]
        if len(keys) != len(names):
            raise CannotFilter(f"The filter's key is {names}: pass {len(names)}, not {len(keys)}.")

    def _keys(self, frame: DataFrame, on: Any) -> list[Typed]:
        names = [field.name for field in self.structure.routing.keys] if on is None else on
        return [
            columns.find(frame, name, "The DataFrame") for name in columns.names_of(names, "on")
        ]

    @staticmethod
    def _wanted_engine(frame: DataFrame, given: str | None) -> str:
        return given or str(session.settings(frame.sparkSession).get("engine", "auto"))

    def column_function(self, spark: SparkSession) -> Callable[..., Column]:
        keys = self._keys_only()
        engine: PandasEngine = self.engine(spark, "pandas")

        def test(*given: Column | str) -> Column:
            if len(given) != len(keys):
                raise LbfError(f"The filter has {len(keys)} key column(s): pass that many.")
            named = (F.col(each) if isinstance(each, str) else each for each in given)
            return engine.test(list(map(columns.checked_wire, named, keys)))

        return test

    def register(self, spark: SparkSession, name: str) -> None:
        types = [key.type for key in self._keys_only()]
        if any(each.startswith("char") for each in types):
            raise CannotFilter("A filter on CHAR keys must see the column's width: use `apply`.")
        java_can = types == ["bigint"] and session.of(spark).has_jvm
        wanted = session.settings(spark).get("engine", "auto") if java_can else "pandas"
        engine: JvmEngine | PandasEngine = self.engine(spark, wanted)
        engine.register(name)

    def _keys_only(self) -> Any:
        if self.structure.routing.features:
            raise CannotFilter(
                "A filter with features must check its probe's snapshot: use `apply`."
            )
        return self.structure.routing.keys

    def counts(self) -> Ints | None:
        known = [
            counts for engine in self._engines.values() if (counts := engine.counts()) is not None
        ]
        return np.sum(known, axis=0) if known else None

    def release(self) -> None:
        with self._lock:
            while self._engines:
                (spark, _), engine = self._engines.popitem()
                if not session.of(spark).has_jvm or spark._sc._jsc is not None:  # Not yet stopped.
                    engine.release()
