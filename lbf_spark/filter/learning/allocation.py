"""Where to cut the score into regions, and what rate to give each.

At the optimum a region's rate is min(cap, level * cost / share): `cost` is what halving its rate
takes in bits, and `share` its part of the negatives. The goal sets the one `level`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lbf_spark.filter import backups
from lbf_spark.filter.arrays import Floats, Ints

REGION_BITS = 8 * 45  # A region's threshold, entry, backup header and share in the file.
_AUTO_REGIONS = 24
_LOG_LEVELS = (-60.0, 5.0)


@dataclass(frozen=True)
class Goal:
    """Reach `fpr` in the fewest bytes or, given `budget`, the lowest rate within that."""

    fpr: float
    cap: float
    backup: str
    budget: float | None = None

    def cost(self, keys: Floats) -> Floats:
        overheads = [kind.overhead(keys) for kind in backups.candidates(self.backup)]
        cost: Floats = keys * np.min(overheads, axis=0)
        return cost

    def rates(self, level: float, cost: Floats, shares: Floats) -> Floats:
        floor = max(kind.min_rate for kind in backups.candidates(self.backup))
        rates = np.clip(level * cost / np.maximum(shares, 1e-300), floor, self.cap)
        return np.where(cost > 0, rates, 0.0)

    def size(self, keys: Floats, rates: Floats) -> int:
        """Bytes of the backups."""
        kinds = backups.candidates(self.backup)
        return sum(
            min(kind.size(math.ceil(count), rate) for kind in kinds)
            for count, rate in zip(keys.tolist(), rates.tolist(), strict=True)
            if count
        )


def _last_true(holds: Callable[[float], bool], steps: int) -> tuple[float, float]:
    """The levels on either side of where `holds` turns false."""
    low, high = _LOG_LEVELS
    for _ in range(steps):
        middle = (low + high) / 2
        low, high = (middle, high) if holds(math.exp(middle)) else (low, middle)
    return math.exp(low), math.exp(high)


def _level(
    goal: Goal, steps: int, fpr_at: Callable[[float], float], size_at: Callable[[float], float]
) -> float:
    budget = goal.budget
    if budget is None:
        return _last_true(lambda level: fpr_at(level) <= goal.fpr, steps)[0]
    return _last_true(lambda level: size_at(level) > budget, steps)[1]


def best_rates(goal: Goal, keys: Floats, shares: Floats | None) -> Floats:
    """Each region's rate. Without `shares` nothing is known of the traffic, so all are equal."""
    cost = goal.cost(keys)
    weights = cost / max(cost.sum(), 1) if shares is None else shares
    if goal.budget is None and np.count_nonzero(keys) == 1 and weights[keys > 0][0] == 1:
        return np.where(keys > 0, goal.fpr, 0.0)
    level = _level(
        goal,
        40,
        lambda level: float(goal.rates(level, cost, weights) @ weights),
        lambda level: goal.size(keys, goal.rates(level, cost, weights)),
    )
    return goal.rates(level, cost, weights)


def planned(goal: Goal, keys: Floats, shares: Floats) -> tuple[float, float]:
    """Bytes over the budget, then what the goal minimises: a lower pair is better."""
    headers = len(keys) * REGION_BITS / 8
    if goal.budget is None:
        return 0.0, goal.size(keys, best_rates(goal, keys, shares)) + headers
    net = Goal(goal.fpr, goal.cap, goal.backup, goal.budget - headers)
    rates = best_rates(net, keys, shares)
    return max(0.0, goal.size(keys, rates) + headers - goal.budget), float(rates @ shares)


def best_regions(
    goal: Goal, keys: Floats, shares: Floats, unseen: float, regions: int | None
) -> Ints:
    """Merge adjacent score bins into regions; returns each region's first bin.

    For a given level, bits + price * rate is a sum over regions, which dynamic programming
    minimises exactly. The level is then bisected. `unseen` is added to each region's share, or the
    search would prize ranges where the sample just happens to hold no negative.
    """
    key_sums, share_sums = (np.concatenate([[0], np.cumsum(part)]) for part in (keys, shares))
    is_range = np.triu(np.ones((len(key_sums),) * 2, np.bool_), 1)
    range_keys = np.where(is_range, key_sums - key_sums[:, None], 0)
    range_shares = np.where(is_range, share_sums - share_sums[:, None], 0) + unseen
    range_cost = goal.cost(range_keys)
    tried: dict[tuple[int, ...], None] = {}

    def solve(level: float) -> tuple[float, float]:
        rates = goal.rates(level, range_cost, range_shares)
        bits = REGION_BITS - range_cost * np.log2(np.where(rates > 0, rates, 1))
        passed = rates * range_shares
        total = np.where(is_range, bits + passed / (level * math.log(2)), np.inf)
        edges = _cheapest_path(total, regions)
        tried[tuple(edges[:-1])] = None
        chosen = (edges[:-1], edges[1:])
        return float(passed[chosen].sum()), float(bits[chosen].sum()) / 8

    _level(goal, 16, lambda level: solve(level)[0], lambda level: solve(level)[1])

    def outcome(starts: tuple[int, ...]) -> tuple[float, float]:
        merged_shares = np.add.reduceat(shares, starts) + unseen
        return planned(goal, np.add.reduceat(keys, starts), merged_shares)

    return np.array(min(list(tried)[-6:], key=outcome))


def _cheapest_path(cost: Floats, hops: int | None) -> list[int]:
    """From the first edge to the last: in exactly `hops` steps, or in the best number."""
    last = len(cost) - 1
    reach, parents, totals = cost[0], [], [cost[0, last]]
    for _ in range(min(hops or _AUTO_REGIONS, last) - 1):
        through = reach[:, None] + cost
        parents.append(through.argmin(axis=0))
        reach = through.min(axis=0)
        totals.append(reach[last])
    path = [last]
    for parent in reversed(parents if hops else parents[: int(np.argmin(totals))]):
        path.append(int(parent[path[-1]]))
    return [0, *reversed(path)]
