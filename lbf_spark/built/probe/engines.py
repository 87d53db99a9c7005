"""The two probes. Each ships a filter to one session and tests wire columns against it."""

from __future__ import annotations

import hashlib
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import BooleanType

from lbf_spark.built.probe.worker import AddTallies, Shipment
from lbf_spark.errors import LbfError, log
from lbf_spark.filter.arrays import Ints
from lbf_spark.filter.structure import Structure
from lbf_spark.options import ENGINE
from lbf_spark.secret import Secret
from lbf_spark.spark import session
from lbf_spark.spark.frames.columns import all_of, placeholder
from lbf_spark.spark.runtimes import classic
from lbf_spark.spark.shipping import artifacts, java, sealed_keys


class Engine(ABC):
    name: str

    @abstractmethod
    def __init__(self, spark: SparkSession, structure: Structure, secret: Secret): ...

    @abstractmethod
    def test(self, wires: Sequence[Column], counted: bool = True) -> Column:
        """True for every member, and False for a key with a NULL in it."""

    def keeps(self, wires: Sequence[Column]) -> Column:
        """The same, for a caller that only keeps rows by it, and to whom True is always safe."""
        return self.test(wires)

    @abstractmethod
    def counts(self) -> Ints | None:
        """The structure's tally so far, where rows are counted."""

    @abstractmethod
    def release(self) -> None: ...


def choose(spark: SparkSession, wanted: str, needs_python: bool = False) -> type[Engine]:
    ENGINE.checked(wanted)
    if wanted == "pandas":
        return PandasEngine
    if needs_python:
        obstacle = "this filter's classifier can't be compiled and runs only in Python"
    else:
        obstacle = java.load(spark)
    if not obstacle:
        return JvmEngine
    if wanted == "jvm":
        raise LbfError(f'The JVM engine is not available: {obstacle}; or use engine="pandas".')
    log.info("Using the pandas engine: %s.", obstacle)
    return PandasEngine


class JvmEngine(Engine):
    name = "jvm"

    def __init__(self, spark: SparkSession, structure: Structure, secret: Secret):
        self._spark = spark
        self._broadcast: Any = None
        self._counters: list[Any] = []
        ticket = sealed_keys.issue(spark, secret, structure.keyring, for_jvm=True).text
        if not session.of(spark).has_jvm:
            named = hashlib.sha256(structure.data[-32:] + ticket.encode()).digest()
            self._id = int.from_bytes(named[:8], "big") >> 1
            resources = {f"{self._id}.lbf": structure.data, f"{self._id}.ticket": ticket.encode()}
            artifacts.add(spark, f"lbf-{self._id}.jar", resources)
            return
        context: Any = spark.sparkContext._jsc
        probe = java.find_class(spark, "BroadcastProbe")
        lang = classic.jvm_of(spark).java.lang
        ship = next(m for m in probe.getDeclaredMethods() if m.getName() == "broadcast")
        with tempfile.NamedTemporaryFile(dir=artifacts.scratch()) as file:
            file.write(structure.data)
            file.flush()
            self._broadcast = ship.invoke(
                None, classic.java_array(spark, lang.Object, [context, file.name])
            )
        self._counters = [context.sc().longAccumulator() for _ in structure.new_tally()]
        self._ticket = ticket

    def test(self, wires: Sequence[Column], counted: bool = True) -> Column:
        named = [wire.alias(f"c{i}") for i, wire in enumerate(wires)]
        key: Any = wires[0] if len(wires) == 1 else F.struct(*named)
        if self._broadcast is None:
            return F.call_udf(java.UDF_NAME, F.lit(self._id).cast("long"), key)
        arguments = classic.scala_sequence(self._spark, [key._jc])
        return Column(self._udf(False, counted).apply(arguments))

    def _udf(self, for_sql: bool, counted: bool = True) -> Any:
        kind = classic.jvm_of(self._spark).org.apache.spark.util.LongAccumulator
        counters = classic.java_array(self._spark, kind, self._counters if counted else [])
        probe = java.new(self._spark, "BroadcastProbe", self._broadcast, self._ticket, counters)
        boolean = classic.jvm_of(self._spark).org.apache.spark.sql.types.DataTypes.BooleanType
        return probe.toUdf(boolean, for_sql).withName(java.UDF_NAME).asNonNullable()

    def register(self, name: str) -> None:
        """For a filter of one integer column, on classic Spark."""
        self._spark._jsparkSession.udf().register(name, self._udf(for_sql=True))

    def counts(self) -> Ints | None:
        return np.array([counter.sum() for counter in self._counters]) if self._counters else None

    def release(self) -> None:
        if self._broadcast is not None:
            self._broadcast.destroy()


