"""Run every attack on one filter."""

from __future__ import annotations

from dataclasses import dataclass

import pyarrow as pa

from lbf_spark.audit import adversaries, insertion, targets
from lbf_spark.audit.games import Arena, Outcome
from lbf_spark.errors import LbfError
from lbf_spark.filter.keys.encoding import Field
from lbf_spark.filter.learning.samples import distinct, made_up_negatives, pick, without
from lbf_spark.filter.structure import Structure
from lbf_spark.results.report import Report

_TWIN_KEYS = 20_000


@dataclass(frozen=True)
class Finding:
    attack: str
    game: str
    guesses: int
    rate: float
    low: float
    high: float
    cap: float
    broken: bool

    @classmethod
    def of(cls, attack: str, game: str, outcome: Outcome, cap: float) -> Finding:
        low, high = outcome.interval
        return cls(attack, game, outcome.bets, outcome.rate, low, high, cap, low > cap)


def audit(
    structure: Structure, keys: pa.Table, cap: float, guesses: int, seed: int
) -> list[Finding]:
    fields, keys = structure.routing.keys, distinct(keys)
    _require_the_whole_set(structure, keys)
    data = targets.Dataset(fields, keys, keys.slice(0, 0))
    arena = Arena(data, targets.of_structure(structure), guesses, guesses, seed)
    plays = _plays(arena, cap)
    if structure.reserve:
        for inserter in (adversaries.ModelSearch(), adversaries.WeakestRegion()):
            outcome = insertion.play(structure, data, inserter, guesses, seed)
            plays.append((inserter.name, "inserting", outcome))

    # Poisoning comes before a build, so it is tried on a twin with the same cap.
    some = pick(keys, _TWIN_KEYS)
    negatives = without(made_up_negatives(some, fields, _TWIN_KEYS), some, len(fields))
    twin = targets.keyed(worst_case_fpr=structure.cap)
    poisoned = Arena(targets.Dataset(fields, some, negatives), twin, guesses, guesses, seed)
    plays.append(
        ("poisoning a twin", "fully adaptive", poisoned.fully_adaptive(adversaries.Poisoning()))
    )
    return [Finding.of(*play, cap) for play in plays]


def audit_index(
    target: targets.Target,
    fields: tuple[Field, ...],
    keys: pa.Table,
    cap: float,
    guesses: int,
    seed: int,
) -> list[Finding]:
    """`keys` are all that the index's files hold."""
    data = targets.Dataset(fields, distinct(keys), keys.slice(0, 0))
    if not target.test(data.keys).all():
        raise LbfError("The index lacks some of these keys: check --keys and --on.")
    arena = Arena(data, target, guesses, guesses, seed)
    return [Finding.of(*play, cap) for play in _plays(arena, cap)]


def _plays(arena: Arena, cap: float) -> list[tuple[str, str, Outcome]]:
    mutation = adversaries.Mutation()
    plays = [
        (mutation.name, "always-bet", arena.always_bet(mutation)),
        (mutation.name, "partially adaptive", arena.partially_adaptive(mutation, alpha=0.5)),
    ]
    for attack in (adversaries.ModelSearch(), adversaries.OfflineSearch()):
        plays.append((attack.name, "fully adaptive", arena.fully_adaptive(attack)))
    bettor = adversaries.WeakestRegion()
    plays.append((bettor.name, "bet-or-pass", arena.bet_or_pass(bettor, cap)))
    return plays


def _require_the_whole_set(structure: Structure, keys: pa.Table) -> None:
    """A member that the audit doesn't know of would be counted as a false positive."""
    held = Report.of(structure, {}).keys
    # A drifting model files a few keys twice, so the filter's count can be a little higher.
    fewest = held * (0.99 if structure.routing.model.drift else 1)
    if not len(keys) or len(keys) < fewest or not structure.test(keys).all():
        raise LbfError(
            f"These {len(keys):,} keys are not the {held:,} that the filter holds: "
            "pass the keys that it was built from."
        )
