"""What Spark's own plans say about a join. All of it is advice: none of it bears on safety."""

from __future__ import annotations

import re
from dataclasses import dataclass

from pyspark.sql import DataFrame

from lbf_spark.spark import session

_UNITS = {"B": 0, "KiB": 1, "MiB": 2, "GiB": 3, "TiB": 4, "PiB": 5, "EiB": 6}
_STATISTICS = re.compile(r"Statistics\(sizeInBytes=([\d.E+]+) (\w+)(?:, rowCount=([\d.E+]+))?")
_UNKNOWN_BYTES = 2.0**55  # Spark's stand-in for no statistics is 8 EiB, scaled by projections.
_LEAF = re.compile(r"\w*Relation\w*|Range|LogicalRDD|ExternalRDD")
_STREAMS_ROWS = re.compile(r"Project|Filter|Union|Generate|Sample")
_FIXED_WIDTHS = {"boolean": 1, "tinyint": 1, "smallint": 2, "int": 4, "float": 4, "date": 4}
_COLUMNAR_COMPRESSION = 4


def _step(line: str) -> str:
    match = re.match(r"[ :|+-]*(?:\*\(\d+\) )?(\w*)", line)
    return match[1] if match else ""


def _bytes(line: str) -> float:
    match = _STATISTICS.search(line)
    return float(match[1]) * 1024.0 ** _UNITS[match[2]] if match else float("inf")


def row_width(frame: DataFrame) -> int:
    """Spark's own guess at a row's bytes."""
    types = [field.dataType.simpleString() for field in frame.schema.fields]
    return 8 + sum(
        _FIXED_WIDTHS.get(name, 8 if re.match("bigint|double|decimal|timestamp", name) else 20)
        for name in types
    )


@dataclass(frozen=True)
class SideStats:
    bytes: float | None
    rows: float | None  # Before any filter, so an upper bound
    width: int
    is_scan: bool  # Its first rows come without computing all of it.
    is_filtered: bool

    @classmethod
    def of(cls, frame: DataFrame) -> SideStats:
        width = row_width(frame)
        if frame.isStreaming:
            return cls(None, None, width, False, False)
        logical = session.explain(frame, "cost").split("== Physical Plan ==")[0]
        lines = [line for line in logical.splitlines() if _STATISTICS.search(line)]
        leaves = [line for line in lines if _LEAF.fullmatch(_step(line))]
        is_scan = all(line in leaves or _STREAMS_ROWS.fullmatch(_step(line)) for line in lines)
        is_filtered = any(_step(line) in ("Filter", "Sample") for line in lines)
        # Without column statistics Spark sizes a join as the product of its sides.
        size = min(_bytes(lines[0]), sum(map(_bytes, leaves))) if leaves else float("inf")
        if size >= _UNKNOWN_BYTES:
            return cls(None, None, width, is_scan, is_filtered)
        counts = [match[3] for line in leaves if (match := _STATISTICS.search(line))]
        if is_scan and all(counts):
            rows = sum(map(float, counts))
        elif (
            is_scan
            and len(leaves) == 1
            and "] parquet" in leaves[0]
            and (density := _rows_per_byte(frame))
        ):
            rows = _bytes(leaves[0]) * density
        else:
            rows = (
                size
                / width
                * (_COLUMNAR_COMPRESSION if re.search(r"\] (parquet|orc)", logical) else 1)
            )
        return cls(size, rows, width, is_scan, is_filtered)

    @property
    def volume(self) -> float | None:
        """Bytes as rows, not as files."""
        return None if self.rows is None else self.rows * self.width


def _rows_per_byte(frame: DataFrame) -> float | None:
    """From one Parquet footer: sorted keys compress so well that file size alone misleads."""
    spark = frame.sparkSession
    if session.is_connect(spark):
        return None
    apache = session.jvm_of(spark).org.apache
    try:
        files = frame._jdf.inputFiles()
        path = apache.hadoop.fs.Path(session.jvm_of(spark).java.net.URI(files[len(files) // 2]))
        file = apache.parquet.hadoop.util.HadoopInputFile.fromPath(path, session.hadoop_conf(spark))
        reader = apache.parquet.hadoop.ParquetFileReader.open(file)
        try:
            return float(reader.getRecordCount() / file.getLength())
        finally:
            reader.close()
    except Exception:  # The join itself will report a file that can't be read.
        return None


def shuffled_sides(joined: DataFrame) -> tuple[bool, ...] | None:
    """Whether each side is shuffled for this join. None when Spark broadcasts one of them."""
    lines = session.explain(joined, "simple").splitlines()
    top = next(
        (i for i, line in enumerate(lines) if re.search("Join$|Cartesian", _step(line))), None
    )
    if top is None:
        return False, False
    if _step(lines[top]).startswith("Broadcast"):
        return None
    indent = len(lines[top]) - len(lines[top].lstrip(" :|+-"))
    children = [
        i for i in range(top + 1, len(lines)) if lines[i][indent : indent + 2] in (":-", "+-")
    ]
    if len(children) < 2:
        return True, True
    return tuple(_step(lines[i + (_step(lines[i]) == "Sort")]) == "Exchange" for i in children[:2])
