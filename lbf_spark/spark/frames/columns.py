"""Spark columns in their wire types: long, float, double, binary or decimal(38, s).

Every conversion here is exact and the same in any time zone and ANSI mode.
"""

from __future__ import annotations

import operator
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import pyarrow as pa
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StructField

from lbf_spark.errors import CannotFilter, LbfError, suggest
from lbf_spark.filter.keys.convert import NULL_BYTES, NULL_INTEGER
from lbf_spark.filter.keys.encoding import (
    KEY_TYPE,
    Field,
    canonical,
    check_column_count,
    decimal_shape,
    decimal_type,
)
from lbf_spark.spark import session

INTEGER_DIGITS = {"tinyint": 3, "smallint": 5, "int": 10, "bigint": 19}
DECLARED_TYPE = "__CHAR_VARCHAR_TYPE_STRING"  # In the metadata of a column with CHAR or VARCHAR
_FIXED_WIDTHS = {"boolean": 1, "tinyint": 1, "smallint": 2, "int": 4, "float": 4, "date": 4}
_MICROS_PER_MINUTE = 60_000_000


@dataclass(frozen=True, eq=False)
class Typed:
    """A column or expression, with the name to show for it and its Spark SQL type."""

    name: str
    column: Column
    type: str
    failed: Column | None = None  # True where evaluating it raised, and `column` is NULL instead

    def key_field(self) -> Field:
        return Field(self.name, key_type(self.type))

    def feature_field(self) -> Field:
        # A model reads amounts by size, and any string as a category.
        if decimal_shape(self.type):
            return Field(self.name, "double")
        is_text = self.type.startswith(("string", "char"))
        return Field(self.name, "string" if is_text else key_type(self.type))


def tried(spark: SparkSession, key: Typed) -> Typed:
    """Spark may move a filter below the step that removes the rows on which its key fails."""
    value, is_null = map(session.of(spark).or_null, (key.column, key.column.isNull()))
    if value is None or is_null is None:
        return key
    return replace(key, column=value, failed=is_null.isNull())


def or_failed(keys: Iterable[Typed], condition: Column) -> Column:
    """Such a row passes, so that the query fails on it only if the plain one would."""
    return any_of([*(key.failed for key in keys if key.failed is not None), condition])


