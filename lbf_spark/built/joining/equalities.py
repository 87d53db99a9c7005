"""The equalities in a join's condition, with both sides as Spark's analyser compares them."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from lbf_spark.errors import CannotFilter
from lbf_spark.spark import session
from lbf_spark.spark.frames import columns
from lbf_spark.spark.frames.columns import Typed
from lbf_spark.spark.frames.stability import impurity
from lbf_spark.spark.runtimes import classic


@dataclass(frozen=True)
class Equality:
    """`sides` are the left and right operands."""

    sides: tuple[Typed, Typed]
    null_safe: bool
    # Says which columns are compared and how, whatever their ids, to compare two joins by.
    signature: str = ""


def find_equalities(
    left: DataFrame, right: DataFrame, on: Any, joined: DataFrame
) -> list[Equality]:
    if not session.of(left.sparkSession).has_jvm:
        return list(_from_client(left, right, on))
    return list(_from_catalyst(left, right, joined))


def _from_catalyst(left: DataFrame, right: DataFrame, joined: DataFrame) -> Iterator[Equality]:
    join = classic.analyzed(joined)
    while join.nodeName() != "Join":
        join = join.children().head()
    if join.condition().isEmpty():
        return
    sides = [_CatalystSide(left, join.left()), _CatalystSide(right, join.right())]
    for conjunct in _conjuncts(join.condition().get()):
        name = conjunct.nodeName()
        if name not in ("EqualTo", "EqualNullSafe") or impurity(conjunct):
            continue
        operands = [o.child() if _widens_float(o) else o for o in classic.each(conjunct.children())]
        if any(map(_widens_float_inside, operands)):
            continue
        for ordered in (operands, operands[::-1]):
            if all(map(_CatalystSide.owns, sides, ordered)):
                (first, first_text), (second, second_text) = map(_CatalystSide.bind, sides, ordered)
                yield Equality(
                    (first, second), name == "EqualNullSafe", f"{first_text}={second_text}"
                )


def _widens_float(node: Any) -> bool:
    """Once pushed down, such a cast can merge with an int-to-float one and change the value."""
    if node.nodeName() != "Cast" or node.dataType().simpleString() != "double":
        return False
    return bool(node.child().dataType().simpleString() == "float")


def _widens_float_inside(node: Any) -> bool:
    return _widens_float(node) or any(map(_widens_float_inside, classic.each(node.children())))


def _conjuncts(condition: Any) -> Iterator[Any]:
    if condition.nodeName() == "And":
        yield from _conjuncts(condition.left())
        yield from _conjuncts(condition.right())
    else:
        yield condition


class _CatalystSide:
    """In a self-join Spark renumbers one side's columns, so they are matched by position."""

    def __init__(self, frame: DataFrame, joined_plan: Any) -> None:
        self.spark = frame.sparkSession
        self.original = classic.analyzed(frame).output()
        self.joined = joined_plan

    def owns(self, operand: Any) -> bool:
        references = operand.references()
        if references.isEmpty() or not references.subsetOf(self.joined.outputSet()):
            return False
        positions = map(self._position, classic.each(references.toSeq()))
        is_visible = all(0 <= position < self.original.size() for position in positions)
        return is_visible

    def _position(self, attribute: Any) -> int:
        expressions = classic.jvm_of(self.spark).org.apache.spark.sql.catalyst.expressions
        listed = getattr(expressions, "package$AttributeSeq")(self.joined.output())
        return int(listed.indexOf(attribute.exprId()))

    def bind(self, operand: Any) -> tuple[Typed, str]:
        expression, text = self._rebound(operand)
        name, kind = operand.references().head().name(), operand.dataType().simpleString()
        column = classic.Classic(self.spark).column_of(expression)
        return columns.tried(self.spark, Typed(name, column, kind)), text

    def _rebound(self, node: Any) -> tuple[Any, str]:
        name = node.nodeName()
        if name == "AttributeReference":
            position = self._position(node)
            return self.original.apply(position), f"#{position}"
        parts = [self._rebound(child) for child in classic.each(node.children())]
        if parts:
            node = node.withNewChildren(classic.scala_sequence(self.spark, [p[0] for p in parts]))
        return node, f"{name}({','.join(p[1] for p in parts)})"


