"""A few numbers that stand for a query's rows, so that results compare without collecting."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

# Floats are summed in the order that rows arrive, so a result's last digits vary from run to run.
_TOLERANCE = {"double": 1e-9, "float": 1e-5}
_GROUPS = 1024  # Few rows share a group's tolerance, so one changed value still shows.


class _Group(NamedTuple):
    exact: tuple[object, ...]  # The count, and the sum of hashes
    sums: list[tuple[float, float]]  # Each with how far it may be off

    def matches(self, other: _Group) -> bool:
        return self.exact == other.exact and all(
            not (math.isfinite(ours - theirs) and abs(ours - theirs) > slack)  # A sum can overflow.
            for (ours, slack), (theirs, _) in zip(self.sums, other.sums, strict=True)
        )


@dataclass(frozen=True)
class Digest:
    """Of the schema, and of the rows in any order."""

    schema: str
    rows: int
    groups: dict[int, _Group]

    @classmethod
    def of(cls, result: DataFrame) -> Digest:
        frame = result.toDF(*(f"c{at}" for at in range(len(result.columns))))
        floats = {f.name: t for f in frame.schema if (t := _TOLERANCE.get(f.dataType.typeName()))}
        hashes = (
            _special(f.name) if f.name in floats else _hash_of_column(f) for f in frame.schema
        )
        frame = frame.withColumn("hash", F.xxhash64(F.lit(0), *hashes))
        groups = frame.groupBy(F.pmod("hash", F.lit(_GROUPS))).agg(
            F.count("*"), F.sum(F.col("hash").cast("decimal(38,0)")), *_float_sums(floats)
        )
        found = groups.collect()
        return cls(
            result.schema.simpleString(),
            sum(row[1] for row in found),
            {r[0]: _Group(r[1:3], list(zip(r[3::2], r[4::2], strict=True))) for r in found},
        )

    def matches(self, other: Digest) -> bool:
        is_alike = (self.schema, self.groups.keys()) == (other.schema, other.groups.keys())
        return is_alike and all(ours.matches(other.groups[at]) for at, ours in self.groups.items())


def _float_sums(tolerances: dict[str, float]) -> list[Column]:
    """Pairs of a sum and its slack.

    Plain sums tell tiny values apart. A wave weighs a small value like a large one, and ties each
    to the rest of its row, so that errors can't hide or cancel.
    """
    terms, angle, slack = [], F.pmod("hash", F.lit(1_000_003)) / 1e5, 0.0
    for at, (name, tolerance) in enumerate(tolerances.items()):
        value = F.when(F.abs(name) < math.inf, F.col(name).cast("double")).otherwise(0.0)
        terms += [value, F.abs(value) * tolerance]
        angle += F.signum(value) * F.log1p(F.abs(value)) * math.log(at + 3)
        slack += tolerance * math.log(at + 3)
    waves = [F.sin(angle), F.lit(slack), F.cos(angle), F.lit(slack)] if tolerances else []
    return list(map(F.sum, terms + waves))


def _special(name: str) -> Column:
    """Tells NULL, NaN, each infinity and any finite number apart."""
    value = F.col(name)
    return F.xxhash64(value.isNull(), F.when(~(F.abs(value) < math.inf), value))


def _hash_of_column(field: T.StructField) -> Column:
    kind, column = _plain(field.dataType), F.col(field.name)
    return _hash(column if kind == field.dataType else column.cast(kind), kind)


def _plain(kind: T.DataType) -> T.DataType:
    """With fields named by position, since names can repeat, and text that compares by bytes."""
    if isinstance(kind, T.StructType):
        return T.StructType(
            [T.StructField(f"f{n}", _plain(f.dataType)) for n, f in enumerate(kind)]
        )
    if isinstance(kind, T.ArrayType):
        return T.ArrayType(_plain(kind.elementType))
    if isinstance(kind, T.MapType):
        return T.MapType(_plain(kind.keyType), _plain(kind.valueType))
    return T.StringType() if isinstance(kind, T.StringType) else kind


def _hash(value: Column, kind: T.DataType) -> Column:
    """Never NULL. Spark's own hash passes over NULLs and nesting, and takes no map or variant."""
    if isinstance(kind, T.StructType):
        parts = [_hash(value[field.name], field.dataType) for field in kind]
    elif isinstance(kind, T.ArrayType):
        parts = [F.transform(value, lambda each: _hash(each, kind.elementType))]
    elif isinstance(kind, T.MapType):
        entry = T.StructType().add("key", kind.keyType).add("value", kind.valueType)
        parts = [F.array_sort(F.transform(F.map_entries(value), lambda each: _hash(each, entry)))]
    else:
        parts = [F.to_json(F.struct(value.alias("v"))) if kind.typeName() == "variant" else value]
    return F.xxhash64(value.isNull(), *parts)
