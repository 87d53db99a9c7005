"""Stretches of integers, each a run, a bitmap, a list of its keys or a list of its gaps."""

from __future__ import annotations

import struct
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lbf_spark.filter.arrays import Bools, Ints
from lbf_spark.filter.exact import elias_fano
from lbf_spark.filter.reader import Reader, require, sized

RUN, BITMAP, KEYS, GAPS = range(4)
_HEADER = "BqqI"
_HEADER_BYTES = 25
MAX_WIDTH = 2**62
MAX_KEYS = 2**32 - 1


def cheapest(keys: int, width: int) -> tuple[int, int]:
    """Bytes in the file, and the kind that takes them."""
    if keys == width:
        return _HEADER_BYTES, RUN
    size, kind = min(
        ((width + 7) // 8, BITMAP),
        (elias_fano.size(keys, width), KEYS),
        (elias_fano.size(width - keys, width), GAPS),
    )
    return _HEADER_BYTES + size, kind


class Stretch(NamedTuple):
    kind: int
    low: int
    high: int
    keys: int
    table: bytes

    @classmethod
    def of(cls, keys: Ints) -> Stretch:
        """`keys` are sorted and distinct."""
        low, high = int(keys[0]), int(keys[-1])
        offsets, width = keys - low, high - low + 1
        kind, table = cheapest(len(keys), width)[1], b""
        if kind == KEYS:
            table = elias_fano.encode(offsets, width)
        elif kind != RUN:
            held = np.zeros(width, np.bool_)
            held[offsets] = True
            if kind == GAPS:
                table = elias_fano.encode(np.flatnonzero(~held), width)
            else:
                table = np.packbits(held, bitorder="little").tobytes()
        return cls(kind, low, high, len(keys), table)

    def listed(self) -> Ints:
        """The keys or gaps that its list names."""
        width = self.high - self.low + 1
        require(0 < width <= MAX_WIDTH and self.kind <= GAPS, "a stretch's bounds or kind")
        require(self.kind != BITMAP or len(self.table) == (width + 7) // 8, "a bitmap's size")
        if self.kind in (RUN, BITMAP):
            return np.empty(0, np.int64)
        count = self.keys if self.kind == KEYS else width - self.keys
        return elias_fano.decode(np.frombuffer(self.table, np.uint8), count, width) + self.low


class ExactSet:
    """It answers for every integer inside a stretch, and leaves the others to the backups."""

    def __init__(self, stretches: Sequence[Stretch] = ()) -> None:
        self.stretches = list(stretches)
        self.keys = sum(each.keys for each in stretches)
        columns = np.array([each[:3] for each in stretches], np.int64).reshape(-1, 3)
        self._kinds, self._lows, self._highs = columns.T.copy()
        require((self._lows[1:] > self._highs[:-1]).all(), "its stretches are out of order")
        self._listed = np.concatenate([np.empty(0, np.int64), *map(Stretch.listed, stretches)])
        bitmaps = [each.table if each.kind == BITMAP else b"" for each in stretches]
        self._bitmaps = np.frombuffer(b"".join(bitmaps), np.uint8)
        self._bitmap_starts = np.cumsum([0, *map(len, bitmaps)])

    def __bool__(self) -> bool:
        return bool(self.stretches)

    def outline(self) -> ExactSet:
        """The same bounds with no tables, for telling which keys are left over."""
        return ExactSet([Stretch(RUN, each.low, each.high, 0, b"") for each in self.stretches])

    def _stretch_of(self, values: Ints) -> tuple[Ints, Bools]:
        at = np.minimum(np.searchsorted(self._highs, values), len(self._highs) - 1)
        return at, (values >= self._lows[at]) & (values <= self._highs[at])

    def covers(self, values: Ints) -> Bools:
        return self._stretch_of(values)[1]

    def find(self, values: Ints) -> tuple[Bools, Bools]:
        """Which values lie inside a stretch, and which are members."""
        at, inside = self._stretch_of(values)
        kinds = np.where(inside, self._kinds[at], -1)
        found: Bools = kinds == RUN
        if len(which := np.flatnonzero(kinds == BITMAP)):
            offsets = values[which] - self._lows[at[which]]
            cells = self._bitmaps[self._bitmap_starts[at[which]] + (offsets >> 3)]
            found[which] = cells >> (offsets & 7) & 1
        if len(which := np.flatnonzero(kinds >= KEYS)):
            nearest = self._listed.take(np.searchsorted(self._listed, values[which]), mode="clip")
            found[which] = (nearest == values[which]) == (kinds[which] == KEYS)
        return inside, found

    def to_bytes(self) -> bytes:
        parts = (
            struct.pack("<" + _HEADER, *each[:4]) + sized(each.table) for each in self.stretches
        )
        return struct.pack("<I", len(self.stretches)) + b"".join(parts)

    @classmethod
    def read(cls, reader: Reader) -> ExactSet:
        stretches = []
        for _ in range(reader.unpack("I")[0]):
            kind, low, high, keys = reader.unpack(_HEADER)
            stretches.append(Stretch(kind, low, high, keys, bytes(reader.sized())))
        return cls(stretches)
