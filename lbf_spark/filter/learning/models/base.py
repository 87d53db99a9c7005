"""What a model's term must provide."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import pyarrow as pa

from lbf_spark.filter.arrays import Ints
from lbf_spark.filter.keys.encoding import Field
from lbf_spark.filter.reader import Reader, require

LOG_ODDS_UNIT = 16  # Our own terms score in sixteenths of log-odds, so that they add up.


class Term(ABC):
    """Gives each canonical row an integer. A model's score is the sum of its terms."""

    code: ClassVar[int]
    # How far the score may differ between machines. The Java probe runs only terms with none.
    drift: ClassVar[int] = 0

    @abstractmethod
    def score(self, rows: pa.Table) -> Ints: ...

    @abstractmethod
    def describe(self) -> str: ...

    @abstractmethod
    def to_bytes(self) -> bytes: ...

    @classmethod
    @abstractmethod
    def read(cls, reader: Reader, fields: Sequence[Field]) -> Term: ...


def require_column(fields: Sequence[Field], column: int, is_bytes: bool) -> None:
    require(column < len(fields) and fields[column].is_bytes == is_bytes, "a model's column")
