"""What a backup filter must provide."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from lbf_spark.filter.arrays import Bools, Floats, Words
from lbf_spark.filter.prf import Digests
from lbf_spark.filter.reader import Reader

GOLDEN = 0x9E3779B97F4A7C15  # 2^64 / phi: odd, with no pattern in its bits.


def seed_for(attempt: int) -> int:
    return attempt * GOLDEN % 2**64


def scaled(bits32: Words, size: int) -> Words:
    """Map 32 uniform bits onto range(size) without dividing."""
    return (bits32 * np.uint64(size)) >> np.uint64(32)


class Backup(ABC):
    """An approximate set of digests. It never sees a key."""

    code: ClassVar[int]
    name: ClassVar[str]
    min_rate: ClassVar[float] = 2.0**-31

    @property
    @abstractmethod
    def rate(self) -> float:
        """The chance that a fresh digest passes this very table."""

    @staticmethod
    @abstractmethod
    def overhead(keys: Floats) -> Floats:
        """Bits spent per key for each halving of the rate, roughly, for planning."""

    @classmethod
    @abstractmethod
    def size(cls, keys: int, rate: float) -> int:
        """The length of `to_bytes()` unless construction has to grow the table."""

    @classmethod
    @abstractmethod
    def build(cls, digests: Digests, rate: float) -> Backup:
        """Hold every one of the distinct `digests`, with a rate of at most `rate`."""

    @abstractmethod
    def contains(self, digests: Digests) -> Bools: ...

    @abstractmethod
    def to_bytes(self) -> bytes: ...

    @classmethod
    @abstractmethod
    def read(cls, reader: Reader) -> Backup: ...
