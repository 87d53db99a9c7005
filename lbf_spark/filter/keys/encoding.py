"""Key types, their canonical form, and the byte encoding that the PRF reads.

In canonical form a table has only int64 and large_binary columns, and no NULL.
"""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lbf_spark.errors import CannotFilter
from lbf_spark.filter.arrays import Floats, Ints, bytes_of, fixed_width_column, flat, ints_of

MAX_KEY_BYTES = 65_536
MAX_COLUMNS = 64
KEY_TYPE = re.compile(
    r"bigint|boolean|date|timestamp|timestamp_ntz|double|string|binary"
    r"|char\(\d+\)|decimal\(\d+,\d+\)"
)
_MAGNITUDE = np.int64(2**63 - 1)


@dataclass(frozen=True)
class Field:
    """A key or feature column. `type` is spelt as in Spark SQL."""

    name: str
    type: str

    @property
    def is_text(self) -> bool:
        return self.type == "string" or self.type.startswith("char")

    @property
    def is_bytes(self) -> bool:
        return self.is_text or self.type == "binary" or self.type.startswith("decimal")


def decimal_shape(type_name: str) -> tuple[int, int] | None:
    """Precision and scale, if the type is a decimal."""
    match = re.fullmatch(r"decimal\((\d+),(\d+)\)", type_name)
    return (int(match[1]), int(match[2])) if match else None


def decimal_type(precision: int, scale: int) -> str:
    """Whole decimals that fit are plain integers, so ids match however they were stored."""
    return "bigint" if scale == 0 and precision <= 18 else f"decimal({precision},{scale})"


def ordered_bits(values: Floats) -> Ints:
    """Doubles as integers in the same order, with one zero and one NaN, as Spark compares."""
    with np.errstate(invalid="ignore"):
        bits = np.where(np.isnan(values), np.nan, values + 0.0).view(np.int64)
    return bits ^ ((bits >> 63) & _MAGNITUDE)


def doubles_from(bits: Ints) -> Floats:
    return (bits ^ ((bits >> 63) & _MAGNITUDE)).view(np.float64)


def canonical(columns: list[pa.Array | pa.ChunkedArray]) -> pa.Table:
    """From the wire types (integer, double, binary, decimal) without NULLs."""
    return pa.table({f"c{i}": _canonical(flat(column)) for i, column in enumerate(columns)})


def _canonical(column: pa.Array) -> pa.Array:
    if column.null_count:
        raise CannotFilter("A NULL reached the key encoder, which would misread it.")
    if pa.types.is_floating(column.type):
        return pa.array(ordered_bits(column.cast(pa.float64()).to_numpy()))
    if pa.types.is_decimal(column.type):
        unscaled = np.frombuffer(
            column.buffers()[1] or b"", np.uint8, 16 * len(column), 16 * column.offset
        )
        return fixed_width_column(unscaled, 16)
    return column.cast(pa.int64() if pa.types.is_integer(column.type) else pa.large_binary())


def encode(rows: pa.Table, key_count: int) -> pa.Array:
    """One value per row, equal only where the keys are. An int64 stands for its 8 bytes."""
    columns = [flat(column) for column in rows.columns[:key_count]]
    if key_count == 1:
        return columns[0]
    parts = []
    for position, column in enumerate(columns):
        if column.type == pa.int64():
            parts.append(fixed_width_column(ints_of(column), 8))
            continue
        if position < key_count - 1:  # Without the length, ("ab", "c") would be ("a", "bc").
            parts.append(fixed_width_column(np.diff(bytes_of(column)[1]).astype("<u4"), 4))
        parts.append(column)
    return pc.binary_join_element_wise(*parts, pa.scalar(b"", pa.large_binary()))


def check_length(longest: int) -> None:
    if longest > MAX_KEY_BYTES:
        raise CannotFilter(
            f"A key has {longest:,} bytes and the limit is {MAX_KEY_BYTES:,}: "
            "filter on a shorter column."
        )


def check_column_count(count: int) -> None:
    if not 1 <= count <= MAX_COLUMNS:
        raise CannotFilter(f"A filter reads 1 to {MAX_COLUMNS} columns, not {count}: use fewer.")
