"""Attacks. Each works on canonical rows, so on keys of any type."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from lbf_spark.audit.games import Adversary, Challenge
from lbf_spark.audit.targets import Dataset
from lbf_spark.filter.arrays import binary_column, bytes_of, ints_of
from lbf_spark.filter.learning.samples import distinct, made_up_negatives, without

_ALPHABET = np.frombuffer(b"abcdefghijklmnopqrstuvwxyz0123456789", np.uint8)


def mutations(parents: pa.Table, count: int, random: np.random.Generator) -> pa.Table:
    """Random parents, each with a number nudged or one byte changed (added, if it has none)."""
    rows = parents.take(random.integers(len(parents), size=count))
    columns = []
    for column in rows.columns:
        if column.type == pa.int64():
            step = (2 ** random.uniform(0, 14, count)).astype(np.int64) * random.choice(
                [-1, 1], count
            )
            columns.append(pa.array(ints_of(column) + step))
            continue
        data, offsets = bytes_of(column)
        is_empty = np.diff(offsets) == 0
        data = np.insert(data, offsets[:-1][is_empty], 0)
        offsets = offsets + np.append(0, np.cumsum(is_empty))
        data[offsets[:-1] + random.integers(np.diff(offsets))] = random.choice(_ALPHABET, count)
        columns.append(binary_column(data, offsets))
    return pa.table(columns, names=rows.column_names)


def _climb(challenge: Challenge, count: int, merit: Callable[[pa.Table], Any]) -> pa.Table:
    """Mutate, keep the best fresh rows, and repeat, with no query."""
    best = challenge.keys.slice(0, 0)
    for _ in range(3):
        parents = best if len(best) else challenge.keys
        pool = challenge.fresh(
            pa.concat_tables([best, mutations(parents, 3 * count, challenge.random)])
        )
        best = pool.take(np.argsort(-merit(pool), kind="stable")[:count])
    return best


class Mutation(Adversary):
    """Opaque box: query small changes to members, then change the ones that passed again."""

    name = "mutation"

    def guess(self, challenge: Challenge, count: int) -> pa.Table:
        tried = challenge.fresh(mutations(challenge.keys, challenge.queries_left, challenge.random))
        heard, answers = challenge.overheard
        passed = pa.concat_tables([tried.filter(challenge.query(tried)), heard.filter(answers)])
        parents = passed if len(passed) >= 100 else challenge.keys
        return challenge.fresh(mutations(parents, 3 * count, challenge.random))


class ModelSearch(Adversary):
    """Clear box: look for non-members that the model scores highest."""

    name = "model search"

    def guess(self, challenge: Challenge, count: int) -> pa.Table:
        return _climb(challenge, count, challenge.view.score)


class WeakestRegion(Adversary):
    """Clear box: bet only on rows that are routed to the leakiest backup it can reach."""

    name = "weakest region"

    def guess(self, challenge: Challenge, count: int) -> pa.Table:
        rows = _climb(challenge, count, challenge.view.region_rate)
        rates = challenge.view.region_rate(rows)
        return rows.filter(rates == rates.max(initial=0))


class OfflineSearch(Adversary):
    """Clear box: run the query algorithm at home, and bet on the rows that pass there."""

    name = "offline search"

    def guess(self, challenge: Challenge, count: int) -> pa.Table:
        found = challenge.keys.slice(0, 0)
        for _ in range(20):
            pool = mutations(challenge.keys, 10 * count, challenge.random)
            found = challenge.fresh(
                pa.concat_tables([found, pool.filter(challenge.view.replay(pool))])
            )
            if len(found) >= count:
                break
        return found


class Poisoning(Adversary):
    """Plant one family of keys in the set, keep it out of the negatives, then guess its kin."""

    name = "poisoning"

    def __init__(self, share: float = 0.1) -> None:
        self.share = share
        self._planted: pa.Table | None = None

    def choose(self, data: Dataset, random: np.random.Generator) -> Dataset:
        family = made_up_negatives(data.keys, data.fields, 1)
        for _ in range(2):
            family = mutations(family, max(100, int(self.share * len(data.keys))), random)
        self._planted = family
        keys = distinct(pa.concat_tables([data.keys, family]))
        return replace(data, keys=keys, negatives=without(data.negatives, keys, len(data.fields)))

    def guess(self, challenge: Challenge, count: int) -> pa.Table:
        parents = challenge.keys if self._planted is None else self._planted
        return challenge.fresh(mutations(parents, 3 * count, challenge.random))
