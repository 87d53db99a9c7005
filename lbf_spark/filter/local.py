"""Build a filter from rows that fit in this process."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
import pyarrow as pa

from lbf_spark.filter.building import SHARD_KEYS, Recipe, learn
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
    step: Callable[[str], AbstractContextManager[Any]] = nullcontext,
) -> Structure:
    """`traffic` is a sample of the rows to be tested; members among them are set aside."""
    routing = plain
    learns = wants_model(options) and (traffic is not None or options.has_classifier)
    if learns or len(rows) > SHARD_KEYS:
        rows = _distinct(rows)
    if learns:
        with step("train"):
            if traffic is not None:
                traffic = without(pick(traffic, 4 * SAMPLE_ROWS), rows, len(plain.keys))
                traffic = pick(traffic, SAMPLE_ROWS)
            routing = learn(plain, Samples(pick(rows, SAMPLE_ROWS), len(rows), traffic), options)
    with step("fill"):
        keyring = Keyring.derive(secret)
        data = Recipe.of(routing, options, len(rows)).build_here(rows, keyring)
        return Structure.open(data, keyring)


def _distinct(rows: pa.Table) -> pa.Table:
    if rows.schema.types != [pa.int64()] or not len(rows):
        return distinct(rows)
    values = np.sort(rows.column(0).to_numpy())  # Several times faster than hashing.
    return pa.table([values[np.append(True, values[1:] != values[:-1])]], schema=rows.schema)
