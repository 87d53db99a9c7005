"""Lists, NumPy, pandas and Arrow data as canonical keys: exactly, or not at all."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from datetime import date, datetime
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from lbf_spark.errors import LbfError, suggest
from lbf_spark.filter.arrays import Bools, flat
from lbf_spark.filter.keys.encoding import (
    Field,
    canonical,
    check_column_count,
    decimal_shape,
    decimal_type,
)

# What a NULL feature reads as. The Spark side uses the same values.
NULL_INTEGER = -(2**63)
NULL_BYTES = b"\xff"

_FAMILIES: tuple[Any, ...] = (datetime, date, bool | np.bool_, str, bytes | bytearray)
_SHAPES = "pass a list, a NumPy array, a pandas Series or DataFrame, or Arrow data"


def is_polars(data: Any, kind: str) -> bool:
    return type(data).__module__.startswith("polars.") and type(data).__name__ == kind


def named_columns(data: Any) -> list[tuple[str | None, pa.Array]]:
    """Split any supported container into Arrow columns, with names where it has them."""
    if is_polars(data, "Series"):
        return [(data.name or None, _array(data))]
    if is_polars(data, "DataFrame"):
        data = data.to_arrow()
    if isinstance(data, pa.Table | pa.RecordBatch):
        return list(zip(data.schema.names, map(_array, data.columns), strict=True))
    if isinstance(data, pd.DataFrame | Mapping):
        return [(name if isinstance(name, str) else None, _array(v)) for name, v in data.items()]
    if isinstance(data, np.ndarray) and data.dtype.names:
        return [(name, _array(data[name])) for name in data.dtype.names]
    if isinstance(data, np.ndarray) and data.ndim == 2:
        return [(None, _array(column)) for column in data.T]
    if isinstance(data, str | bytes) or not hasattr(data, "__iter__"):
        raise LbfError(f"Keys must be a collection, not one {type(data).__name__}: {_SHAPES}.")
    if isinstance(data, pd.MultiIndex):
        return named_columns(data.to_frame(index=False))
    if not isinstance(
        data,
        list
        | pd.api.extensions.ExtensionArray
        | np.ndarray
        | pd.Series
        | pd.Index
        | pa.Array
        | pa.ChunkedArray,
    ):
        data = list(data)
    if isinstance(data, list) and data and isinstance(data[0], tuple | list):
        try:
            return [(None, _array(list(column))) for column in zip(*data, strict=True)]
        except (TypeError, ValueError):
            raise LbfError("Keys of several columns must all be tuples of one length.") from None
    name = getattr(data, "name", None)
    return [(name if isinstance(name, str) else None, _array(data))]


def _array(values: Any) -> pa.Array:
    if is_polars(values, "Series"):
        values = values.to_arrow()
    if not isinstance(values, pa.Array | pa.ChunkedArray):
        dtype = getattr(values, "dtype", None)
        kind = dtype.kind if isinstance(dtype, np.dtype) else "O" if dtype is None else ""
        try:
            if kind in ("S", "U"):  # Arrow would cut these at their first zero byte.
                values = pa.array(values.tolist())
            elif kind == "O":
                values = _of_objects(list(values))
            else:  # NaN is a key among floats.
                values = pa.array(values, from_pandas=kind != "f")
        except (pa.ArrowException, OverflowError, TypeError, ValueError) as error:
            raise LbfError(
                f"The keys can't be read as one type ({error}): give each column a single type, "
                "with integers inside 64 bits."
            ) from None
    array = flat(values)
    return array.dictionary_decode() if pa.types.is_dictionary(array.type) else array


def _of_objects(values: list[Any]) -> pa.Array:
    """Arrow takes a column's type from its first values, and would bend the others to it."""
    kinds = set(map(type, values))
    if kinds & {type(pd.NA), type(pd.NaT)}:
        values = [None if value is pd.NA or value is pd.NaT else value for value in values]
    kinds -= {type(None), type(pd.NA), type(pd.NaT)}
    floats = {kind for kind in kinds if issubclass(kind, float | np.floating)}
    # Among values that are no numbers, NaN is pandas' mark for a missing one.
    if (
        floats
        and not any(issubclass(kind, numbers.Real) for kind in kinds - floats)
        and kinds - floats
    ):
        values = [None if type(value) in floats and value != value else value for value in values]
        kinds = set(map(type, values)) - {type(None)}
    families = {next((f for f in _FAMILIES if issubclass(kind, f)), numbers.Real) for kind in kinds}
    if len(families) > 1:
        raise TypeError(f"they mix {' and '.join(sorted(kind.__name__ for kind in kinds))}")
    if families == {datetime}:
        if len({value.utcoffset() is None for value in values if value is not None}) > 1:
            raise TypeError("only some have a time zone")
        if any(getattr(value, "nanosecond", 0) for value in values):
            raise ValueError("they are finer than Spark's microseconds")
    return pa.array(values)


