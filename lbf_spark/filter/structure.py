"""An opened filter, and the membership test: encode, route, PRF, backup."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lbf_spark.filter import fileformat
from lbf_spark.filter.arrays import Bools, groups
from lbf_spark.filter.fileformat import Entry
from lbf_spark.filter.keyring import Keyring
from lbf_spark.filter.keys.convert import named_columns, to_rows
from lbf_spark.filter.keys.encoding import MAX_KEY_BYTES, encode
from lbf_spark.filter.learning.routing import Routing
from lbf_spark.filter.prf import Digests

_CHUNK = 12_000  # Rows per backup and pass: larger working arrays fall out of the CPU's cache.


@dataclass(frozen=True, eq=False, repr=False)
class Structure:
    data: bytes
    keyring: Keyring
    routing: Routing
    cap: float
    entries: list[list[Entry]]  # By shard, then region

    @classmethod
    def open(cls, data: bytes, keyring: Keyring) -> Structure:
        return cls(data, keyring, *fileformat.read(data, keyring))

    def contains(self, keys: Any) -> Bools:
        """Test keys in any supported container. A NULL is no member."""
        rows, whole = to_rows(named_columns(keys), self.routing.fields, len(self.routing.keys))
        if whole is None:
            return self.test(rows)
        found = np.zeros(len(whole), np.bool_)
        found[whole] = self.test(rows)
        return found

    def test(self, rows: pa.Table) -> Bools:
        """Test canonical rows."""
        found = np.zeros(len(rows), np.bool_)
        step = _CHUNK * min(16, len(self.entries) * self.routing.regions)
        for start in range(0, len(rows), step):
            found[start : start + step] = self._test_chunk(rows.slice(start, step))
        return found

    def _test_chunk(self, rows: pa.Table) -> Bools:
        encoded = encode(rows, len(self.routing.keys))
        found = np.zeros(len(rows), np.bool_)
        if encoded.type != pa.int64():
            lengths = pc.binary_length(encoded).to_numpy()
            if lengths.max() > MAX_KEY_BYTES:  # No build holds such a key.
                fits = lengths <= MAX_KEY_BYTES
                found[fits] = self.test(rows.filter(fits))
                return found
        if self.routing.regions == 1:
            return self._test_region(0, self.keyring.prf(0)(encoded))
        for region, which in groups(self.routing.route(rows), self.routing.regions):
            if any(shard[region].backup for shard in self.entries):
                digests = self.keyring.prf(region)(encoded.take(which))
                found[which] = self._test_region(region, digests)
        return found

    def _test_region(self, region: int, digests: Digests) -> Bools:
        shards = len(self.entries)
        if shards == 1 and (backup := self.entries[0][region].backup):
            return backup.contains(digests)
        found = np.zeros(digests.size, np.bool_)
        for shard, which in groups(digests.shard(shards), shards):
            if backup := self.entries[shard][region].backup:
                found[which] = backup.contains(digests.take(which))
        return found
