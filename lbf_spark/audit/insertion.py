"""A game for filters that grow, which the paper leaves open: the adversary also inserts."""

from __future__ import annotations

import pyarrow as pa

from lbf_spark.audit import targets
from lbf_spark.audit.games import Adversary, Arena, Outcome
from lbf_spark.errors import LbfError
from lbf_spark.filter.structure import Structure

_ROUNDS = 5


def play(
    structure: Structure, data: targets.Dataset, adversary: Adversary, guesses: int, seed: int = 0
) -> Outcome:
    """Each round it sees the bits and inserts keys, until the room is used. Then it guesses."""
    batch = structure.required_reserve().room // _ROUNDS + 1
    for turn in range(_ROUNDS):
        challenge = Arena(
            data, targets.of_structure(structure), guesses, guesses, seed + turn
        ).challenge()
        chosen = challenge.fresh(adversary.guess(challenge, batch)).slice(0, batch)
        try:
            structure = structure.with_added(chosen)
        except LbfError:  # It is full, and stays as it was.
            break
        data = targets.Dataset(data.fields, pa.concat_tables([data.keys, chosen]), data.negatives)
    arena = Arena(data, targets.of_structure(structure), guesses, guesses, seed + _ROUNDS)
    return arena.fully_adaptive(adversary)
