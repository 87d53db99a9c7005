"""The call that makes an index."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

from lbf_spark.api import context
from lbf_spark.indexes.card import IndexCard
from lbf_spark.options import OF_AN_INDEX, UNSET, Unset, given_in
from lbf_spark.secret import SecretSource

if TYPE_CHECKING:
    from pyspark.sql import Column, DataFrame


@context.documenting(OF_AN_INDEX)
def index(
    table: DataFrame,
    on: str | Column | Sequence[str | Column],
    folder: str | os.PathLike[str],
    *,
    probe: DataFrame | None = None,
    fpr: float | None = None,
    worst_case_fpr: float | None = None,
    model: Literal["auto"] | Unset | None = UNSET,
    secret: SecretSource | None = None,
) -> IndexCard:
    """Index which of a table's files hold which keys, or bring that index up to date.

    Only new files are read. After `enable(spark, filters=folder)`, a query opens only the files
    that may hold its keys. The rates and the model stay as they were, unless you give them.

    Args:
        table: A whole Parquet, ORC, Delta or Iceberg table.
        on: The key's columns. Each can also be a struct's field, or a function such as
            `F.lower("email")`.
        folder: The folder of filters and indexes.
        probe: Keys like those that will be looked up. The default is those of the newest files.

    Example:
        >>> card = lbf.index(spark.table("items"), "order_id", "filters/")
        >>> card.keys, lbf.index(spark.table("items"), "order_id", "filters/").files_read
        (20000, 0)
    """
    given = given_in(locals(), OF_AN_INDEX)
    from lbf_spark.indexes.job import builder
    from lbf_spark.indexes.job.table import IndexedTable
    from lbf_spark.indexes.settings import given_settings
    from lbf_spark.spark import session

    session.require_frame(table, "table")
    settings = given_settings(given)
    known = context.required_secret(table.sparkSession, secret, "An index needs a secret")
    return builder.update(IndexedTable(table, on), os.fspath(folder), settings, known, probe)
