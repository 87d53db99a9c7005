"""Read a job's input: Parquet, ORC, JSON lines, CSV or a catalog table."""

from __future__ import annotations

import bz2
import re
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from lbf_spark.cli.csv_layout import loose, sniff
from lbf_spark.errors import LbfError, suggest
from lbf_spark.spark.frames import columns
from lbf_spark.spark.shipping import storage

_FORMATS = {
    **dict.fromkeys(("parquet", "parq", "pq"), "parquet"),
    **dict.fromkeys(("json", "jsonl", "ndjson"), "json"),
    **dict.fromkeys(("csv", "tsv", "txt"), "csv"),
    "orc": "orc",
}
_MAGIC = {b"PAR1": "parquet", b"ORC": "orc", b"{": "json"}
_TIDIED_BYTES = 32 << 20  # A CSV up to this size is checked whole, and tidied on the driver.


@dataclass(frozen=True)
class Source:
    """`role` is how the flags call it: build, probe or keys."""

    role: str
    path: str
    format: str | None
    options: Mapping[str, str]

    def read(self, spark: SparkSession, needed: list[str]) -> DataFrame:
        """The data, with the `needed` columns under exactly those names."""
        try:
            frame = self._read(spark, needed[0])
        except LbfError as error:
            raise LbfError(f"{self.path}: {error}") from None
        for name in needed:
            if name not in frame.columns:
                near = [column for column in frame.columns if loose(column) == loose(name)]
                if len(near) != 1:
                    raise LbfError(
                        f"{self.path} has no column {name!r}: {suggest(name, frame.columns)}"
                    )
                frame = frame.withColumnRenamed(near[0], name)
        return frame

    def _read(self, spark: SparkSession, key: str) -> DataFrame:
        reader = spark.read.options(**self.options)
        if self.format == "table" or self.path.startswith("table:"):
            return reader.table(self.path.removeprefix("table:"))
        if self.format and self.format not in _FORMATS:
            return reader.format(self.format).load(self.path)
        files = _data_files(spark, self.path)
        if files is None:
            if re.fullmatch(r"\w+(\.\w+){0,2}", self.path) and _is_table(spark, self.path):
                return reader.table(self.path)
            raise LbfError(f"There is no such path or table; check --{self.role}.")
        first = files[0].getPath().toString()
        kind = _FORMATS.get(self.format or "") or self._detect(spark, first)
        if kind == "csv":
            return self._read_csv(spark, first, len(files) == 1, key)
        if kind == "json":  # Spark's default turns a bad line into a row of NULLs.
            reader = spark.read.options(**{"mode": "FAILFAST", **self.options})
        return reader.format(kind).load(self.path)

    def _detect(self, spark: SparkSession, file: str) -> str:
        for extension in reversed(file.lower().rpartition("/")[2].split(".")[1:]):
            if extension in _FORMATS:
                return _FORMATS[extension]
        start = storage.read_start(spark, file, 4)
        for magic, kind in _MAGIC.items():
            if start.startswith(magic):
                return kind
        raise LbfError(
            f"Its format is unknown; pass --{self.role}-format parquet, orc, json or csv."
        )

    def _read_csv(self, spark: SparkSession, first: str, is_only: bool, key: str) -> DataFrame:
        given = {name.lower(): value for name, value in self.options.items()}
        start, is_whole = _text_start(spark, first)
        layout = sniff(start, is_whole, given, key, f"--{self.role}-option")
        if not layout.text.strip():
            raise LbfError("It is empty; a CSV file needs at least a header.")
        # Every column stays text unless asked, so that an id keeps its leading zeros.
        options: dict[str, Any] = {"header": True, "escape": '"', "mode": "FAILFAST"}
        options |= {"ignoreleadingwhitespace": layout.is_padded} | given | {"sep": layout.delimiter}
        options.pop("delimiter", None)
        # Spark matches several files' columns by position, unless told to check their headers.
        options["enforceschema"] = given.get("enforceschema", is_only)
        if is_whole and is_only and not (layout.spark_can_read and _is_regular(layout.text)):
            options["encoding"] = "UTF-8"
            frame = spark.read.options(**options).csv(
                spark.sparkContext.parallelize(layout.records())
            )
        elif layout.has_preamble or layout.encoding.startswith(("utf-16", "utf-32")):
            raise LbfError(
                f"A title above the header, or UTF-16, is read only in one file of up to "
                f"{_TIDIED_BYTES >> 20} MB; save it as UTF-8 with the header first."
            )
        else:
            has_quoted_break = any(line.count('"') % 2 for line in layout.text.split("\n")[:-1])
            frame = spark.read.options(**{"multiline": has_quoted_break, **options}).csv(self.path)
        frame = frame.toDF(*(name.strip() for name in frame.columns))
        return frame.where(
            columns.any_of(F.col(columns.quoted(c)).isNotNull() for c in frame.columns)
        )


def _is_regular(text: str) -> bool:
    """One kind of line ending, and no line that is blank but for spaces or delimiters."""
    endings = set(re.findall(r"\r\n|\r|\n", text))
    return len(endings) <= 1 and not re.search(r"^[ \t,;|]+\r?$", text, re.MULTILINE)


def _is_table(spark: SparkSession, name: str) -> bool:
    try:
        return spark.catalog.tableExists(name)
    except Exception:  # A file's name need not be a legal table name.
        return False


def _data_files(spark: SparkSession, path: str) -> list[Any] | None:
    """The first two files that Spark would read, or None if the path doesn't exist."""
    with storage.explained("list", path):
        system, pattern = storage.locate(spark, path)
        pending = list(system.globStatus(pattern) or [])
        if not pending:
            return None
        found: list[Any] = []
        while pending and len(found) < 2:
            status = pending.pop(0)
            if status.isDirectory():
                children = system.listStatus(status.getPath())[:50]
                pending[:0] = [
                    c for c in children if not c.getPath().getName().startswith((".", "_"))
                ]
            elif status.getLen():
                found.append(status)
    if not found:
        raise LbfError("It holds no data; check the path.")
    return found


def _text_start(spark: SparkSession, file: str) -> tuple[bytes, bool]:
    """The file's first bytes, decompressed, and whether they are all of it."""
    start = storage.read_start(spark, file, _TIDIED_BYTES)
    if not file.endswith((".gz", ".bz2")):
        return start, len(start) < _TIDIED_BYTES
    inflater: Any = zlib.decompressobj(31) if file.endswith(".gz") else bz2.BZ2Decompressor()
    try:
        text = inflater.decompress(start, _TIDIED_BYTES)
    except (zlib.error, OSError):
        raise LbfError("It can't be decompressed; copy it again.") from None
    return text, inflater.eof and not inflater.unused_data and len(start) < _TIDIED_BYTES
