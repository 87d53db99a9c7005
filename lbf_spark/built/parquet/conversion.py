"""A file's columns as Spark would read them. Only the conversions named here are made."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import SparkSession, types

from lbf_spark.errors import LbfError
from lbf_spark.spark import session
from lbf_spark.spark.frames.columns import DECLARED_TYPE

_PLAIN_TYPES = {"boolean", "byte", "short", "integer", "long", "float", "double", "decimal"}
_PLAIN_TYPES |= {"string", "binary", "date", "timestamp", "timestamp_ntz"}
WIDER_THAN_UNSIGNED = {
    pa.uint8(): pa.int16(),
    pa.uint16(): pa.int32(),
    pa.uint32(): pa.int64(),
    pa.uint64(): pa.decimal128(20, 0),
}
_TEXTS = {pa.string(), pa.large_string(), pa.binary(), pa.large_binary()}
# By name, since an older pyarrow has no such types
_VIEWS = {"string_view": pa.large_string(), "binary_view": pa.large_binary()}
_FIRST_SAFE_DAY = -25_566  # 2 January 1900: before it, calendars and zones can differ.
_FIRST_MODERN_SPARK = (3, 1)


def refusal(cause: str) -> LbfError:
    return LbfError(
        f"read_parquet might not give Spark's values, since {cause}: use spark.read.parquet and "
        "`apply`."
    )


def require_known_types(fields: Iterable[types.StructField]) -> None:
    def is_known(kind: types.DataType) -> bool:
        if isinstance(kind, types.StructType):
            return all(is_known(field.dataType) for field in kind)
        if isinstance(kind, types.ArrayType):
            return is_known(kind.elementType)
        if isinstance(kind, types.MapType):
            return is_known(kind.keyType) and is_known(kind.valueType)
        return kind.typeName() in _PLAIN_TYPES

    for field in fields:
        if not is_known(field.dataType) or "EXISTS_DEFAULT" in field.metadata:
            raise refusal(f"{field.name} is {field.dataType.simpleString()}, or has a default")
        if re.search(r"[<:,]char\(", field.metadata.get(DECLARED_TYPE, "")):
            raise refusal(f"{field.name} has a CHAR inside it, which Spark pads")


@dataclass(frozen=True)
class Rules:
    """What the session's settings and the table's schema say of reading."""

    is_case_sensitive: bool
    takes_dates_as_stored: bool  # In a file that Spark didn't write
    char_widths: dict[str, int]  # To which Spark pads what it reads

    @classmethod
    def of(cls, spark: SparkSession, fields: Iterable[types.StructField]) -> Rules:
        modes = (f"spark.sql.parquet.{kind}RebaseModeInRead" for kind in ("datetime", "int96"))
        declared = {field.name: field.metadata.get(DECLARED_TYPE, "") for field in fields}
        widths = {name: int(kind[5:-1]) for name, kind in declared.items() if kind[:5] == "char("}
        pads = session.is_set(spark, "spark.sql.readSideCharPadding")
        return cls(
            session.is_set(spark, "spark.sql.caseSensitive"),
            all(str(spark.conf.get(mode)).upper() == "CORRECTED" for mode in modes),
            widths if pads else {},
        )

    def name_in(self, names: list[str], wanted: str) -> str | None:
        fold = str if self.is_case_sensitive else str.lower
        found = [name for name in names if fold(name) == fold(wanted)]
        if len(found) > 1:
            raise refusal(f"a file has several columns named {wanted}")
        return found[0] if found else None

    def may_change_calendars(self, notes: dict[bytes, bytes]) -> bool:
        """By a file's key-value metadata."""
        version = notes.get(b"org.apache.spark.version")
        if version is None:
            return not self.takes_dates_as_stored
        is_old = tuple(map(int, version.split(b".")[:2])) < _FIRST_MODERN_SPARK
        return is_old or any(key.startswith(b"org.apache.spark.legacy") for key in notes)


def without_views(schema: pa.Schema) -> pa.Schema:
    """Rust's writers note their text as views, which pyarrow can't filter."""
    return pa.schema(field.with_type(_VIEWS.get(str(field.type), field.type)) for field in schema)


def is_convertible(stored: pa.DataType, wanted: pa.DataType) -> bool:
    kinds = pa.types
    if kinds.is_dictionary(stored):
        return is_convertible(stored.value_type, wanted)
    if kinds.is_timestamp(stored):
        return bool(kinds.is_timestamp(wanted) and stored.unit in ("ms", "us"))
    if kinds.is_map(stored) and kinds.is_map(wanted):
        pairs = [(stored.key_type, wanted.key_type), (stored.item_type, wanted.item_type)]
        return all(is_convertible(*pair) for pair in pairs)
    if (kinds.is_list(stored) or kinds.is_large_list(stored)) and kinds.is_list(wanted):
        return is_convertible(stored.value_type, wanted.value_type)
    if kinds.is_struct(stored) and kinds.is_struct(wanted):
        return [field.name for field in stored] == [field.name for field in wanted] and all(
            is_convertible(a.type, b.type) for a, b in zip(stored, wanted, strict=True)
        )
    is_bytes = stored in _TEXTS or kinds.is_fixed_size_binary(stored)
    return bool(
        WIDER_THAN_UNSIGNED.get(stored, stored) == wanted or (is_bytes and wanted in _TEXTS)
    )


def require_modern_dates(name: str, column: pa.Array) -> None:
    for leaf in leaves(column):
        if pa.types.is_date32(leaf.type):
            first, unit = pc.min(leaf.cast(pa.int32())).as_py(), 1
        elif pa.types.is_timestamp(leaf.type):
            first = pc.min(leaf.cast(pa.int64())).as_py()
            unit = 86_400_000 * (1000 if leaf.type.unit == "us" else 1)
        else:
            continue
        if first is not None and first < _FIRST_SAFE_DAY * unit:
            raise refusal(f"{name} has a date before 1900, in a file that may have an old calendar")


def leaves(column: pa.Array) -> Iterator[pa.Array]:
    if pa.types.is_struct(column.type):
        for part in column.flatten():
            yield from leaves(part)
    elif pa.types.is_nested(column.type):
        yield from leaves(column.values)
    else:
        yield column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