def _type_of(arrow: pa.DataType) -> str:
    types = pa.types
    if types.is_integer(arrow) or types.is_null(arrow):
        return "bigint"
    if types.is_floating(arrow):
        return "double"
    if types.is_boolean(arrow):
        return "boolean"
    if types.is_date(arrow):
        return "date"
    if types.is_timestamp(arrow):
        return "timestamp" if arrow.tz else "timestamp_ntz"
    if types.is_decimal(arrow) and arrow.precision <= 38 and arrow.scale >= 0:
        return decimal_type(arrow.precision, arrow.scale)
    if "string" in str(arrow) and not types.is_nested(arrow):
        return "string"
    if "binary" in str(arrow) and not types.is_nested(arrow):
        return "binary"
    raise LbfError(f"Keys of type {arrow} are not supported: convert them to numbers or strings.")


def infer_fields(columns: list[tuple[str | None, pa.Array]]) -> tuple[Field, ...]:
    check_column_count(len(columns))
    return tuple(
        Field(name or ("key" if len(columns) == 1 else f"key{i}"), _type_of(column.type))
        for i, (name, column) in enumerate(columns)
    )


def to_rows(
    columns: list[tuple[str | None, pa.Array]], fields: Sequence[Field], key_count: int
) -> tuple[pa.Table, Bools | None]:
    """The rows that have a whole key, and which those are (None when all do)."""
    arrays = _in_field_order(columns, fields)
    if len({len(array) for array in arrays}) > 1:
        raise LbfError("The key columns differ in length: give each one value per row.")
    wire = [
        _to_wire(array, field, is_key=position < key_count)
        for position, (array, field) in enumerate(zip(arrays, fields, strict=True))
    ]
    wire[key_count:] = map(_fill_feature, wire[key_count:])
    if not any(array.null_count for array in wire):
        return canonical(wire), None
    whole = np.all([array.is_valid().to_numpy(zero_copy_only=False) for array in wire], axis=0)
    return canonical([array.filter(whole) for array in wire]), whole


def _in_field_order(
    columns: list[tuple[str | None, pa.Array]], fields: Sequence[Field]
) -> list[pa.Array]:
    by_name = dict(columns)
    wanted = [field.name for field in fields]
    if len(set(wanted)) == len(wanted) and all(name in by_name for name in wanted):
        return [by_name[name] for name in wanted]
    if len(columns) == len(fields):
        given = [(name or "").casefold() for name, _ in columns]
        folded = [name.casefold() for name in wanted]
        if len(set(folded)) == len(folded) and set(given) == set(folded):
            return [columns[given.index(name)][1] for name in folded]
        if any(name in folded and name != own for name, own in zip(given, folded, strict=True)):
            raise LbfError(
                f"This filter reads the columns {wanted} and got {[name for name, _ in columns]}, "
                "with one of its names in another place: rename or reorder them."
            )
        return [array for _, array in columns]
    if len(columns) == 1 and not len(columns[0][1]):
        return [pa.nulls(0)] * len(fields)
    missing = next(name for name in wanted if name not in by_name)
    names = [name for name in by_name if name]
    hint = f"{missing!r} is missing; {suggest(missing, names)}" if names else "pass them all."
    raise LbfError(f"This filter reads the columns {wanted} but got {len(columns)}: {hint}")


def wire_type(field: Field) -> pa.DataType:
    if shape := decimal_shape(field.type):
        return pa.decimal128(38, shape[1])
    if field.type == "double":
        return pa.float64()
    return pa.large_binary() if field.is_bytes else pa.int64()


def _to_wire(array: pa.Array, field: Field, is_key: bool) -> pa.Array:
    wire = wire_type(field)
    if array.null_count == len(array):
        return pa.nulls(len(array), wire)
    given = _type_of(array.type)
    exact_numbers = all(t == "bigint" or decimal_shape(t) for t in (given, field.type))
    measure = not is_key and field.type == "double" and decimal_shape(given)
    if not (given == ("string" if field.is_text else field.type) or exact_numbers or measure):
        raise LbfError(
            f"The filter's column {field.name!r} holds {field.type} and got {given}: "
            "convert the values first (pandas makes floats of integers beside a NULL; use Int64)."
        )
    try:
        if given == "date":
            array = array.cast(pa.date32()).cast(pa.int32())
        elif given.startswith("timestamp"):
            array = array.cast(pa.timestamp("us", array.type.tz))
        return array.cast(wire)
    except pa.ArrowException as error:
        raise LbfError(
            f"Column {field.name!r} doesn't fit {field.type} exactly ({error}): convert it first."
        ) from None


def _fill_feature(array: pa.Array) -> pa.Array:
    if array.type == pa.float64():
        return pc.fill_null(array, float("nan"))
    return pc.fill_null(array, NULL_INTEGER if array.type == pa.int64() else NULL_BYTES)
