"""A table's files and keys, as the plugin sees them in a query."""

from __future__ import annotations

import json
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from hashlib import sha256
from typing import Any

from pyspark.errors import AnalysisException
from pyspark.sql import Column as SparkColumn
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from lbf_spark.errors import LbfError, log
from lbf_spark.filter.keys.encoding import check_column_count
from lbf_spark.indexes.blocks import Cut
from lbf_spark.indexes.manifest import Column, Manifest
from lbf_spark.plugin import scans
from lbf_spark.plugin.scans import Scan, ScanFile
from lbf_spark.spark import session
from lbf_spark.spark.frames import columns
from lbf_spark.spark.frames.columns import Typed
from lbf_spark.spark.runtimes import classic

_UNSAFE = re.compile("[^a-z0-9_]")
_LONGEST_NAME = 60


class IndexedTable:
    def __init__(self, frame: DataFrame, on: Any) -> None:
        session.require_frame(frame, "table")
        self.spark = frame.sparkSession
        if not session.of(self.spark).has_jvm or frame.isStreaming:
            raise LbfError(
                "Only a table at rest on classic Spark can be indexed, not a stream or over "
                "Connect: run jobs/index_table.py on the cluster."
            )
        keys = [key_of(frame, each) for each in (on if isinstance(on, list | tuple) else [on])]
        check_column_count(len(keys))
        fields = [key.key_field() for key in keys]
        selected = frame.select([key.column.alias(f"c{at}") for at, key in enumerate(keys)])
        scan = Scan.of(self.spark, classic.analyzed(selected), computes_keys=True)
        self.scan = _indexable(scan, len(classic.each(classic.analyzed(frame).collectLeaves())))
        self.fields = [
            replace(field, name=computed or field.name)
            for field, computed in zip(fields, self.scan.computed_keys, strict=True)
        ]
        self.name, self.address = self.scan.name, tuple(self.scan.origin)
        self.columns = tuple(
            Column(field.name, field.type, reading)
            for field, reading in zip(self.fields, self.scan.readings, strict=True)
        )
        self.file_count = len(self.scan.files)
        self.files = _identified(self.scan.files)

    @classmethod
    def of_index(cls, spark: SparkSession, index: Manifest) -> IndexedTable:
        frame = scans.reopened(spark, index.address, index.reader_options)
        return cls(frame, [column.name for column in index.columns])

    @property
    def index_name(self) -> str:
        """A key that can't be spelt in a file's name gets a digest, so that no two share one."""
        names = [field.name.lower() for field in self.fields]
        key = "-".join(_UNSAFE.sub("_", name) for name in names)
        if len(key) > _LONGEST_NAME or any(map(_UNSAFE.search, names)):
            key = f"{key[:_LONGEST_NAME]}+{sha256(json.dumps(names).encode()).hexdigest()[:12]}"
        stem, ending = self.scan.name_parts
        return f"{_UNSAFE.sub('_', stem.lower())[:_LONGEST_NAME]}-{key}{ending}"

    def files_now(self) -> dict[str, ScanFile]:
        return _identified(self.scan.again().files)

    def reliable(self, ids: list[str]) -> list[str]:
        """Less the files that a later query could read differently. It waits until changes show."""
        files = [self.files[name] for name in ids]
        scans.wait_until_changes_show(files)
        unreliable = self.scan.unreliable(files)
        if left_out := len(unreliable) + self.file_count - len(self.files):
            log.warning(
                "%d of the %d files of %s are not indexed, so every query reads them. A change to "
                "them would not show, or other jobs may read their keys differently: see Limits in "
                "docs/indexes.md.",
                left_out,
                self.file_count,
                self.name,
            )
        return [name for name in ids if self.files[name].path not in unreliable]

    def rows(self, ids: list[str]) -> DataFrame:
        """Every row that these files hold: the key's wire columns, and `file`."""
        return self.scan.rows(self.files[name] for name in ids).select(*self._wires(), "file")

    def numbered_rows(self, ids: list[str]) -> DataFrame:
        """The same, with `row` before `file`."""
        rows = self.scan.rows((self.files[name] for name in ids), with_numbers=True)
        return rows.select(*self._wires(), "row", "file")

    def cut(self, name: str, rows: int) -> Cut:
        return (
            Cut.of(rows, self.files[name].block_marks) if self.scan.numbers_its_rows else Cut(rows)
        )

    def _wires(self) -> list[SparkColumn]:
        return [
            columns.to_wire(F.col(f"c{at}"), field.type).alias(f"c{at}")
            for at, field in enumerate(self.fields)
        ]


def key_of(frame: DataFrame, given: Any, side: str = "The table") -> Typed:
    """A column, a struct's field, or a function of one: as a Column, or as SQL."""
    if isinstance(given, str) and ("(" not in given or given in frame.columns):
        return columns.find(frame, given, side)
    if not isinstance(given, str) and type(given).__name__ != "Column":
        raise LbfError(f"on must be a name, a Column or a list of them, not {type(given)}.")
    column = F.expr(given) if isinstance(given, str) else given
    try:
        (field,) = frame.select(column).schema.fields
    except AnalysisException as error:
        raise LbfError(f"{side} can't give that key: {session.gist(error)}.") from None
    return Typed(field.name, column, field.dataType.simpleString())


def _indexable(scan: Scan | None, sources: int) -> Scan:
    if sources > 1 or (scan and not scan.is_whole):
        raise LbfError(
            "An index covers whole files: pass the table itself, with no filter, join or limit."
        )
    if scan is None:
        raise LbfError(
            "This can't be indexed. Only Parquet, ORC, Delta and Iceberg tables can be, with no "
            "step above them."
        )
    if scan.refusals:
        raise LbfError(f"This can't be indexed. {scan.refusals[0]}")
    if not scan.root:
        raise LbfError("The table has no folder: read it by its path or its name.")
    return scan


def _identified(listed: Iterable[ScanFile]) -> dict[str, ScanFile]:
    """Oldest first. Two files with one mark could not be told apart, so neither is indexed."""
    files = sorted(listed, key=lambda file: (file.time, file.path))
    marks = Counter(file.mark for file in files)
    return {file.id: file for file in files if file.id and marks[file.mark] == 1}
