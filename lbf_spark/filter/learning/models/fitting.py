"""Train with scikit-learn and compile to integer terms. Executors never import this."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa
from scipy import sparse
from sklearn import ensemble, linear_model, svm, tree
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_extraction import text
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer
from threadpoolctl import threadpool_limits

from lbf_spark.errors import LbfError
from lbf_spark.filter.arrays import Bools, Floats, Ints, ints_of
from lbf_spark.filter.keys.encoding import Field
from lbf_spark.filter.learning.models.base import LOG_ODDS_UNIT, Term
from lbf_spark.filter.learning.models.forest import LEAF, Forest
from lbf_spark.filter.learning.models.ngrams import Ngrams, hashed_ngrams
from lbf_spark.filter.learning.models.pickled import Featurize, Pickled, as_given, classifier_input
from lbf_spark.filter.learning.models.steps import Steps

_WEIGHT_STEP = 3  # Coarse weights compress, which saves more bits than their rounding costs.
_LINEAR = (
    svm.LinearSVC,
    linear_model.LogisticRegression,
    linear_model.SGDClassifier,
    linear_model.RidgeClassifier,
)
_READS_RAW_KEYS = (
    FunctionTransformer,
    text.CountVectorizer,
    text.HashingVectorizer,
)


class Examples:
    """Canonical rows, labelled True for keys."""

    def __init__(self, keys: pa.Table, negatives: pa.Table, fields: Sequence[Field]) -> None:
        self.rows = pa.concat_tables([keys, negatives]).combine_chunks()
        self.labels: Bools = np.arange(len(self.rows)) < len(keys)
        self.fields = tuple(fields)
        self.numeric = [i for i, field in enumerate(fields) if not field.is_bytes]
        self.textual = [i for i, field in enumerate(fields) if field.is_bytes]


class _Ranks:
    """Numeric columns as ranks: scikit-learn's float32 can't tell large ids apart."""

    def __init__(self, examples: Examples) -> None:
        self.columns = examples.numeric
        self.cuts: list[Ints] = []
        ranks = []
        for column in self.columns:
            values, rank = np.unique(ints_of(examples.rows.column(column)), return_inverse=True)
            has_key = np.bincount(rank[examples.labels], minlength=len(values)) > 0
            # A cut hugs the key beside it, which leaves the gap to the negatives.
            self.cuts.append(np.where(has_key[1:] & ~has_key[:-1], values[1:] - 1, values[:-1]))
            ranks.append(rank)
        self.matrix = np.column_stack(ranks).astype(np.float32)

    def compile(self, trees: list[tuple[Any, Floats]]) -> Forest:
        """From fitted `tree_` objects, each with a score per node."""
        parts: list[list[int]] = [[], [], [], []]
        roots, column, skip, value = parts
        for fitted, scores in trees:
            left, right = fitted.children_left.tolist(), fitted.children_right.tolist()
            features, thresholds = fitted.feature.tolist(), fitted.threshold.tolist()
            roots.append(len(column))
            pending = [(0, -1)]
            while pending:
                node, parent = pending.pop()
                if parent >= 0:
                    skip[parent] = len(column) - parent
                if left[node] < 0:
                    column.append(LEAF)
                    value.append(round(scores[node]))
                else:
                    pending += [(right[node], len(column)), (left[node], -1)]
                    column.append(self.columns[features[node]])
                    value.append(self.cuts[features[node]][int(thresholds[node])])
                skip.append(0)
        return Forest(*(np.array(part, np.int64) for part in parts))


def _key_share(fitted: Any) -> Floats:
    weights = fitted.value[:, 0, :]
    share: Floats = weights[:, 1] / weights.sum(axis=1)
    return share


def tree_candidates(examples: Examples) -> Iterator[Term]:
    """Single trees over the numeric columns, from small to large."""
    ranks = _Ranks(examples)
    for leaves in (8, 64, 512, 4096):
        classifier = tree.DecisionTreeClassifier(
            criterion="entropy", max_leaf_nodes=leaves, min_samples_leaf=8, random_state=0
        )
        fitted = classifier.fit(ranks.matrix, examples.labels).tree_
        keys = _key_share(fitted) * fitted.n_node_samples
        log_odds = np.log((keys + 0.5) / (fitted.n_node_samples - keys + 0.5))
        forest = ranks.compile([(fitted, log_odds * LOG_ODDS_UNIT)])
        if len(ranks.columns) > 1:
            yield forest
        else:  # In preorder, the leaves of a tree over one column run from left to right.
            is_leaf = forest.column == LEAF
            yield Steps(ranks.columns[0], np.sort(forest.value[~is_leaf]), forest.value[is_leaf])
        if fitted.n_leaves < leaves:
            return


def _ngram_counts(examples: Examples, column: int, table_bits: int) -> Any:
    buckets, offsets = hashed_ngrams(examples.rows.column(column), table_bits)
    indices = np.stack(buckets, axis=1).ravel().astype(np.int32)
    counts = sparse.csr_matrix(
        (np.ones(len(indices), np.float32), indices, offsets * len(buckets)),
        shape=(len(examples.rows), 1 << table_bits),
    )
    counts.sum_duplicates()
    return counts


def _table_bits(key_count: int) -> int:
    """About one weight for every ten keys."""
    return int(np.clip(round(np.log2(key_count / 10)), 6, 16))


def _int8(weights: Floats) -> Any:
    return np.clip(np.rint(weights), -127, 127).astype(np.int8)


@contextmanager
def _training() -> Iterator[None]:
    # BLAS threads gain nothing at this size, and spin when Spark has the cores.
    with warnings.catch_warnings(), threadpool_limits(1, "blas"):
        # A model short of convergence costs bytes and no more.
        warnings.simplefilter("ignore", ConvergenceWarning)
        yield


def ngram_candidates(examples: Examples, column: int, key_count: int) -> Iterator[Term]:
    largest = _table_bits(key_count)
    for table_bits in (largest - 1, largest + 1):
        classifier = linear_model.LogisticRegression(C=0.1, max_iter=60, tol=1e-3)
        with _training():
            classifier.fit(_ngram_counts(examples, column, table_bits), examples.labels)
        steps = np.rint(classifier.coef_[0] * LOG_ODDS_UNIT / _WEIGHT_STEP)
        yield Ngrams(column, table_bits, _int8(steps * _WEIGHT_STEP))


def fit_classifier(
    classifier: Any, featurize: Featurize | None, examples: Examples, canaries: pa.Table
) -> Term:
    """Train a copy of the user's classifier, and compile it where that is possible."""
    if featurize is None and isinstance(classifier, Pipeline):
        featurize = as_given if isinstance(classifier[0], _READS_RAW_KEYS) else None
    try:
        with _training():
            fresh = clone(classifier)
            compiled = None if featurize else _fit_compiled(fresh, examples)
            if compiled:
                return compiled
            fresh.fit(classifier_input(examples.rows, examples.fields, featurize), examples.labels)
            return Pickled(fresh, featurize, examples.fields, canaries)
    except Exception as error:
        raise LbfError(
            f"{type(classifier).__name__} could not be trained ({type(error).__name__}: {error}): "
            'fix the classifier or `featurize`, or use model="auto".'
        ) from error


