"""Cut keys into stretches of even density, and keep those that a keyed backup would not beat."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from lbf_spark.filter.arrays import Ints
from lbf_spark.filter.exact.stretches import MAX_KEYS, MAX_WIDTH, ExactSet, Stretch, cheapest

_BLOCK = 32  # Gaps that share one idea of a typical gap
_MOST_PIECES = 100_000


@dataclass(frozen=True, eq=False)
class KeyedPrice:
    """What a key costs outside the stretches."""

    rate: float
    cap: float
    overhead: float
    key_count: int
    negatives: Ints | None = None  # Sorted. A model raises the rate where they are scarce.

    def bits(self, keys: int, low: int, high: int) -> float:
        rate = self.rate
        if self.negatives is not None:
            seen = np.searchsorted(self.negatives, high, "right") - np.searchsorted(
                self.negatives, low
            )
            share = (int(seen) + 1) / len(self.negatives)
            rate = min(self.cap, max(rate, rate * keys / self.key_count / share))
        return -math.log2(rate) * self.overhead

    @property
    def widest_gap(self) -> float:
        """Keys that are typically further apart than this can't be cheaper stored exactly."""
        return float(self.rate**-self.overhead)


def cut(keys: Ints, price: KeyedPrice) -> ExactSet:
    """`keys` are sorted and distinct."""
    return ExactSet(
        [
            Stretch.of(keys[start:end])
            for start, end in _merged(keys, _pieces(keys, price.widest_gap))
            if 8 * _size(keys, start, end)
            <= (end - start) * price.bits(end - start, int(keys[start]), int(keys[end - 1]))
        ]
    )


def may_be_dense(sample: Ints, price: KeyedPrice) -> bool:
    """From a uniform sample of the distinct keys."""
    gaps = np.diff(np.sort(sample)).view(np.uint64) * (len(sample) / max(price.key_count, 1))
    return bool(len(gaps) and np.mean(gaps < price.widest_gap) > 0.01)


def _pieces(keys: Ints, widest_gap: float) -> list[int]:
    """Candidate cuts: at gaps far wider than their neighbours, and at even steps between."""
    gaps = np.diff(keys).view(np.uint64).astype(np.float32)  # A gap can pass 2^63.
    if not len(gaps) or np.mean(gaps < widest_gap) < 0.001:
        return []
    blocks = np.pad(gaps, (0, -len(gaps) % _BLOCK), "reflect").reshape(-1, _BLOCK)
    typical = np.pad(np.median(blocks, axis=1), 1, "edge")
    nearby = np.minimum.reduce([typical[:-2], typical[1:-1], typical[2:]])
    excess = gaps / np.repeat(nearby, _BLOCK)[: len(gaps)]
    wide = np.flatnonzero((excess > 64) & (np.repeat(nearby, _BLOCK)[: len(gaps)] < widest_gap))
    wide = wide[np.argsort(excess[wide])[-_MOST_PIECES:]]
    steps = np.arange(0, len(keys), max(256, len(keys) // 4096))
    return [*np.union1d(steps, wide + 1).tolist(), len(keys)]


def _merged(keys: Ints, cuts: list[int]) -> Iterator[tuple[int, int]]:
    start = 0
    for middle, end in pairwise(cuts[1:]):
        if _size(keys, start, end) > _size(keys, start, middle) + _size(keys, middle, end):
            yield start, middle
            start = middle
    if cuts:
        yield start, len(keys)


def _size(keys: Ints, start: int, end: int) -> int:
    width = int(keys[end - 1]) - int(keys[start]) + 1
    fits = width <= MAX_WIDTH and end - start <= MAX_KEYS
    return cheapest(end - start, width)[0] if fits else 16 * (end - start) + 2**40
