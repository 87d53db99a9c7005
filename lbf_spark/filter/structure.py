"""An opened filter, and the membership test: encode, route, PRF, backup."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress, pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from lbf_spark.errors import LbfError
from lbf_spark.filter import fileformat
from lbf_spark.filter.arrays import Bools, Ints, groups, ints_of
from lbf_spark.filter.fileformat import Entry, Promises
from lbf_spark.filter.keyring import Keyring
from lbf_spark.filter.keys.convert import named_columns, to_rows
from lbf_spark.filter.keys.encoding import MAX_KEY_BYTES, check_length, encode
from lbf_spark.filter.learning.models.steps import Steps
from lbf_spark.filter.learning.routing import Routing
from lbf_spark.filter.prf import Digests
from lbf_spark.filter.reserve import KEY_NUMBER, Reserve

_INTEGER_TYPES = ("bigint", "date", "timestamp", "timestamp_ntz")
_PASSING_SHARE = 1e-3  # Of the filter's own rate
_CHUNK = 12_000  # Rows per backup and pass: larger working arrays fall out of the CPU's cache.


@dataclass(frozen=True, eq=False, repr=False)
class Structure:
    data: bytes
    keyring: Keyring
    routing: Routing
    promises: Promises
    entries: list[list[Entry]]  # By shard, then region
    reserves: tuple[Reserve, ...]  # A saved filter has at most one. `with_passing` adds another.

    @classmethod
    def open(cls, data: bytes, keyring: Keyring) -> Structure:
        return cls(data, keyring, *fileformat.read(data, keyring))

    @property
    def cap(self) -> float:
        return self.promises.cap

    @property
    def reserve(self) -> Reserve | None:
        return self.reserves[0] if self.reserves else None

    @cached_property
    def spans(self) -> Ints | None:
        """Rows of a lowest and a highest integer key, outside which nothing passes; if known."""
        routing, terms = self.routing, self.routing.model.terms
        is_one_integer = len(routing.fields) == 1 and routing.keys[0].type in _INTEGER_TYPES
        if not is_one_integer or any(reserve.keys for reserve in self.reserves):
            return None
        has_keys = np.array(
            [any(e.backup for e in region) for region in zip(*self.entries, strict=True)]
        )
        spans = [(each.low, each.high) for each in routing.exact.stretches]
        if len(terms) == 1 and isinstance(tree := terms[0], Steps):
            ends = [-(2**63), *tree.cuts.tolist(), 2**63 - 1]
            spans += compress(pairwise(ends), has_keys[routing.region_of(tree.values)])
        elif has_keys.any():
            return None
        return np.array(spans, np.int64).reshape(-1, 2)

    def new_tally(self) -> Ints:
        """Counts rows tested, rows kept, then rows rejected by each region and by the stretches."""
        return np.zeros(self.routing.regions + 3, np.int64)

    def contains(self, keys: Any, tally: Ints | None = None) -> Bools:
        """Test keys in any supported container. A NULL is no member."""
        rows, whole = to_rows(named_columns(keys), self.routing.fields, len(self.routing.keys))
        return self.test_some(rows, whole, tally)

    def test_some(self, rows: pa.Table, whole: Bools | None, tally: Ints | None) -> Bools:
        """`rows` are those of a longer batch that have a `whole` key."""
        if whole is None:
            return self.test(rows, tally)
        found = np.zeros(len(whole), np.bool_)
        found[whole] = self.test(rows, tally)
        if tally is not None:
            tally[0] += len(whole) - len(rows)
        return found

    def test(self, rows: pa.Table, tally: Ints | None = None) -> Bools:
        """Test canonical rows."""
        found, regions = np.zeros(len(rows), np.bool_), np.zeros(len(rows), np.uint8)
        step = _CHUNK * min(16, len(self.entries) * self.routing.regions)
        for start in range(0, len(rows), step):
            part = slice(start, start + step)
            found[part], regions[part] = self._test_chunk(rows.slice(start, step))
        if tally is not None:
            rejected = np.bincount(regions[~found], minlength=len(tally) - 2)
            tally += np.array([len(rows), np.count_nonzero(found), *rejected])
        return found

    def with_added(self, rows: pa.Table) -> Structure:
        reserve = self.required_reserve()
        if (
            not self.routing.model.drift
        ):  # Else a key that passes here might not on another machine.
            rows = rows.filter(~self.test(rows))
        return self._rewritten(self.promises, [self._filled(reserve, rows)])

    def with_passing(self, batches: Iterable[pa.Table], count: int) -> Structure:
        """A copy that also passes these `count` keys, with or without room for them."""
        # With twice the room, no unlucky fill can refuse a key.
        reserve = Reserve.of(2 * count, _PASSING_SHARE * (self.promises.fpr or self.cap))
        for keys in batches:
            reserve = self._filled(reserve, keys)
        return self._rewritten(self.promises, [*self.reserves, reserve])

    def with_source(self, source: dict[str, Any] | None) -> Structure:
        return self._rewritten(Promises(self.cap, self.promises.fpr, source), self.reserves)

    def sealed_anew(self) -> bytes:
        """The file in the newest format, under a fresh nonce."""
        return self._sealed(self.promises, self.reserves)

    def _filled(self, reserve: Reserve, keys: pa.Table) -> Reserve:
        if not len(keys):
            return reserve
        encoded = encode(keys, len(self.routing.keys))
        if encoded.type != pa.int64():
            check_length(pc.max(pc.binary_length(encoded)).as_py())
        return reserve.with_added(self.keyring.prf(KEY_NUMBER)(encoded))

    def _rewritten(self, promises: Promises, reserves: Sequence[Reserve]) -> Structure:
        return Structure.open(self._sealed(promises, reserves), self.keyring)

    def _sealed(self, promises: Promises, reserves: Sequence[Reserve]) -> bytes:
        shards = [b"".join(fileformat.entry(e.backup, e.keys) for e in row) for row in self.entries]
        return fileformat.write(self.routing, promises, shards, reserves, self.keyring)

    def required_reserve(self) -> Reserve:
        if self.reserve is None:
            raise LbfError("This filter has no room for more keys: rebuild it with growth=0.5.")
        return self.reserve

    def _test_chunk(self, rows: pa.Table) -> tuple[Bools, Ints]:
        """Each row's answer and region."""
        routing, encoded = self.routing, encode(rows, len(self.routing.keys))
        found, regions = np.zeros(len(rows), np.bool_), np.full(len(rows), routing.regions)
        answered = None
        if routing.exact:
            answered, found = routing.exact.find(ints_of(encoded))
        elif encoded.type != pa.int64():  # No build holds such a key.
            answered = pc.binary_length(encoded).to_numpy() > MAX_KEY_BYTES
        if answered is None or not answered.any():
            found, regions = self._test_routed(rows, encoded)
        elif len(rest := np.flatnonzero(~answered)):
            found[rest], regions[rest] = self._test_routed(rows.take(rest), encoded.take(rest))
        for reserve in (each for each in self.reserves if each.keys):
            rest = np.flatnonzero(
                ~found if routing.exact or answered is None else ~found & ~answered
            )
            digests = self.keyring.prf(KEY_NUMBER)(encoded.take(rest))
            found[rest] = reserve.table.contains(digests)
        return found, regions

    def _test_routed(self, rows: pa.Table, encoded: pa.Array) -> tuple[Bools, Ints]:
        if self.routing.regions == 1:
            return self._test_region(0, self.keyring.prf(0)(encoded)), np.zeros(len(rows), np.int64)
        found, regions = np.zeros(len(rows), np.bool_), self.routing.route(rows)
        for region, which in groups(regions, self.routing.regions):
            if any(shard[region].backup for shard in self.entries):
                digests = self.keyring.prf(region)(encoded.take(which))
                found[which] = self._test_region(region, digests)
        return found, regions

    def _test_region(self, region: int, digests: Digests) -> Bools:
        shards = len(self.entries)
        if shards == 1 and (backup := self.entries[0][region].backup):
            return backup.contains(digests)
        found = np.zeros(digests.size, np.bool_)
        for shard, which in groups(digests.shard(shards), shards):
            if backup := self.entries[shard][region].backup:
                found[which] = backup.contains(digests.take(which))
        return found