def _has_arrow_udf(spark: SparkSession) -> bool:
    return hasattr(F, "arrow_udf") and session.of(spark).version >= (4, 1)


class PandasEngine(Engine):
    name = "pandas"

    def __init__(self, spark: SparkSession, structure: Structure, secret: Secret):
        self._spark = spark
        self._routing = structure.routing
        self.has_arrow_udf = _has_arrow_udf(spark)
        ticket = sealed_keys.issue(spark, secret, structure.keyring, for_jvm=False)
        if not session.of(spark).has_jvm:
            name = f"lbf-{structure.data[-32:].hex()[:32]}.lbf"  # The MAC names the content.
            artifacts.add(spark, name, structure.data)
            self.shipment = Shipment(name, ticket, None)
            return
        context = spark.sparkContext
        counters = context.accumulator(structure.new_tally(), AddTallies())
        self.shipment = Shipment(
            artifacts.python_broadcast(spark, structure.data), ticket, counters
        )

    def test(self, wires: Sequence[Column], counted: bool = True) -> Column:
        shipment = self.shipment if counted else replace(self.shipment, counters=None)
        return self._called(shipment, wires, "lbf_contains")

    def keeps(self, wires: Sequence[Column]) -> Column:
        """The plugin knows this UDF by its name: see KeysAloneToPython.scala."""
        return self._called(self.shipment, wires, "lbf_probe")

    def _called(self, shipment: Shipment, wires: Sequence[Column], name: str) -> Column:
        if self.has_arrow_udf:
            return self._udf(shipment.test_arrow, name)(*wires)
        # pandas would turn integers beside a NULL into floats.
        keys = self._routing.keys
        whole = all_of(wire.isNotNull() for wire in wires[: len(keys)])
        filled = [F.coalesce(w, placeholder(key)) for w, key in zip(wires, keys, strict=False)]
        return self._udf(shipment.test_wire, name)(*filled, *wires[len(keys) :], whole)

    def _udf(self, test: Callable[[Any], Any], name: str) -> Callable[..., Column]:
        container = pa.Array if self.has_arrow_udf else pd.Series
        wrap = pa.array if self.has_arrow_udf else pd.Series

        def verdicts(batches: Iterator[Any]) -> Iterator[Any]:
            for batch in batches:
                yield wrap(test(batch if isinstance(batch, tuple) else (batch,)))

        verdicts.__name__ = name
        # Spark reads the kind of UDF from these hints.
        batches = Iterator[tuple[container, ...]]  # type: ignore[valid-type]
        verdicts.__annotations__ = {"batches": batches, "return": Iterator[container]}  # type: ignore[valid-type]
        make: Any = getattr(F, "arrow_udf" if self.has_arrow_udf else "pandas_udf")
        udf: Callable[..., Column] = make(verdicts, BooleanType())
        return udf

    def register(self, name: str) -> None:
        if not self.has_arrow_udf and any("timestamp" in key.type for key in self._routing.keys):
            raise LbfError(
                "Before Spark 4.1, timestamps reach a SQL function in local time, which would "
                "lose rows: use `apply`."
            )
        self._spark.udf.register(name, self._udf(self.shipment.test_raw, name))

    def counts(self) -> Ints | None:
        counters = self.shipment.counters
        return counters.value.copy() if counters else None

    def release(self) -> None:
        if not isinstance(self.shipment.source, str):
            self.shipment.source.destroy()
