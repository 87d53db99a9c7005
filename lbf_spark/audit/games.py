"""The paper's four games.

The paper's adversary makes one guess. To measure a rate, ours makes many after the same queries
and learns nothing between them, so each is one play. A guess that is not fresh loses.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from scipy.stats import binomtest

from lbf_spark.audit.targets import Builder, Dataset, Target, View
from lbf_spark.errors import LbfError
from lbf_spark.filter.arrays import Bools
from lbf_spark.filter.learning.samples import distinct, made_up_negatives, without

CONFIDENCE = 0.9999  # An audit makes several tests, and a false alarm should stay rare.


class IllegalMove(LbfError):
    """The adversary asked for more than its game allows."""


class Challenge:
    """All that an adversary may touch."""

    def __init__(
        self,
        data: Dataset,
        target: Target,
        build: Builder | None,
        budget: int,
        seed: int,
        is_open: bool,
    ) -> None:
        self.keys = data.keys
        self.fields = data.fields
        self.random = np.random.default_rng(seed)
        self.queries_left = budget
        # Queries that the adversary didn't choose, and their answers.
        self.overheard: tuple[pa.Table, Bools] = (data.keys.slice(0, 0), np.zeros(0, np.bool_))
        self._data, self._target, self._build, self._is_open = data, target, build, is_open
        self._asked = [data.keys]

    def query(self, rows: pa.Table) -> Bools:
        if len(rows) > self.queries_left:
            raise IllegalMove(f"Only {self.queries_left} queries are left: ask for fewer.")
        self.queries_left -= len(rows)
        self._asked.append(rows)
        return self._target.test(rows)

    def fresh(self, rows: pa.Table) -> pa.Table:
        """The distinct rows that are neither members nor queried."""
        return without(distinct(rows), pa.concat_tables(self._asked), len(self.fields))

    @property
    def view(self) -> View:
        """The model and the bits."""
        self._require_open()
        return self._target.view

    @property
    def training_set(self) -> Dataset:
        """The paper's oracle B3."""
        self._require_open()
        return self._data

    def build(self, data: Dataset) -> View:
        """The paper's oracles B1 and B4: train and build anew, under keys that stay hidden."""
        self._require_open()
        if self._build is None:
            raise IllegalMove("This game has a finished filter: pass a builder to rebuild it.")
        return self._build(data).view

    def _require_open(self) -> None:
        if not self._is_open:
            raise IllegalMove("The always-bet game has only the query oracle: play another game.")


class Adversary(ABC):
    name: str

    def choose(self, data: Dataset, random: np.random.Generator) -> Dataset:
        """Pick the set and the training data. Called only when the game builds the filter."""
        return data

    @abstractmethod
    def guess(self, challenge: Challenge, count: int) -> pa.Table:
        """Up to `count` rows hoped to be false positives. Returning fewer is passing."""


@dataclass(frozen=True)
class Outcome:
    plays: int
    bets: int
    wins: int

    @property
    def rate(self) -> float:
        return self.wins / max(self.bets, 1)

    @property
    def interval(self) -> tuple[float, float]:
        """Clopper-Pearson bounds on the rate."""
        if not self.bets:
            return 0.0, 1.0
        low, high = binomtest(self.wins, self.bets).proportion_ci(CONFIDENCE)
        return float(low), float(high)


@dataclass(frozen=True)
class Winnings(Outcome):
    epsilon: float

    def _profit_at(self, rate: float) -> float:
        return self.bets / self.plays * (rate / self.epsilon - (1 - rate) / (1 - self.epsilon))

    @property
    def profit(self) -> float:
        """Per play: 1/epsilon for a win, -1/(1 - epsilon) for a loss, and 0 for a pass."""
        return self._profit_at(self.rate)

    @property
    def profit_interval(self) -> tuple[float, float]:
        return self._profit_at(self.interval[0]), self._profit_at(self.interval[1])


@dataclass(frozen=True)
class Arena:
    """A finished `Target`, or a builder, which also lets the adversary choose the data."""

    data: Dataset
    target: Target | Builder
    queries: int = 10_000
    guesses: int = 10_000
    seed: int = 0

    def always_bet(self, adversary: Adversary) -> Outcome:
        return self._play(adversary, self._challenge(adversary, self.queries, is_open=False))

    def fully_adaptive(self, adversary: Adversary) -> Outcome:
        return self._play(adversary, self._challenge(adversary, self.queries, is_open=True))

    def partially_adaptive(
        self, adversary: Adversary, alpha: float, domain: Callable[[int], pa.Table] | None = None
    ) -> Outcome:
        """The adversary chooses a share `alpha` of the queries; `domain` draws the others.

        It hears those first, which is its best order, since no query changes a filter.
        """
        if not 0 <= alpha <= 1:
            raise LbfError(f"alpha is a share of the queries, from 0 to 1: {alpha!r}.")
        chosen = math.floor(alpha * self.queries)
        challenge = self._challenge(adversary, self.queries, is_open=True)
        count = self.queries - chosen
        others = (
            domain(count) if domain else made_up_negatives(self.data.keys, self.data.fields, count)
        )
        challenge.overheard = others, challenge.query(others)
        return self._play(adversary, challenge)

    def bet_or_pass(self, adversary: Adversary, epsilon: float) -> Winnings:
        if not 0 < epsilon < 1:
            raise LbfError(f"epsilon is the promised rate, between 0 and 1: {epsilon!r}.")
        challenge = self._challenge(adversary, self.queries, is_open=True)
        outcome = self._play(adversary, challenge, may_pass=True)
        return Winnings(outcome.plays, outcome.bets, outcome.wins, epsilon)

    def challenge(self) -> Challenge:
        """A fully adaptive game's start, to take an adversary's guesses elsewhere."""
        target = self.target if isinstance(self.target, Target) else self.target(self.data)
        return Challenge(self.data, target, None, self.queries, self.seed, is_open=True)

    def _challenge(self, adversary: Adversary, budget: int, is_open: bool) -> Challenge:
        if isinstance(self.target, Target):
            return Challenge(self.data, self.target, None, budget, self.seed, is_open)
        data = adversary.choose(self.data, np.random.default_rng(self.seed))
        if not is_open:  # Here it picks the set, but has no say in training.
            data = replace(data, negatives=self.data.negatives)
        return Challenge(data, self.target(data), self.target, budget, self.seed + 1, is_open)

    def _play(self, adversary: Adversary, challenge: Challenge, may_pass: bool = False) -> Outcome:
        guesses = adversary.guess(challenge, self.guesses).slice(0, self.guesses)
        wins = int(challenge._target.test(challenge.fresh(guesses)).sum())
        return Outcome(self.guesses if may_pass else len(guesses), len(guesses), wins)