def quoted(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def all_of(conditions: Iterable[Column]) -> Column:
    return reduce(operator.and_, conditions)


def any_of(conditions: Iterable[Column]) -> Column:
    return reduce(operator.or_, conditions)


def names_of(on: Any, argument: str) -> list[str]:
    names = [on] if isinstance(on, str) else on
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise LbfError(f"{argument} must be a column name or a list of names, not {type(on)}.")
    check_column_count(len(names))
    return list(names)


def find(frame: DataFrame, name: str, side: str) -> Typed:
    """A top-level column by its name, or else whatever Spark resolves the name to."""
    fields = frame.schema.fields
    found = [field for field in fields if field.name == name]
    if not found and not session.is_set(frame.sparkSession, "spark.sql.caseSensitive"):
        found = [field for field in fields if field.name.lower() == name.lower()]
    try:
        column = frame[quoted(found[0].name) if found else name]
        (field,) = found if len(found) == 1 else frame.select(column).schema.fields
    except Exception:  # Spark has several errors for a name that it can't resolve.
        if found:
            raise LbfError(f"{side} has several columns named {name!r}: rename one.") from None
        raise LbfError(f"{side} has no column {name!r}: {suggest(name, frame.columns)}") from None
    return Typed(name, column, declared_type(field))


def declared_type(field: StructField) -> str:
    """Spark shows a CHAR column as a string, and keeps its width in the metadata."""
    declared: str = field.metadata.get(DECLARED_TYPE, "")
    return declared if declared.startswith("char") else field.dataType.simpleString()


def key_type(spark_type: str) -> str:
    if spark_type in INTEGER_DIGITS:
        return "bigint"
    if spark_type == "float":
        return "double"
    if re.fullmatch(r"varchar\(\d+\)|string collate UTF8_BINARY", spark_type):
        return "string"
    if not KEY_TYPE.fullmatch(spark_type):
        raise CannotFilter(
            f"Keys of type {spark_type} are not supported, since values with different bytes can "
            "be equal: use a number, date, timestamp, binary or plainly collated string."
        )
    shape = decimal_shape(spark_type)
    return decimal_type(*shape) if shape else spark_type


def exact_shape(spark_type: str) -> tuple[int, int] | None:
    return (
        (INTEGER_DIGITS[spark_type], 0)
        if spark_type in INTEGER_DIGITS
        else decimal_shape(spark_type)
    )


def key_wire(source: Typed, field: Field) -> Column:
    """The column as the filter's key type. A value that the type can't hold becomes NULL."""
    given, wanted = exact_shape(source.type), exact_shape(field.type)
    column, given_type = source.column, key_type(source.type)
    if given and wanted and given_type != field.type:
        whole_digits = max(given[0] - given[1], wanted[0] - wanted[1])
        if whole_digits + max(given[1], wanted[1]) <= 38:  # Past this, Spark's own join rounds.
            fits = F.round(column, wanted[1]) == column if given[1] > wanted[1] else F.lit(True)
            if field.type == "bigint":
                fits &= column.between(-(2**63), 2**63 - 1)
            return F.when(fits, to_wire(column, field.type))
    # Spark pads only when both sides are CHAR.
    unpadded = "string" in (given_type, field.type) and field.is_text and source.key_field().is_text
    if given_type == field.type or unpadded:
        return to_wire(column, field.type)
    raise CannotFilter(
        f"The filter holds {field.type} and column {source.name!r} is {source.type}, which can't "
        f"be converted exactly: cast it as your join does, or use lbf.join."
    )


def feature_wires(probe: DataFrame, features: Sequence[Field]) -> list[Column]:
    return [_feature_wire(find(probe, field.name, "The probe"), field) for field in features]


def _feature_wire(source: Typed, field: Field) -> Column:
    if source.feature_field().type != field.type:
        raise CannotFilter(
            f"Feature {field.name!r} was {field.type} and is now {source.type}: build again."
        )
    column = source.column.cast("double") if decimal_shape(source.type) else source.column
    null = _literal(field, NULL_BYTES, NULL_INTEGER, float("nan"))
    return F.coalesce(to_wire(column, field.type), null)


def to_wire(column: Column, field_type: str) -> Column:
    if shape := decimal_shape(field_type):
        return column.cast(f"decimal(38,{shape[1]})")
    if field_type == "date":
        return F.unix_date(column).cast("long")
    if field_type == "timestamp":
        return F.unix_micros(column)
    if field_type == "timestamp_ntz":  # unix_micros would read it in the session's zone.
        days = F.unix_date(column.cast("date")).cast("long")
        minutes = (days * 24 + F.hour(column)) * 60 + F.minute(column)
        micros = (F.date_part(F.lit("SECOND"), column) * 1_000_000).cast("long")
        return minutes * _MICROS_PER_MINUTE + micros
    if field_type == "double":
        # A float stays one: Spark would fold int -> float -> double, and skip the rounding.
        return column
    return column.cast("long" if field_type in ("bigint", "boolean") else "binary")


def checked_wire(column: Column, field: Field) -> Column:
    """For a column whose type is not known yet: the query fails if the type is another."""
    if field.type.startswith("char"):
        raise CannotFilter("A filter on CHAR keys must see the column's width: use `apply`.")
    shape = decimal_shape(field.type)
    accepted = {"bigint": "(tiny|small|big)?int", "double": "float|double"}.get(field.type)
    pattern = rf"decimal\(\d+,{shape[1]}\)" if shape else accepted or field.type
    complaint = F.concat(
        F.lit(f"lbf-spark error: The filter holds {field.type} and got "),
        F.typeof(column),
        F.lit(": cast the column first."),
    )
    is_right = F.typeof(column).rlike(f"^({pattern})$")
    return F.when(is_right, to_wire(column, field.type)).otherwise(F.raise_error(complaint))


def placeholder(field: Field) -> Column:
    """Stands in for NULL on the way to Python, where a NULL would turn integers into floats."""
    if shape := decimal_shape(field.type):
        return F.lit(0).cast(f"decimal(38,{shape[1]})")
    return _literal(field, b"", 0, 0.0)


def _literal(field: Field, as_bytes: bytes, as_integer: int, as_float: float) -> Column:
    """In the narrowest type, so that it widens no column beside it."""
    if field.is_bytes:
        return F.unhex(F.lit(as_bytes.hex()))
    return F.lit(as_float).cast("float") if field.type == "double" else F.lit(as_integer)


def wire_frame(frame: DataFrame, wires: Sequence[Column], key_count: int) -> DataFrame:
    """Only the wire columns, named c0, c1 and so on, of the rows that have a whole key."""
    narrow = frame.select([wire.alias(f"c{i}") for i, wire in enumerate(wires)])
    return narrow.where(all_of(F.col(f"c{i}").isNotNull() for i in range(key_count)))


def row_width(frame: DataFrame) -> int:
    """Spark's own guess at a row's bytes."""
    types = [field.dataType.simpleString() for field in frame.schema.fields]
    return 8 + sum(
        _FIXED_WIDTHS.get(name, 8 if re.match("bigint|double|decimal|timestamp", name) else 20)
        for name in types
    )


def rows_of(table: pa.Table | None, fields: Sequence[Field]) -> pa.Table:
    if table is None:
        return canonical([pa.array([], pa.binary() if f.is_bytes else pa.int64()) for f in fields])
    return canonical(table.columns[: len(fields)])


def collect(frame: DataFrame, fields: Sequence[Field]) -> pa.Table:
    return rows_of(session.to_arrow(frame), fields)
