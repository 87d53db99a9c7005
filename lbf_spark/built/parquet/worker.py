"""What `read_parquet` runs in Python workers."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from lbf_spark.built.parquet import conversion, int96
from lbf_spark.built.probe.worker import Shipment
from lbf_spark.errors import LbfError
from lbf_spark.filter import disk

_BATCH_BYTES = 32 << 20
_MOST_BATCH_ROWS = 1 << 16
_BUFFER_BYTES = 1 << 20  # For each column, so that no row group is held whole
_MICROS = {"ms": 1000, "us": 1}


class Piece(NamedTuple):
    """One of the equal parts of a file's row groups."""

    file: int
    part: int
    parts: int


@dataclass(frozen=True)
class Reader:
    shipment: Shipment
    files: pa.Table  # As in listing.Listing
    tested: pa.Schema  # The keys
    shown: pa.Schema
    rules: conversion.Rules
    tasks: list[list[Piece]]

    def read(self, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for piece in (
            each for b in batches for task in b[0].to_pylist() for each in self.tasks[task]
        ):
            listed = self.files.slice(piece.file, 1)
            path = listed["path"][0].as_py()
            try:
                with _opened(listed) as stream:
                    yield from self._passing(_File(stream, listed, self), piece)
            except (OSError, pa.ArrowException) as error:
                cause = " ".join(str(error).split())
                raise conversion.refusal(f"pyarrow can't read {path} ({cause})") from None

    def _passing(self, file: _File, piece: Piece) -> Iterator[pa.RecordBatch]:
        count, spans = file.metadata.num_row_groups, self.shipment.open().spans
        for group in range(
            count * piece.part // piece.parts, count * (piece.part + 1) // piece.parts
        ):
            bounds = None if spans is None else file.bounds(group, self.tested[0])
            if (
                spans is not None
                and bounds
                and not np.any((spans[:, 0] <= bounds[1]) & (spans[:, 1] >= bounds[0]))
            ):
                continue
            for batch in file.batches(group):
                found = self.shipment.test_raw(file.column(batch, field) for field in self.tested)
                if found.any():
                    kept = batch.filter(pa.array(found))
                    columns = [file.column(kept, field, int(found.sum())) for field in self.shown]
                    yield pa.RecordBatch.from_arrays(columns, schema=self.shown)


def _opened(listed: pa.Table) -> Any:
    path = listed["path"][0].as_py()
    system, inside = disk.file_system(path)
    now = system.get_file_info(inside)
    is_same = now.size == listed["size"][0].as_py()
    # A store may give one call whole seconds, and another more.
    if not is_same or abs(now.mtime_ns // 1_000_000 - listed["time"][0].as_py()) >= 1000:
        raise LbfError(f"{path} has changed since it was listed: call read_parquet again.")
    return system.open_input_file(inside)


class _File:
    def __init__(self, stream: Any, listed: pa.Table, reader: Reader) -> None:
        self._stream = stream
        self._file = pq.ParquetFile(
            stream, buffer_size=_BUFFER_BYTES, pre_buffer=False, coerce_int96_timestamp_unit="us"
        )
        self._char_widths = reader.rules.char_widths
        self.metadata = self._file.metadata
        values = listed["partition"][0] if "partition" in listed.column_names else {}
        self._partition = {name: values[name] for name in values}
        self._checks_dates = reader.rules.may_change_calendars(self.metadata.metadata or {})
        self._stored: dict[str, str] = {}  # By the name that Spark has
        schema = conversion.without_views(self._file.schema_arrow)
        for field in [*reader.tested, *reader.shown]:
            if folder := reader.rules.name_in(list(self._partition), field.name):
                self._partition[field.name] = self._partition.pop(folder)
            elif name := reader.rules.name_in(schema.names, field.name):
                if not conversion.is_convertible(schema.field(name).type, field.type):
                    stored = f"{listed['path'][0]} stores {name} as {schema.field(name).type}"
                    raise conversion.refusal(f"{stored}, and the table has {field.type}")
                self._stored[field.name] = name

    def batches(self, group: int) -> Iterator[pa.RecordBatch]:
        whole = self.metadata.row_group(group)
        rows = _BATCH_BYTES * whole.num_rows // max(1, whole.total_byte_size)
        names = list({*self._stored.values()})
        size = min(max(rows, 1), _MOST_BATCH_ROWS)
        int96.require_plain(self._stream, self.metadata, group, names, size)
        for batch in self._file.iter_batches(size, [group], names, False):
            plain = conversion.without_views(batch.schema)
            yield batch if plain == batch.schema else batch.cast(plain)

    def column(self, batch: pa.RecordBatch, field: pa.Field, rows: int | None = None) -> pa.Array:
        values = self._unpadded(batch, field, len(batch) if rows is None else rows)
        if width := self._char_widths.get(field.name):
            values.validate(full=True)  # Spark counts the characters of broken UTF-8 otherwise.
            return pc.utf8_rpad(values, width)
        return values

    def _unpadded(self, batch: pa.RecordBatch, field: pa.Field, rows: int) -> pa.Array:
        if field.name in self._partition:
            return pa.repeat(self._partition[field.name], rows).cast(field.type)
        if field.name not in self._stored:
            return pa.nulls(rows, field.type)
        stored = batch[self._stored[field.name]]
        if self._checks_dates:
            conversion.require_modern_dates(field.name, stored)
        return stored.cast(field.type)

    def bounds(self, group: int, key: pa.Field) -> tuple[int, int] | None:
        """Of a key that is stored as a signed number, in the filter's units."""
        name = self._stored.get(key.name)
        paths = [self._file.schema.column(at).path for at in range(self.metadata.num_columns)]
        if name is None or paths.count(name) != 1:
            return None
        kind = self._file.schema_arrow.field(name).type
        chunk = self.metadata.row_group(group).column(paths.index(name))
        is_time = pa.types.is_timestamp(kind) or pa.types.is_date32(kind)
        is_plain = pa.types.is_signed_integer(kind) or (is_time and not self._checks_dates)
        known = chunk.statistics if is_plain and chunk.physical_type != "INT96" else None
        if known is None or not known.has_min_max:
            return None
        unit = _MICROS[kind.unit] if pa.types.is_timestamp(kind) else 1
        return known.min_raw * unit, known.max_raw * unit
