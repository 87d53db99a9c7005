"""Filters to attack: ours, and the unkeyed ones from the literature. None of those can join."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa

from lbf_spark.errors import LbfError
from lbf_spark.filter.arrays import Bools, Floats, Ints, groups
from lbf_spark.filter.backups import Bloom
from lbf_spark.filter.building import learn
from lbf_spark.filter.keyring import Keyring
from lbf_spark.filter.keys.convert import infer_fields, named_columns, to_rows
from lbf_spark.filter.keys.encoding import Field, encode
from lbf_spark.filter.learning.allocation import Goal, best_rates
from lbf_spark.filter.learning.routing import Routing
from lbf_spark.filter.learning.samples import Samples, distinct, without
from lbf_spark.filter.local import build_local
from lbf_spark.filter.options import Options
from lbf_spark.filter.structure import Structure
from lbf_spark.results.report import Report
from lbf_spark.secret import Secret, generate

_UNFILTERED = 0.99


@cache
def public_keyring() -> Keyring:
    """Under a key that all know, the PRF is an unkeyed hash."""
    return Keyring(bytes(32), bytes(16))


@dataclass(frozen=True)
class Dataset:
    """Canonical rows: the set, and the non-members that a model may train on."""

    fields: tuple[Field, ...]
    keys: pa.Table
    negatives: pa.Table

    @classmethod
    def of(cls, keys: Any, negatives: Any = ()) -> Dataset:
        """From anything that `from_keys` takes."""
        fields = infer_fields(named_columns(keys))
        members, others = (
            to_rows(named_columns(k), fields, len(fields))[0] for k in (keys, negatives)
        )
        return cls(fields, distinct(members), without(others, members, len(fields)))


@dataclass(frozen=True)
class View:
    """What a filter's bytes give away: everything but the secret."""

    score: Callable[[pa.Table], Ints]
    region_rate: Callable[[pa.Table], Floats]
    replay: Callable[[pa.Table], Bools]  # The query algorithm, run at home on those bytes


@dataclass(frozen=True)
class Target:
    test: Callable[[pa.Table], Bools]
    view: View
    nbytes: int


Builder = Callable[[Dataset], Target]


def of_filter(built: Any) -> Target:
    """From a `Filter`."""
    return of_structure(built._structure)


def of_structure(structure: Structure) -> Target:
    routing = structure.routing
    rates = np.array([region.fpr for region in Report.of(structure, {}).by_region])
    guessed = replace(structure, keyring=public_keyring())
    view = View(routing.model.score, lambda rows: rates[routing.route(rows)], guessed.test)
    return Target(structure.test, view, len(structure.data))


def keyed(**options: Any) -> Builder:
    """Our filter with these options, under a new secret each time."""

    def build(data: Dataset) -> Target:
        secret = Secret(generate().encode(), "throwaway")
        plain, checked = Routing(data.fields), Options.of(options)
        return of_structure(build_local(plain, data.keys, data.negatives, checked, secret))

    return build


def unkeyed_bloom(fpr: float = 0.01) -> Builder:
    return lambda data: _unkeyed(data, Routing(data.fields), [fpr])


def standard_learned(fpr: float = 0.01) -> Builder:
    """Kraska et al.: the model says yes by itself, and a backup holds the keys that it misses."""
    return lambda data: _unkeyed(data, _split(data, _trained(data, fpr), fpr / 2), [fpr / 2, 1])


def sandwiched(fpr: float = 0.01) -> Builder:
    """Mitzenmacher: a Bloom filter in front lets the model and its backup be looser."""

    def build(data: Dataset) -> Target:
        trained = _trained(data, fpr)

        def with_inner_rate(inner: float) -> Target:
            routing = _split(data, trained, inner / 2)
            return _unkeyed(data, routing, [inner / 2, 1], front_rate=fpr / inner)

        inner_rates = np.geomspace(2 * fpr, max(0.5, 2 * fpr), 5)
        return min(map(with_inner_rate, inner_rates), key=lambda target: target.nbytes)

    return build


def partitioned(fpr: float = 0.01) -> Builder:
    """Vaidya et al.: optimal rates with no cap, which leave the top region unfiltered."""

    def build(data: Dataset) -> Target:
        routing = _trained(data, fpr)
        counts = np.bincount(routing.route(data.keys), minlength=routing.regions).astype(float)
        rates = best_rates(Goal(fpr, _UNFILTERED, "bloom"), counts, routing.shares)
        return _unkeyed(data, routing, rates.tolist())

    return build


def _trained(data: Dataset, fpr: float) -> Routing:
    options = Options(fpr=fpr, worst_case_fpr=_UNFILTERED, backup="bloom")
    routing = learn(
        Routing(data.fields), Samples(data.keys, len(data.keys), data.negatives), options
    )
    if routing.regions == 1:
        raise LbfError("No model tells these keys from the negatives: use unkeyed_bloom.")
    return routing


def _split(data: Dataset, trained: Routing, model_fpr: float) -> Routing:
    scores = trained.model.score(data.negatives)
    threshold = np.quantile(scores, 1 - model_fpr, method="higher") + 1
    return replace(trained, thresholds=np.array([threshold], np.int64), shares=None)


def _unkeyed(data: Dataset, routing: Routing, rates: list[float], front_rate: float = 1) -> Target:
    def digests(rows: pa.Table, layer: int) -> Any:
        return public_keyring().prf(layer)(encode(rows, len(data.fields)))

    front = Bloom.build(digests(data.keys, 1), front_rate) if front_rate < 1 else None
    backups = {
        region: Bloom.build(digests(data.keys.take(which), 0), rates[region])
        for region, which in groups(routing.route(data.keys), routing.regions)
        if rates[region] < _UNFILTERED
    }

    def test(rows: pa.Table) -> Bools:
        regions = routing.route(rows)
        found: Bools = np.array(rates)[regions] >= _UNFILTERED
        for region, which in groups(regions, routing.regions):
            if region in backups:
                found[which] = backups[region].contains(digests(rows.take(which), 0))
        return found & front.contains(digests(rows, 1)) if front else found

    tables = [*backups.values(), *([front] if front else [])]
    nbytes = len(routing.model.packed) + sum(len(table.to_bytes()) for table in tables)
    view = View(routing.model.score, lambda rows: np.array(rates)[routing.route(rows)], test)
    return Target(test, view, nbytes)
