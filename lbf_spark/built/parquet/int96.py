"""Refuse the INT96 timestamps that pyarrow reads otherwise than Spark."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from lbf_spark.built.parquet.conversion import leaves, refusal

# pyarrow takes both parts of an INT96 as unsigned, and Spark as signed. In milliseconds, a negative
# day shows outside the first range. A negative time of day, as some writers give a time before
# 1970, shows inside the second.
_PLAIN_MILLIS = (-180 * 10**12, 9 * 10**15)
_WRAPPED_MILLIS = (2**63 // 10**6, 2**64 // 10**6)
# In a footer's Thrift: a column's type, INT96, and its repetition, just before its name
_IN_THE_SCHEMA = re.compile(rb"\x15\x06\x25([\x00\x02\x04])\x18")
_AS_TWELVE_BYTES = b"\x15\x0e\x15\x18\x15\\1\x18"


def require_plain(stream: Any, metadata: Any, group: int, names: list[str], rows: int) -> None:
    """In microseconds a misread value can wrap round to any date, so these are read once more."""
    schema = map(metadata.schema.column, range(metadata.num_columns))
    paths = [leaf.path for leaf in schema if leaf.physical_type == "INT96"]
    for name in (n for n in names if any(f"{path}.".startswith(f"{n}.") for path in paths)):
        file = pq.ParquetFile(stream, metadata=metadata, coerce_int96_timestamp_unit="ms")
        is_from_spark = b"org.apache.spark.version" in (metadata.metadata or {})
        has_zeros = is_odd = False
        for leaf in _leaves_of(file, group, name, rows):
            if getattr(leaf.type, "unit", "") == "ms":
                millis = leaf.cast(pa.int64()).drop_null().to_numpy()
                is_wrapped = (millis >= _WRAPPED_MILLIS[0]) & (millis <= _WRAPPED_MILLIS[1])
                is_odd |= bool(((millis < _PLAIN_MILLIS[0]) | (millis > _PLAIN_MILLIS[1])).any())
                is_odd |= bool(is_wrapped.any()) and not is_from_spark
                has_zeros |= not millis.all()
        if is_odd or (has_zeros and not _has_no_day_zero(stream, metadata, group, name, rows)):
            raise refusal(f"{name} has an INT96 timestamp that pyarrow may misread")


def _has_no_day_zero(stream: Any, metadata: Any, group: int, name: str, rows: int) -> bool:
    """pyarrow gives 1970 for Julian day 0 too. Only the stored bytes tell the two apart."""
    sink = pa.BufferOutputStream()
    metadata.write_metadata_file(sink)
    footer = _IN_THE_SCHEMA.sub(_AS_TWELVE_BYTES, sink.getvalue().to_pybytes()[4:-8])
    patched = b"PAR1" + footer + len(footer).to_bytes(4, "little") + b"PAR1"
    file = pq.ParquetFile(stream, metadata=pq.read_metadata(pa.BufferReader(patched)))
    if any(file.schema.column(at).physical_type == "INT96" for at in range(metadata.num_columns)):
        return False
    for leaf in _leaves_of(file, group, name, rows):
        if leaf.type == pa.binary(12):
            stored = np.frombuffer(b"".join(leaf.drop_null().to_pylist()), "<i4")
            if not stored[2::3].all():
                return False
    return True


def _leaves_of(file: Any, group: int, name: str, rows: int) -> Iterator[pa.Array]:
    for batch in file.iter_batches(rows, [group], [name], False):
        for column in batch.columns:
            yield from leaves(column)
