from itertools import combinations, product

import numpy as np
import pytest

from lbf_spark.filter.learning.allocation import Goal, best_rates, best_regions, planned


def histogram(seed, bins=8):
    random = np.random.default_rng(seed)
    keys = np.sort(random.pareto(1, bins) * 20_000).round()
    return keys, np.sort(random.dirichlet(np.full(bins, 0.4)))[::-1] + 1e-6


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("regions", [2, 4, None])
@pytest.mark.parametrize("by_budget", [False, True])
def test_regions_are_as_good_as_brute_force(seed, regions, by_budget):
    keys, shares = histogram(seed, bins=7)
    goal = Goal(0.005, 0.1, "bloom", keys.sum() * 0.8 if by_budget else None)

    def outcome(starts):
        return planned(goal, np.add.reduceat(keys, starts), np.add.reduceat(shares, starts))[1]

    counts = [regions] if regions else range(1, 8)
    best = min(outcome([0, *cuts]) for k in counts for cuts in combinations(range(1, 7), k - 1))
    found = best_regions(goal, keys, shares, 0, regions)
    assert len(found) in counts
    assert outcome(found) <= best * 1.01


@pytest.mark.parametrize("seed", range(4))
def test_no_point_of_a_grid_beats_the_rates(seed):
    keys, shares = histogram(seed, bins=3)
    rates = best_rates(Goal(0.01, 0.1, "bloom"), keys, shares)
    assert rates.max() <= 0.1
    assert rates @ shares <= 0.01
    grid = np.array(list(product(np.geomspace(1e-5, 0.1, 60), repeat=3)))
    assert -np.log(rates) @ keys <= (-np.log(grid[grid @ shares <= 0.01]) @ keys).min() * 1.0001
