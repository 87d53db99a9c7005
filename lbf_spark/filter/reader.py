"""Bounds-checked reading of little-endian bytes."""

from __future__ import annotations

import struct
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lbf_spark.errors import FormatError


def require(condition: object, fault: str) -> None:
    if not condition:
        raise FormatError(f"The filter is malformed ({fault}): build it again.")


def sized(payload: bytes) -> bytes:
    return struct.pack("<I", len(payload)) + payload


class Reader:
    def __init__(self, data: bytes | memoryview) -> None:
        self._data = memoryview(data)
        self._position = 0

    @property
    def remaining(self) -> int:
        return len(self._data) - self._position

    def take(self, count: int) -> memoryview:
        require(0 <= count <= self.remaining, "a length runs past the end")
        self._position += count
        return self._data[self._position - count : self._position]

    def unpack(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack("<" + layout, self.take(struct.calcsize("<" + layout)))

    def array(self, dtype: str, count: int) -> NDArray[Any]:
        return np.frombuffer(self.take(count * np.dtype(dtype).itemsize), dtype)

    def sized(self) -> memoryview:
        return self.take(self.unpack("I")[0])