def _from_client(left: DataFrame, right: DataFrame, on: Any) -> Iterator[Equality]:
    """Connect keeps the analysed plan on the server, so read the condition as it was written."""
    if isinstance(on, list):
        for name in on:
            pair = (
                columns.find(left, name, "The left side"),
                columns.find(right, name, "The right side"),
            )
            yield from _coerced(left, right, pair, null_safe=False)
        return

    # Connect has no way to catch an expression's errors, so only columns are compared.
    def is_usable(node: Any) -> bool:
        return type(node).__name__ == "ColumnReference"

    pending = [] if on is None else [on._expr]
    while pending:
        node = pending.pop()
        function = (
            getattr(node, "_name", None) if type(node).__name__ == "UnresolvedFunction" else None
        )
        if function == "and":
            pending += reversed(node._args)
        elif function in ("==", "=", "<=>") and all(map(is_usable, node._args)):
            operands = [type(on)(argument) for argument in node._args]
            typed = [[_typed_in(frame, operand) for frame in (left, right)] for operand in operands]
            for first, second in (typed, typed[::-1]):
                if first[0] and second[1] and not first[1] and not second[0]:
                    yield from _coerced(left, right, (first[0], second[1]), function == "<=>")


def _typed_in(frame: DataFrame, operand: Column) -> Typed | None:
    try:
        (field,) = frame.select(operand).schema.fields
    except AnalysisException:
        return None
    return Typed(field.name, operand, columns.declared_type(field))


def _coerced(
    left: DataFrame, right: DataFrame, pair: tuple[Typed, Typed], null_safe: bool
) -> Iterator[Equality]:
    """Two columns, converted as the analyser converts them to compare them."""
    if pair[0].type == pair[1].type:
        yield Equality(pair, null_safe)
        return
    if all(key.type.startswith("char(") for key in pair):
        width = max(int(key.type[5:-1]) for key in pair)
        first, second = (Typed(key.name, F.rpad(key.column, width, " "), "string") for key in pair)
        yield Equality((first, second), null_safe)
    elif common := _compared_type(left, right, pair):
        with suppress(CannotFilter):
            yield Equality(
                (_converted(left, pair[0], common), _converted(right, pair[1], common)), null_safe
            )
    elif all(map(columns.exact_shape, (key.type for key in pair))):
        yield Equality(pair, null_safe)  # `key_wire` converts these exactly, or refuses.


def _compared_type(left: DataFrame, right: DataFrame, pair: tuple[Typed, Typed]) -> str:
    """The type for which the analyser finds explicit casts to be the same plan as its own."""
    both = left.select(pair[0].column.alias("l")).crossJoin(right.select(pair[1].column.alias("r")))
    types = [field.dataType.simpleString() for field in both.schema]

    def compared_as(kind: str | None) -> DataFrame:
        first, second = (
            F.col(name) if kind in (own, None) else F.col(name).cast(str(kind))
            for name, own in zip("lr", types, strict=True)
        )
        return both.select((first == second).alias("same"))

    candidates = [*types, "bigint", "double"]
    with suppress(AnalysisException):  # Two decimals meet in a third.
        candidates.append(both.select(F.coalesce("l", "r")).schema[0].dataType.simpleString())
    for kind in dict.fromkeys(candidates):
        with suppress(AnalysisException):
            if compared_as(kind).sameSemantics(compared_as(None)):
                return kind
    return ""


def _converted(frame: DataFrame, key: Typed, kind: str) -> Typed:
    is_char = key.type.startswith("char(")
    if (
        key.type == kind
        or (key.type, kind) == ("float", "double")
        or (is_char and kind == "string")
    ):
        return key
    if not hasattr(type(key.column), "try_cast"):
        raise CannotFilter(f"Before Spark 4, Connect can't compare {key.type} as {kind}: cast it.")
    # Without ANSI mode a cast is more lenient than `try_cast`, and never raises.
    is_strict = session.is_set(frame.sparkSession, "spark.sql.ansi.enabled")
    value = key.column.try_cast(kind) if is_strict else key.column.cast(kind)
    return Typed(key.name, value, kind, failed=value.isNull() & key.column.isNotNull())
