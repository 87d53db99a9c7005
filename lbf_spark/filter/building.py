"""Fill the backups. The same steps run in one process or spread over executors."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from lbf_spark.errors import LbfError
from lbf_spark.filter import backups, fileformat
from lbf_spark.filter.arrays import bytes_of, groups
from lbf_spark.filter.keyring import Keyring
from lbf_spark.filter.keys.encoding import check_length, encode
from lbf_spark.filter.learning.allocation import Goal, best_rates
from lbf_spark.filter.learning.routing import Routing
from lbf_spark.filter.learning.samples import Samples
from lbf_spark.filter.learning.training import Layout, train
from lbf_spark.filter.options import Options
from lbf_spark.filter.prf import Digests

SHARD_KEYS = 2_000_000  # Building one shard takes about 300 MB.
_CHUNK = 1 << 16


def shard_count(keys: int) -> int:
    return max(1, math.ceil(keys / SHARD_KEYS))


def learn(plain: Routing, samples: Samples, options: Options) -> Routing:
    shards = shard_count(samples.key_count)
    return train(plain, samples, options, Layout(shards, fileformat.fixed_bytes(plain, shards)))


@dataclass(frozen=True)
class Recipe:
    """All that a task needs to build its part, except the keys and the keyring."""

    routing: Routing
    goal: Goal
    shards: int
    max_bytes: int | None

    @classmethod
    def of(cls, routing: Routing, options: Options, key_count: int) -> Recipe:
        shards = shard_count(key_count)
        budget = None
        if options.max_bytes:
            budget = (options.max_bytes - fileformat.fixed_bytes(routing, shards)) / shards
        else:
            fileformat.check_size(key_count * -math.log2(options.cap) / 8)
        goal = Goal(options.target_fpr, options.cap, options.backup, budget)
        return cls(routing, goal, shards, options.max_bytes)

    def digest(self, rows: pa.Table, keyring: Keyring) -> Iterator[tuple[int, int, Digests]]:
        """The rows' PRF outputs, by shard and region."""
        routing = self.routing
        by_region: dict[int, list[Digests]] = {}
        for start in range(0, len(rows), _CHUNK):
            chunk = rows.slice(start, _CHUNK)
            encoded = encode(chunk, len(routing.keys))
            if encoded.type != pa.int64():
                check_length(int(np.diff(bytes_of(encoded)[1]).max()))
            if routing.regions == 1:
                by_region.setdefault(0, []).append(keyring.prf(0)(encoded))
                continue
            row, regions = routing.filings(chunk)
            for region, which in groups(regions, routing.regions):
                digests = keyring.prf(region)(encoded.take(row[which]))
                by_region.setdefault(region, []).append(digests)
        for region, parts in by_region.items():
            digests = Digests.concat(parts)
            if self.shards == 1:
                yield 0, region, digests
                continue
            for shard, which in groups(digests.shard(self.shards), self.shards):
                yield shard, region, digests.take(which)

    def build_shard(self, parts: Iterable[tuple[int, Digests]]) -> bytes:
        """One shard's entries in the file, from its (region, digests) in any order."""
        by_region = _distinct_by_region(parts, self.routing.regions)
        counts = np.array([digests.size for digests in by_region], np.float64)
        goal = self.goal
        while True:
            rates = best_rates(goal, counts, self.routing.shares)
            entries = b"".join(
                self._entry(digests, rate)
                for digests, rate in zip(by_region, rates.tolist(), strict=True)
            )
            if goal.budget is None or self.goal.budget is None:
                return entries
            # A table that had to grow can overshoot the budget.
            excess = len(entries) - len(counts) * fileformat.ENTRY_BYTES - self.goal.budget
            if excess <= 0 or (rates[counts > 0] >= goal.cap).all():
                return entries
            goal = replace(goal, budget=goal.budget - max(excess, 1))

    def _entry(self, digests: Digests, rate: float) -> bytes:
        if not digests.size:
            return fileformat.entry(None, 0)
        kind = backups.smallest(self.goal.backup, digests.size, rate)
        return fileformat.entry(kind.build(digests, rate), digests.size)

    def assemble(self, shards: list[bytes], keyring: Keyring) -> bytes:
        data = fileformat.write(self.routing, self.goal.cap, shards, keyring)
        if self.max_bytes and len(data) > self.max_bytes:
            # The next build draws another salt, and its tables may come out a little larger.
            minimum = math.ceil(len(data) * 1.025) + 8
            raise LbfError(
                f"max_bytes={self.max_bytes} is too small to keep worst_case_fpr="
                f"{self.goal.cap}: the minimum is {minimum} bytes; raise one of the two."
            )
        return data

    def build_here(self, rows: pa.Table, keyring: Keyring) -> bytes:
        parts: list[list[tuple[int, Digests]]] = [[] for _ in range(self.shards)]
        for shard, region, digests in self.digest(rows, keyring):
            parts[shard].append((region, digests))
        return self.assemble([self.build_shard(shard) for shard in parts], keyring)


def _distinct_by_region(parts: Iterable[tuple[int, Digests]], regions: int) -> list[Digests]:
    held: list[list[Digests]] = [[] for _ in range(regions)]
    added = 0
    for region, digests in parts:
        held[region].append(digests)
        added += digests.size
        if added > 2 * SHARD_KEYS:  # However often keys repeat, memory follows the distinct ones.
            held, added = [[Digests.concat(pile).distinct()] for pile in held], 0
    return [Digests.concat(pile).distinct() for pile in held]
