"""Cells of any width from 0 to 32 bits, packed low bit first."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from lbf_spark.filter.arrays import Bytes


def cell_type(width: int) -> np.dtype[Any]:
    return np.dtype("u1" if width <= 8 else "u2" if width <= 16 else "u4")


def to_bits(cells: NDArray[Any], width: int) -> Bytes:
    """The low `width` bits of each cell, one bit per byte."""
    bits = np.unpackbits(cells.view(np.uint8), bitorder="little")
    return bits.reshape(len(cells), 8 * cells.itemsize)[:, :width].ravel()


def from_bits(bits: Bytes, count: int, width: int, dtype: np.dtype[Any]) -> NDArray[Any]:
    if not width:
        return np.zeros(count, dtype)
    padded = np.zeros((count, 8 * dtype.itemsize), np.uint8)
    padded[:, :width] = bits[: count * width].reshape(count, width)
    return np.packbits(padded.ravel(), bitorder="little").view(dtype)