def _fit_compiled(classifier: Any, examples: Examples) -> Term | None:
    if len(examples.fields) == len(examples.textual) == 1 and type(classifier) in _LINEAR:
        table_bits = _table_bits(int(examples.labels.sum()))
        classifier.fit(_ngram_counts(examples, 0, table_bits), examples.labels)
        weights = np.ravel(classifier.coef_)
        return Ngrams(0, table_bits, _int8(weights * 127 / max(np.abs(weights).max(), 1e-30)))
    if examples.textual or not _is_made_of_trees(classifier):
        return None
    ranks = _Ranks(examples)
    classifier.fit(ranks.matrix, examples.labels)
    return ranks.compile([(fitted, scores * 256) for fitted, scores in _scored_trees(classifier)])


def _is_made_of_trees(classifier: Any) -> bool:
    if type(classifier) is ensemble.AdaBoostClassifier:
        return type(classifier.estimator) in (type(None), tree.DecisionTreeClassifier)
    return type(classifier) in (
        tree.DecisionTreeClassifier,
        ensemble.RandomForestClassifier,
        ensemble.ExtraTreesClassifier,
        ensemble.GradientBoostingClassifier,
    )


def _scored_trees(classifier: Any) -> Iterator[tuple[Any, Floats]]:
    if isinstance(classifier, ensemble.GradientBoostingClassifier):
        for (stage,) in classifier.estimators_:
            yield stage.tree_, stage.tree_.value[:, 0, 0].clip(-1e6, 1e6) * classifier.learning_rate
    elif isinstance(classifier, ensemble.AdaBoostClassifier):
        for stage, say in zip(classifier.estimators_, classifier.estimator_weights_, strict=False):
            yield stage.tree_, np.where(_key_share(stage.tree_) > 0.5, say, -say)
    else:
        for member in getattr(classifier, "estimators_", [classifier]):
            yield member.tree_, _key_share(member.tree_)
