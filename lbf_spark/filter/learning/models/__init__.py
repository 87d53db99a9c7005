"""Models. A new kind of term is a file here, an entry in KINDS, and its Java twin."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from lbf_spark.filter.arrays import Ints
from lbf_spark.filter.keys.encoding import Field
from lbf_spark.filter.learning.models.base import Term
from lbf_spark.filter.learning.models.forest import Forest
from lbf_spark.filter.learning.models.ngrams import Ngrams
from lbf_spark.filter.learning.models.pickled import Pickled
from lbf_spark.filter.learning.models.steps import Steps
from lbf_spark.filter.reader import Reader, require, sized

KINDS: dict[int, type[Term]] = {kind.code: kind for kind in (Steps, Forest, Ngrams, Pickled)}
MAX_MODEL_BYTES = 1 << 29
_CHUNK = 1 << 12  # Keeps a term's working arrays in the CPU's cache.


@dataclass(frozen=True)
class Model:
    """A sum of terms. With none, every row scores 0."""

    terms: tuple[Term, ...] = ()

    @property
    def drift(self) -> int:
        return sum(term.drift for term in self.terms)

    def score(self, rows: pa.Table) -> Ints:
        total = np.zeros(len(rows), np.int64)
        for term in self.terms:
            for start in range(0, len(rows), _CHUNK):
                total[start : start + _CHUNK] += term.score(rows.slice(start, _CHUNK))
        return total

    def describe(self) -> str:
        return " + ".join(term.describe() for term in self.terms) or "none"

    @cached_property
    def packed(self) -> bytes:
        plain = b"".join(bytes([term.code]) + sized(term.to_bytes()) for term in self.terms)
        return zlib.compress(plain) if plain else b""

    @classmethod
    def unpack(cls, packed: bytes | memoryview, fields: Sequence[Field]) -> Model:
        if not len(packed):
            return cls()
        inflater = zlib.decompressobj()
        try:
            reader = Reader(inflater.decompress(packed, MAX_MODEL_BYTES))
        except zlib.error:
            reader = Reader(b"")
        require(inflater.eof, "the model doesn't decompress")
        terms = []
        while reader.remaining:
            (code,) = reader.unpack("B")
            require(code in KINDS, f"model kind {code} is unknown to this release")
            terms.append(KINDS[code].read(Reader(reader.sized()), fields))
        model = cls(tuple(terms))
        vars(model)["packed"] = bytes(packed)  # A classifier would not pickle to the same bytes.
        return model
