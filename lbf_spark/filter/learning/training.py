"""Choose a model and its regions from samples."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from lbf_spark.errors import log
from lbf_spark.filter.arrays import Ints
from lbf_spark.filter.learning import allocation
from lbf_spark.filter.learning.allocation import Goal
from lbf_spark.filter.learning.models import Model
from lbf_spark.filter.learning.models.base import Term
from lbf_spark.filter.learning.models.pickled import Pickled
from lbf_spark.filter.learning.routing import Routing
from lbf_spark.filter.learning.samples import (
    Samples,
    made_up_negatives,
    pick,
    split_negatives,
    without,
)
from lbf_spark.filter.options import Options

MIN_NEGATIVES = 100
_MIN_KEYS = 200  # Below this, one more region's header outweighs any saving.
_TRAINING_ROWS = 120_000
_CLASSIFIER_ROWS = 40_000  # Per class. Users' classifiers can be far slower than ours.
_PILOT_ROWS = 20_000  # Enough to see a pattern that is worth the full training
_LEAST_PROMISING = 0.005
_WORTHWHILE = 0.98  # A model also costs time at every probe, so a tie goes to the simpler.


class Target(NamedTuple):
    shards: int
    goal: Goal  # For one shard, before the model's bytes


class _Trial(NamedTuple):
    outcome: tuple[float, float]
    routing: Routing
    model_bytes: float  # That `outcome` counts

    def beats(self, other: _Trial) -> bool:
        return self.outcome < (other.outcome[0], other.outcome[1] * _WORTHWHILE)


def wants_model(options: Options) -> bool:
    return options.model is not None and options.regions != 1


def train(
    plain: Routing, samples: Samples, options: Options, target: Target
) -> tuple[Routing, str]:
    """`plain` with a model and regions, if the user gave a classifier or one of ours pays.

    If it has no model though one was wanted, the text says why.
    """
    negatives = samples.negatives
    is_real = negatives is not None and len(negatives) >= MIN_NEGATIVES
    if not wants_model(options) or not len(samples.keys):
        return plain, ""
    # With no real negatives every region is held to `fpr`, so no model could save a byte.
    if not options.has_classifier and not is_real:
        return plain, f"fewer than {MIN_NEGATIVES} unmatched rows were there to learn from"
    if not options.has_classifier and samples.key_count < _MIN_KEYS:
        return plain, f"under {_MIN_KEYS} keys can't repay one"
    if not is_real:
        made_up = made_up_negatives(samples.keys, plain.fields, _CLASSIFIER_ROWS)
        negatives = without(made_up, samples.keys, len(plain.keys))
    bench = _Bench(plain, samples, negatives, options, target)
    if not len(bench.training_negatives) or not len(bench.judged_negatives):
        return plain, "the unmatched rows have too few different keys to learn from"
    if options.has_classifier:
        routing = bench.with_classifier()
        return routing if is_real else replace(routing, shares=None), ""
    if len(samples.keys) > 2 * _PILOT_ROWS:
        few = replace(samples, keys=pick(samples.keys, _PILOT_ROWS))
        pilot = _Bench(plain, few, pick(negatives, _PILOT_ROWS), options, target)
        pilot.with_best_model()
        if pilot.shows_nothing():
            return plain, pilot.what_was_tried()
    routing = bench.with_best_model()
    return routing, "" if routing.model.terms else bench.what_was_tried()


class _Bench:
    """Trains candidates on one part of the samples and prices them on the other."""

    def __init__(
        self,
        plain: Routing,
        samples: Samples,
        negatives: pa.Table,
        options: Options,
        target: Target,
    ):
        self.target = target
        self.plain = plain
        self.options = options
        self.key_count = samples.key_count
        self.savings: dict[str, tuple[float, float]] = {}  # By model: with its own bytes; without
        self.training_negatives, self.judged_negatives, self.weights = split_negatives(negatives)
        keys = samples.keys
        self.training_keys = self.judged_keys = keys
        if len(keys) < samples.key_count and len(keys) > 1:
            # Most keys to be filed are unseen, so the trained ones would flatter the model.
            trained = np.arange(len(keys)) % 2 == 0
            self.training_keys, self.judged_keys = keys.filter(trained), keys.filter(~trained)

    def with_classifier(self) -> Routing:
        from lbf_spark.filter.learning.models import fitting

        examples = fitting.Examples(
            pick(self.training_keys, _CLASSIFIER_ROWS),
            pick(self.training_negatives, _CLASSIFIER_ROWS),
            self.plain.fields,
        )
        canaries = made_up_negatives(self.training_keys, self.plain.fields, 8)
        term = fitting.fit_classifier(
            self.options.model, self.options.featurize, examples, canaries
        )
        if isinstance(term, Pickled) and not _is_repeatable(term, pick(examples.rows, 2000)):
            log.warning(
                "%s scores a key differently from call to call, which would lose rows; "
                "building without a model.",
                term.describe(),
            )
            return self.plain
        return self._price(Model((term,))).routing

    def with_best_model(self) -> Routing:
        from lbf_spark.filter.learning.models import fitting

        examples = fitting.Examples(
            pick(self.training_keys, _TRAINING_ROWS),
            pick(self.training_negatives, _TRAINING_ROWS),
            self.plain.fields,
        )
        families: list[Iterator[Term]] = [
            fitting.ngram_candidates(examples, column, self.key_count)
            for column in examples.textual
        ]
        if examples.numeric:
            families.insert(0, fitting.tree_candidates(examples))
        best = none = self._price(Model())
        for family in families:
            kept, misses = best.routing.model.terms, 0
            for term in family:
                trial = self._price(Model((*kept, term)))
                self._note(term, trial, none)
                best, misses = (trial, 0) if trial.beats(best) else (best, misses + 1)
                if misses == 3:
                    break
        return best.routing

    def _note(self, term: Term, trial: _Trial, none: _Trial) -> None:
        cost, base = trial.outcome[1], none.outcome[1] or 1
        is_nearer_the_goal = trial.outcome[0] < none.outcome[0]
        gross = 1.0 if is_nearer_the_goal else 1 - (cost - trial.model_bytes) / base
        self.savings[term.describe()] = 1 - cost / base, gross

    def shows_nothing(self) -> bool:
        return all(gross < _LEAST_PROMISING for _, gross in self.savings.values())

    def what_was_tried(self) -> str:
        if not self.savings:
            return "none can read keys of this type"
        best = max(self.savings, key=self.savings.__getitem__)
        saving = self.savings[best][0]
        effect = f"saved only {saving:.1%}" if saving > 0 else f"cost {abs(saving):.1%} more"
        trained = len(self.training_keys)
        return (
            f"of {len(self.savings)} tried on {trained:,} keys, the best ({best}) would have "
            f"{effect}; one must save {1 - _WORTHWHILE:.0%}"
        )

    def _price(self, model: Model) -> _Trial:
        shards, goal = self.target
        model_bytes = len(model.packed) / shards
        if goal.budget is not None:
            goal = replace(goal, budget=goal.budget - model_bytes)
        if model.terms:
            routing, keys = self._cut(model, goal, self.key_count / shards)
        else:
            routing, keys = self.plain, np.array([self.key_count / shards])
        shares = np.ones(1) if routing.shares is None else routing.shares
        excess, value = allocation.planned(goal, keys, shares)
        counted = model_bytes * (goal.budget is None)
        return _Trial((excess, value + counted), routing, counted)

    def _cut(self, model: Model, goal: Goal, keys_per_shard: float) -> tuple[Routing, np.ndarray]:
        key_scores, negative_scores = map(model.score, (self.judged_keys, self.judged_negatives))
        edges = _bin_edges(key_scores, negative_scores)
        key_bins, negative_bins = (
            np.searchsorted(edges, scores, side="right") for scores in (key_scores, negative_scores)
        )
        keys = np.bincount(key_bins, minlength=len(edges) + 1) * keys_per_shard / len(key_scores)
        shares = np.bincount(negative_bins, self.weights, minlength=len(edges) + 1).astype(float)
        unseen = float(self.weights.max())
        regions = None if self.options.regions == "auto" else int(self.options.regions)
        starts = allocation.best_regions(goal, keys, shares, unseen, regions)
        routing = replace(
            self.plain,
            model=model,
            thresholds=edges[starts[1:] - 1],
            shares=np.add.reduceat(shares, starts) + unseen,
        )
        return routing, np.add.reduceat(keys, starts)


def _bin_edges(key_scores: Ints, negative_scores: Ints) -> Ints:
    """Candidate thresholds, finest among the few negatives that score like keys."""
    tail = np.geomspace(1 / len(negative_scores), 1, 32)
    marks = np.concatenate(
        [
            np.quantile(key_scores, np.linspace(0, 1, 48), method="lower"),
            np.quantile(key_scores, np.geomspace(1e-4, 0.02, 12), method="lower"),
            np.quantile(negative_scores, 1 - tail, method="higher") + 1,
        ]
    )
    seen = np.unique(np.concatenate([key_scores, negative_scores]))
    above = np.unique(np.searchsorted(seen, marks))
    above = above[(above > 0) & (above < len(seen))]
    # Halfway between scores, so that few keys lie within a model's drift of a threshold.
    edges: Ints = (seen[above - 1] + seen[above] + 1) // 2
    return edges


def _is_repeatable(term: Pickled, rows: pa.Table) -> bool:
    """Whether a row's score is the same in another order, in another batch, and alone."""
    scores = term.score(rows)
    order = np.random.default_rng(0).permutation(len(rows))
    batches = [order, order[: len(order) // 3 + 1], *order[:16, None]]
    return all(term.agrees(rows.take(batch), scores[batch]) for batch in batches)
