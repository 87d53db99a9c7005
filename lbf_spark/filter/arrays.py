"""Array types and helpers shared by the data structure's parts."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

Ints = NDArray[np.int64]
Words = NDArray[np.uint64]
Bytes = NDArray[np.uint8]
Bools = NDArray[np.bool_]
Floats = NDArray[np.float64]


def flat(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    if isinstance(column, pa.ChunkedArray):
        return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    return column


def ints_of(column: pa.Array | pa.ChunkedArray) -> Ints:
    values: Ints = flat(column).to_numpy()
    return values


def sorted_distinct(values: Ints) -> Ints:
    """Several times faster than hashing."""
    ordered = np.sort(values)
    return ordered[np.append(True, ordered[1:] != ordered[:-1])] if len(ordered) else ordered


def bytes_of(column: pa.Array | pa.ChunkedArray) -> tuple[Bytes, Ints]:
    """A large_binary column's bytes, not copied, and offsets into them that start at 0."""
    array = flat(column)
    if not len(array):
        return np.empty(0, np.uint8), np.zeros(1, np.int64)
    _, offset_buffer, data_buffer = array.buffers()
    offsets = np.frombuffer(offset_buffer, np.int64, len(array) + 1, array.offset * 8)
    data = np.frombuffer(data_buffer or b"", np.uint8)
    return data[offsets[0] : offsets[-1]], offsets - offsets[0]


def binary_column(data: NDArray[Any], offsets: Ints) -> pa.Array:
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(np.ascontiguousarray(data))]
    return pa.Array.from_buffers(pa.large_binary(), len(offsets) - 1, buffers)


def fixed_width_column(values: NDArray[Any], width: int) -> pa.Array:
    """The memory of `values`, cut into byte strings of `width`."""
    return binary_column(values, np.arange(0, values.nbytes + 1, width, dtype=np.int64))


def groups(labels: NDArray[Any], count: int) -> Iterator[tuple[int, Ints]]:
    """Each label that occurs, from 0 to count - 1, with the positions that hold it."""
    small = labels.astype(np.uint8 if count <= 256 else np.uint16)  # NumPy radix-sorts these.
    order = np.argsort(small, kind="stable")
    ends = np.cumsum(np.bincount(small, minlength=count)).tolist()
    for label, (start, end) in enumerate(zip([0, *ends], ends, strict=False)):
        if end > start:
            yield label, order[start:end]
