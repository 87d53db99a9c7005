"""Spark Connect, where this process has only the plan as it was written."""

from __future__ import annotations

import random
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from importlib import import_module
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyspark.sql import Column, DataFrame

from lbf_spark.spark.runtimes.runtime import Runtime

_JOIN_HINT = re.compile(r"(?i)broadcast(join)?|mapjoin|merge(join)?|shuffle_\w+")
_STREAMS_ROWS = re.compile(
    r"filter|sample|project|drop|to_df|hint|with_columns(_renamed)?|subquery_alias|read|range|"
    r"\w*(local|remote)_relation"
)


class Connect(Runtime):
    has_jvm = False

    def properties(self, prefix: str) -> list[str]:
        request = import_module("pyspark.sql.connect.proto").ConfigRequest
        pairs = self.spark.client.config(
            request.Operation(get_all=request.GetAll(prefix=prefix))
        ).pairs
        return [prefix + name.removeprefix(prefix) for name, _ in pairs]

    def cores(self) -> int:
        """A range is split by the default parallelism, and this row comes last."""
        return int(self.spark.range(1).selectExpr("spark_partition_id() + 1").collect()[0][0])

    def to_arrow(self, frame: DataFrame) -> pa.Table | None:
        table = frame._to_table()[0]  # type: ignore[operator]
        return table if len(table) else None

    def plan_text(self, frame: DataFrame) -> str:
        return str(frame._explain_string(mode="simple"))  # type: ignore[operator]

    def is_scan(self, frame: DataFrame) -> bool:
        return all(_STREAMS_ROWS.fullmatch(step.WhichOneof("rel_type")) for step in steps(frame))

    def fresh_copy(self, frame: DataFrame) -> DataFrame:
        from pyspark.sql.connect.plan import LogicalPlan

        relation, shift = proto(frame), random.getrandbits(30) + 1 << 31
        # The server has one plan for a checkpoint, and so one id.
        kept = {
            step.common.plan_id for step in steps(frame) if step.HasField("cached_remote_relation")
        }
        for message in messages(relation):
            has_id = "plan_id" in message.DESCRIPTOR.fields_by_name and message.HasField("plan_id")
            if has_id and message.plan_id not in kept:
                message.plan_id += shift

        class Given(LogicalPlan):
            def plan(self, _: Any) -> Any:
                return relation

        kind = import_module("pyspark.sql.connect.dataframe").DataFrame
        copy: DataFrame = (kind if self.version >= (4, 0) else kind.withPlan)(
            Given(None), self.spark
        )
        return copy

    def join_hint(self, frame: DataFrame) -> str:
        step = proto(frame)
        while (
            "input"
            in (step := getattr(step, step.WhichOneof("rel_type"))).DESCRIPTOR.fields_by_name
        ):
            if step.DESCRIPTOR.name == "Hint" and _JOIN_HINT.fullmatch(step.name):
                return str(step.name)
            if not step.HasField("input"):
                break
            step = step.input
        return ""

    def or_null(self, column: Column) -> None:
        return None

    def add_file(self, path: Path) -> None:
        self.spark.addArtifacts(str(path), file=path.suffix != ".jar")
        path.unlink()  # The server keeps its own copy.

    def with_job_property(self, name: str, value: str) -> AbstractContextManager[None]:
        return nullcontext()


def steps(frame: DataFrame) -> list[Any]:
    """The frame's relations, from the top down."""
    return [each for each in messages(proto(frame)) if each.DESCRIPTOR.name == "Relation"]


def proto(frame: DataFrame) -> Any:
    """A Connect frame's relation."""
    plan: Any = frame._plan
    return plan.to_proto(frame.sparkSession.client).root


def messages(message: Any) -> Iterator[Any]:
    """A protobuf message and all those inside it."""
    yield message
    for field, value in message.ListFields():
        if field.message_type and not field.message_type.GetOptions().map_entry:
            for inner in [value] if hasattr(value, "ListFields") else value:
                yield from messages(inner)
