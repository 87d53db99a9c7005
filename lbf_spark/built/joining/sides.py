"""A join as the user asked for it, and the ways in which it may safely be pruned."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrame

from lbf_spark.built.joining.equalities import Equality, find_equalities
from lbf_spark.errors import CannotFilter, LbfError, suggest
from lbf_spark.filter.keys.encoding import MAX_COLUMNS, Field
from lbf_spark.spark import session
from lbf_spark.spark.frames import columns
from lbf_spark.spark.frames.columns import Typed
from lbf_spark.spark.runtimes import connect

SIDES = ("left", "right")
# The sides whose unmatched rows can't reach the result.
_PRUNABLE = {
    **dict.fromkeys(("inner", "cross", "semi", "leftsemi"), SIDES),
    **dict.fromkeys(("left", "leftouter", "anti", "leftanti"), ("right",)),
    **dict.fromkeys(("right", "rightouter"), ("left",)),
    **dict.fromkeys(("outer", "full", "fullouter"), ()),
}


def prunable_sides(how: str) -> tuple[str, ...]:
    kind = str(how).lower().replace("_", "")
    if kind not in _PRUNABLE:
        raise LbfError(f"how can't be {how!r}: {suggest(kind, _PRUNABLE)}")
    return _PRUNABLE[kind]


@dataclass(frozen=True)
class Roles:
    """One way round: which side is pruned, and the keys on each."""

    side: str
    probe: DataFrame
    build: DataFrame
    probe_keys: list[Typed]
    build_keys: list[Typed]
    fields: tuple[Field, ...]
    null_safe: list[bool]

    def probe_wires(self) -> list[Column]:
        return list(map(columns.key_wire, self.probe_keys, self.fields))

    def build_rows(self) -> DataFrame:
        wires = list(map(columns.key_wire, self.build_keys, self.fields))
        return columns.wire_frame(self.build, wires, len(wires))

    def or_null(self, condition: Column) -> Column:
        """Under `<=>` a NULL can match, and no filter holds one, so such a row always passes."""
        nulls = [
            key.column.isNull()
            for key, safe in zip(self.probe_keys, self.null_safe, strict=True)
            if safe
        ]
        return columns.or_failed(self.probe_keys, columns.any_of([*nulls, condition]))


class JoinSpec:
    def __init__(self, left: DataFrame, right: DataFrame, on: Any, how: str | None) -> None:
        session.require_frame(left, "left")
        session.require_frame(right, "right")
        self.how = "inner" if how is None else how
        self.prunable = prunable_sides(self.how)
        self.frames = {"left": left, "right": right}
        self.on = _pairs(left, right, on) if isinstance(on, dict) else _checked(left, right, on)
        try:
            self.plain = left.join(self.frames["right"], self.on, self.how)
            self.schema = self.plain.schema
        except AnalysisException:
            if not isinstance(on, dict):
                raise
            # In a self-join `left[a] == right[b]` is ambiguous, though the dict is not.
            self.frames["right"] = right.toDF(*right.columns)
            self.on = _pairs(left, self.frames["right"], on)
            self.plain = left.join(self.frames["right"], self.on, self.how)
            self.schema = self.plain.schema
        self._equalities: list[Equality] | None = None

    def checked_join(self, side: str, probe: DataFrame) -> DataFrame:
        """The join with one side filtered, if Spark reads its condition as it read it before."""
        left, right = (self.frames | {side: probe}).values()
        try:
            joined = left.join(right, self.on, self.how)
            is_same = joined.schema == self.schema
        except AnalysisException:
            is_same = False
        if is_same and session.of(joined.sparkSession).has_jvm:
            again = find_equalities(left, right, self.on, joined)
            is_same = [e.signature for e in again] == [e.signature for e in self.equalities()]
        if not is_same:
            raise CannotFilter("Spark would resolve the filtered join's columns differently.")
        return joined

    def equalities(self) -> list[Equality]:
        if self._equalities is None:
            self._equalities = find_equalities(
                self.frames["left"], self.frames["right"], self.on, self.plain
            )
        return self._equalities

    def roles(self, side: str) -> Roles:
        if side not in self.prunable:
            raise CannotFilter(f"A {self.how} join keeps the {side} side's unmatched rows.")
        probe_at = SIDES.index(side)
        probe, build = self.frames[side], self.frames[SIDES[1 - probe_at]]
        if build.isStreaming:
            raise CannotFilter("The build side is a stream, whose keys never end.")
        if not session.of(probe.sparkSession).has_jvm and _computes_after_a_join(probe):
            raise CannotFilter(
                f"The {side} side computes a column after a join, and over Connect a filter could "
                "evaluate it on rows that the join removes."
            )
        usable, fields = [], []
        refusal = CannotFilter("The condition has no equality between the two sides to filter on.")
        # Any subset of the equalities is safe to filter on.
        for equality in self.equalities()[:MAX_COLUMNS]:
            try:
                field = equality.sides[1 - probe_at].key_field()
                columns.key_wire(equality.sides[probe_at], field)
            except CannotFilter as error:
                refusal = error
                continue
            usable.append(equality)
            fields.append(field)
        if not usable:
            raise refusal
        probe_keys, build_keys = ([e.sides[at] for e in usable] for at in (probe_at, 1 - probe_at))
        return Roles(
            side, probe, build, probe_keys, build_keys, tuple(fields), [e.null_safe for e in usable]
        )


def _computes_after_a_join(frame: DataFrame) -> bool:
    def holds(message: Any, *kinds: str) -> bool:
        return any(inner.DESCRIPTOR.name in kinds for inner in connect.messages(message))

    return any(
        holds(step.input, "Join")
        and any(holds(part, "Alias", "ExpressionString") for part in getattr(step, parts))
        for step in connect.messages(connect.proto(frame))
        if (parts := {"Project": "expressions", "WithColumns": "aliases"}.get(step.DESCRIPTOR.name))
    )


def _pairs(left: DataFrame, right: DataFrame, on: dict[str, str]) -> Column:
    lefts, rights = columns.names_of(list(on), "on"), columns.names_of(list(on.values()), "on")
    return columns.all_of(
        columns.find(left, a, "The left side").column
        == columns.find(right, b, "The right side").column
        for a, b in zip(lefts, rights, strict=True)
    )


def _checked(left: DataFrame, right: DataFrame, on: Any) -> Any:
    """None, one Column, or a list of names that both sides have."""
    parts = list(on) if isinstance(on, list | tuple) else [on]
    if on is None or not parts:
        return None
    if all(type(part).__name__ == "Column" for part in parts):
        return columns.all_of(parts)
    if not all(isinstance(part, str) for part in parts):
        raise LbfError("on must be a name, a list of names, a {left: right} dict or a Column.")
    for side, frame in zip(SIDES, (left, right), strict=True):
        present = {name.lower() for name in frame.columns}
        for name in parts:
            if name.lower() not in present:
                raise LbfError(
                    f"The {side} side has no column {name!r}: {suggest(name, frame.columns)}"
                )
    return parts
