"""Read a job's input: Parquet, ORC, JSON, CSV or a catalog table."""

from __future__ import annotations

import re
import tempfile
import uuid
from collections import deque
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from pyspark.sql import DataFrame, SparkSession

from lbf_spark.built.sources.recording import COPY_OF
from lbf_spark.cli.csv_layout import loose
from lbf_spark.cli.launch import is_local_path
from lbf_spark.cli.records import CsvRecords, JsonRecords
from lbf_spark.cli.text_files import TextFile
from lbf_spark.errors import LbfError, suggest
from lbf_spark.filter.disk import local_path
from lbf_spark.spark.runtimes import classic
from lbf_spark.spark.shipping import artifacts, storage

_FORMATS = {
    **dict.fromkeys(("parquet", "parq", "pq"), "parquet"),
    **dict.fromkeys(("json", "jsonl", "ndjson"), "json"),
    **dict.fromkeys(("csv", "tsv", "txt"), "csv"),
    "orc": "orc",
}
_MAGIC = {b"PAR1": "parquet", b"ORC": "orc", b"{": "json", b"[": "json"}
_TABLE_NAME = re.compile(r"\w+(\.\w+){0,2}")


def format_by_name(path: str) -> str | None:
    extensions = reversed(path.lower().rstrip("/").rpartition("/")[2].split(".")[1:])
    return next((_FORMATS[extension] for extension in extensions if extension in _FORMATS), None)


