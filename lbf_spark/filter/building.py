"""Fill the backups. The same steps run in one process or spread over executors."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from lbf_spark.errors import LbfError
from lbf_spark.filter import backups, envelope, fileformat
from lbf_spark.filter.arrays import bytes_of, groups
from lbf_spark.filter.exact.cutting import KeyedPrice
from lbf_spark.filter.fileformat import Promises
from lbf_spark.filter.keyring import Keyring
from lbf_spark.filter.keys.encoding import check_length, encode
from lbf_spark.filter.learning.allocation import Goal, best_rates
from lbf_spark.filter.learning.routing import Routing
from lbf_spark.filter.learning.samples import Samples
from lbf_spark.filter.learning.training import MIN_NEGATIVES, Target, train, wants_model
from lbf_spark.filter.options import Options
from lbf_spark.filter.prf import Digests
from lbf_spark.filter.reserve import Reserve

SHARD_KEYS = 2_000_000  # Building one shard takes about 300 MB.
_CHUNK = 1 << 16
_EXACT_TYPES = [["bigint"], ["date"], ["timestamp"], ["timestamp_ntz"]]

Source = dict[str, Any] | None


def shard_count(keys: int) -> int:
    return max(1, math.ceil(keys / SHARD_KEYS))


def _goal(routing: Routing, options: Options, shards: int, source: Source) -> Goal:
    budget = None
    if options.max_bytes:
        fixed = fileformat.fixed_bytes(routing, _promises(options, source), shards)
        budget = (options.max_bytes - fixed) / shards
    kept = options.reserved_rate
    return Goal(options.target_fpr - kept, options.cap - kept, options.backup, budget)


def _promises(options: Options, source: Source) -> Promises:
    return Promises(options.cap, None if options.max_bytes else options.target_fpr, source)


def keyed_price(
    plain: Routing, options: Options, key_count: int, negatives: pa.Table | None
) -> KeyedPrice | None:
    """What exact stretches must beat, or None if this filter can have none."""
    if not options.allows_exact or [field.type for field in plain.fields] not in _EXACT_TYPES:
        return None
    goal = _goal(plain, options, 1, None)
    overhead = float(goal.cost(np.array(key_count + 1.0))) / (key_count + 1)
    rate = goal.fpr
    if goal.budget is not None:
        rate = min(goal.cap, 2 ** -min(30, 8 * max(goal.budget, 0) / (key_count + 1) / overhead))
    is_shown = negatives is not None and len(negatives) >= MIN_NEGATIVES and wants_model(options)
    ordered = np.sort(negatives.column(0).to_numpy()) if negatives and is_shown else None
    return KeyedPrice(rate, goal.cap, overhead, key_count, ordered)


def learn(
    plain: Routing,
    samples: Samples,
    options: Options,
    source: Source = None,
    notes: list[str] | None = None,
) -> Routing:
    """`samples.keys` are those outside the exact stretches; its negatives are all of them.

    If it keeps no model, it adds the reason to `notes`.
    """
    shards = shard_count(samples.key_count)
    goal, share = _goal(plain, options, shards, source), 1.0
    if plain.exact and samples.negatives and len(samples.negatives) >= MIN_NEGATIVES:
        # Traffic that a stretch rejects leaves more of `fpr` for the rest.
        routed = plain.routed(samples.negatives)
        share = min(1.0, (len(routed) + 3 * math.sqrt(len(routed)) + 9) / len(samples.negatives))
        samples, goal = replace(samples, negatives=routed), replace(goal, fpr=goal.fpr / share)
    routing, why_no_model = train(plain, samples, options, Target(shards, goal))
    if why_no_model and notes is not None:
        notes.append(why_no_model)
    if share == 1:
        return routing
    return replace(
        routing, shares=share * (np.ones(1) if routing.shares is None else routing.shares)
    )


@dataclass(frozen=True)
class Recipe:
    """All that a task needs to build its part, except the keys and the keyring."""

    routing: Routing
    goal: Goal
    shards: int
    max_bytes: int | None
    promises: Promises
    growth: float
    reserved_rate: float

    @classmethod
    def of(
        cls, routing: Routing, options: Options, key_count: int, source: Source = None
    ) -> Recipe:
        """`key_count` leaves out the keys in exact stretches."""
        shards = shard_count(key_count)
        if not options.max_bytes:
            envelope.check_size(key_count * -math.log2(options.cap) / 8)
        goal, promises = _goal(routing, options, shards, source), _promises(options, source)
        growth = float(options.growth or 0)
        return cls(
            routing, goal, shards, options.max_bytes, promises, growth, options.reserved_rate
        )

    def for_tasks(self) -> Recipe:
        routing = replace(self.routing, exact=self.routing.exact.outline())
        return replace(self, routing=routing, promises=Promises(self.promises.cap))

    def digest(self, rows: pa.Table, keyring: Keyring) -> Iterator[tuple[int, int, Digests]]:
        """The rows' PRF outputs, by shard and region."""
        routing = self.routing
        by_region: dict[int, list[Digests]] = {}
        for start in range(0, len(rows), _CHUNK):
            chunk = routing.routed(rows.slice(start, _CHUNK))
            if not len(chunk):
                continue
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
        reserves = []
        if self.growth:
            keys = self.routing.exact.keys + sum(map(fileformat.keys_in, shards))
            room = math.ceil(self.growth * keys)
            envelope.check_size(room * -math.log2(self.reserved_rate) / 5)
            reserves = [Reserve.of(room, self.reserved_rate)]
        data = fileformat.write(self.routing, self.promises, shards, reserves, keyring)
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
