"""Build a filter from rows that fit in this process."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

import pyarrow as pa

from lbf_spark.filter.arrays import ints_of, sorted_distinct
from lbf_spark.filter.building import SHARD_KEYS, Recipe, Source, keyed_price, learn
from lbf_spark.filter.exact.cutting import cut
from lbf_spark.filter.keyring import Keyring
from lbf_spark.filter.learning.routing import Routing
from lbf_spark.filter.learning.samples import SAMPLE_ROWS, Samples, distinct, pick, without
from lbf_spark.filter.learning.training import wants_model
from lbf_spark.filter.options import Options
from lbf_spark.filter.structure import Structure
from lbf_spark.secret import Secret


def build_local(
    plain: Routing,
    rows: pa.Table,
    traffic: pa.Table | None,
    options: Options,
    secret: Secret,
    step: Callable[[str], AbstractContextManager[list[str]]] = lambda _: nullcontext([]),
    source: Source = None,
) -> Structure:
    """`traffic` is a sample of the rows to be tested; members among them are set aside."""
    learns = wants_model(options) and (traffic is not None or options.has_classifier)
    if learns or len(rows) > SHARD_KEYS or keyed_price(plain, options, len(rows), None):
        rows = _distinct(rows)
    with step("train") if learns else nullcontext([]) as notes:
        if learns and traffic is not None:
            traffic = without(pick(traffic, 4 * SAMPLE_ROWS), rows, len(plain.keys))
            traffic = pick(traffic, SAMPLE_ROWS)
        routing = plain
        if price := keyed_price(plain, options, len(rows), traffic):
            routing = replace(plain, exact=cut(ints_of(rows.column(0)), price))
            rows = routing.routed(rows)
        if learns:
            samples = Samples(pick(rows, SAMPLE_ROWS), len(rows), traffic)
            routing = learn(routing, samples, options, source, notes)
    with step("fill"):
        keyring = Keyring.derive(secret)
        data = Recipe.of(routing, options, len(rows), source).build_here(rows, keyring)
        return Structure.open(data, keyring)


def _distinct(rows: pa.Table) -> pa.Table:
    if rows.schema.types != [pa.int64()] or not len(rows):
        return distinct(rows)
    return pa.table([sorted_distinct(ints_of(rows.column(0)))], schema=rows.schema)
