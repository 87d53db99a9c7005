"""Give each key a cell of its own by peeling, a whole frontier per NumPy call."""

from __future__ import annotations

import numpy as np

from lbf_spark.filter.arrays import Ints

# A cell's tally is its key count above this bit and the sum of those keys' numbers below it.
_ONE_KEY = 1 << 40


def peel(cells_of_key: Ints, cell_count: int) -> list[tuple[Ints, Ints]] | None:
    """Rounds of (keys, their own cells), or None when some keys can't be placed.

    A key's own cell is touched by no key of the same or a later round.
    """
    key_count, arity = cells_of_key.shape
    tally = np.zeros(cell_count, np.int64)
    weights = np.arange(_ONE_KEY, _ONE_KEY + key_count)
    for position in range(arity):
        np.add.at(tally, cells_of_key[:, position], weights)
    claim = np.empty(key_count, np.int64)
    frontier = np.flatnonzero(tally >> 40 == 1)
    rounds = []
    while len(frontier):
        keys = tally[frontier] - _ONE_KEY
        # A key can be alone in several cells, and a cell can be listed twice: one claim wins.
        ticket = np.arange(len(keys))
        claim[keys] = ticket
        winners = np.flatnonzero(claim[keys] == ticket)
        keys = keys[winners]
        rounds.append((keys, frontier[winners]))
        touched = cells_of_key.take(keys, axis=0).ravel()
        np.subtract.at(tally, touched, np.repeat(keys + _ONE_KEY, arity))
        frontier = touched[np.flatnonzero(tally[touched] >> 40 == 1)]
    return rounds if sum(len(keys) for keys, _ in rounds) == key_count else None