class Source:
    """`role` is how the flags call it: build, probe, keys or table. A table has a `name` too."""

    def __init__(
        self, role: str, path: str, kind: str | None, options: Mapping[str, str], name: str = ""
    ) -> None:
        self.role, self.path, self.format, self.options = role, path, kind, options
        self._scope = name and f"{name}:"
        self.is_text = False  # Known once it is read
        self._lowered = {name.lower(): value for name, value in options.items()}

    def check_early(self, conf: Mapping[str, str]) -> None:
        """Before Spark starts, where this can only be a path on this machine."""
        is_name = _TABLE_NAME.fullmatch(self.path) and not format_by_name(self.path)
        is_special = (
            re.search(r"^(table|file):|[*?[{]", self.path) or (self.format or "csv") not in _FORMATS
        )
        is_local = not is_name and not is_special and is_local_path(self.path, conf)
        if is_local and not local_path(self.path).exists():
            raise self._missing()

    def _missing(self) -> LbfError:
        return LbfError(f"{self.path}: There is no such path or table; check --{self.role}.")

    def read(self, spark: SparkSession, needed: list[str]) -> DataFrame:
        """The data, with the `needed` columns under exactly those names."""
        self._spark, self._key = spark, needed[0] if needed else ""
        frame = self._read()
        if not frame.columns:
            raise LbfError(f"{self.path}: It is empty; check --{self.role}.")
        for name in needed:
            if name not in frame.columns:
                near = [column for column in frame.columns if loose(column) == loose(name)]
                if len(near) != 1:
                    raise LbfError(
                        f"{self.path} has no column {name!r}: {suggest(name, frame.columns)}"
                    )
                frame = frame.withColumnRenamed(near[0], name)
        return frame

    def place_of(self, value: str) -> str:
        """The file and line of a value, for an error."""
        for file in self._text_files() if self.is_text else ():
            for record in self._new_records().read(file):
                if value in (record.values or ()):
                    return f"{file.name}: Line {record.line}"
        return self.path

    def _read(self) -> DataFrame:
        spark = self._spark
        reader = spark.read.options(**self.options)
        if self.format == "table" or self.path.startswith("table:"):
            return reader.table(self.path.removeprefix("table:"))
        if self.format and self.format not in _FORMATS:
            return reader.format(self.format).load(self.path)
        with storage.explained("list", self.path):
            system, target = storage.locate(spark, self.path)
            pattern = storage.no_glob(self.path) if system.exists(target) else self.path
            if not system.exists(target) and not list(system.globStatus(target) or []):
                if _TABLE_NAME.fullmatch(self.path) and _is_table(spark, self.path):
                    return reader.table(self.path)
                raise self._missing()
            is_a_folder = system.isDirectory(target)
            if not self.format and is_a_folder and system.exists(target.suffix("/_delta_log")):
                return reader.format("delta").load(self.path)  # As Parquet it has deleted rows too.
            self._root = target.toUri().getPath()
            self._files = sorted(reader.format("binaryFile").load(pattern).inputFiles())
        if not self._files:
            raise LbfError(f"{self.path}: It holds no data; check the path.")
        self._kind = _FORMATS.get(self.format or "") or self._detect()
        self.is_text = self._kind in ("csv", "json")
        if self.is_text:
            return self._read_text(pattern)
        # By default Spark takes every file to have the first one's columns.
        options = {"mergeschema": "true", **self._lowered}
        return spark.read.options(**options).format(self._kind).load(pattern)

    def _hadoop_path(self, uri: str) -> Any:
        jvm = classic.jvm_of(self._spark)
        return jvm.org.apache.hadoop.fs.Path(jvm.java.net.URI(uri))

    def _detect(self) -> str:
        if kind := format_by_name(self._files[0]):
            return kind
        path = self._hadoop_path(self._files[0])
        stream = path.getFileSystem(classic.hadoop_conf(self._spark)).open(path)
        start = bytes(stream.readNBytes(4))
        stream.close()
        for magic, kind in _MAGIC.items():
            if start.startswith(magic):
                return kind
        raise LbfError(
            f"{self.path}: Its format is unknown; pass --{self.role}-format {self._scope}csv, "
            "or json or the like."
        )

    def _new_records(self) -> CsvRecords | JsonRecords:
        return (CsvRecords if self._kind == "csv" else JsonRecords)(self._lowered, self._key)

    def _text_files(self) -> Iterator[TextFile]:
        encoding = self._lowered.get("encoding") or self._lowered.get("charset")
        for uri in self._files:
            name = re.sub(r"^file:/+", "/", unquote(uri))
            with storage.local_copy(self._spark, self._hadoop_path(uri)) as copy:
                yield TextFile(name, copy, encoding, f"--{self.role}-option {self._scope}")

    def _read_text(self, pattern: str) -> DataFrame:
        """Check every byte here. Spark then reads the files, or tidy copies where it would err."""
        records, is_plain = self._new_records(), True
        for file in self._text_files():
            deque(records.read(file), 0)
            is_plain &= file.spark_can_decode
        try:
            options = {"mode": "FAILFAST", **records.spark_options(), "encoding": "UTF-8"}
        except LbfError as error:
            raise LbfError(f"{self.path}: {error}") from None
        options.pop("charset", None)
        if not is_plain or records.needs_tidying:
            options[COPY_OF], pattern = pattern, storage.no_glob(self._tidied())
            options.pop("pathglobfilter", None)
        frame = self._spark.read.options(**options).format(self._kind).load(pattern)
        return frame.toDF(*(name.strip() for name in frame.columns))

    def _tidied(self) -> str:
        folder = Path(tempfile.mkdtemp(dir=artifacts.scratch()))
        for number, file in enumerate(self._text_files()):
            # Folders such as day=3 are columns.
            below = file.name.partition(self._root)[2].split("/")[:-1]
            target = folder.joinpath(*(part for part in below if "=" in part), f"{number}.txt")
            target.parent.mkdir(parents=True, exist_ok=True)
            with target.open("w", encoding="utf-8", newline="") as copy:
                copy.writelines(f"{record.text}\n" for record in self._new_records().read(file))
        if re.fullmatch(r"local(\[.*\])?", self._spark.sparkContext.master or ""):
            return f"file:{folder}"
        system, shared = storage.locate(self._spark, f"lbf-staging-{uuid.uuid4().hex[:8]}")
        system.copyFromLocalFile(True, storage.local(self._spark, folder), shared)
        system.deleteOnExit(shared)
        return str(shared.toString())


def _is_table(spark: SparkSession, name: str) -> bool:
    try:
        return spark.catalog.tableExists(name)
    except Exception:  # A file's name need not be a legal table name.
        return False
