"""Filter tables in this process: pandas, Arrow, Polars and DuckDB. The last two are optional."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

import pandas as pd
import pyarrow as pa

from lbf_spark.errors import CannotFilter, LbfError, suggest
from lbf_spark.filter.arrays import Bools
from lbf_spark.filter.keys.convert import is_polars
from lbf_spark.filter.learning.routing import Routing

Contains = Callable[[Any], Bools]


def _names(table: Any) -> list[Any]:
    is_arrow = isinstance(table, pa.Table | pa.RecordBatch | pa.RecordBatchReader)
    return list(table.schema.names if is_arrow else table.columns)


def _found(table: Any, on: str | list[str]) -> list[Any]:
    names, found = _names(table), []
    for wanted in [on] if isinstance(on, str) else on:
        alike = [name for name in names if str(name).casefold() == str(wanted).casefold()]
        exact = [name for name in names if name == wanted] or alike
        if len(exact) > 1:
            raise LbfError(f"The table has several columns named {wanted!r}: rename one.")
        if not exact:
            raise LbfError(
                f"The table has no column {wanted!r}: {suggest(wanted, map(str, names))}"
            )
        found += exact
    return found


def key_columns(table: Any, on: str | list[str] | None) -> Any:
    """With `on`, only those columns, to be read by position."""
    return table if on is None else dict(enumerate(table[name] for name in _found(table, on)))


def _require_keys_only(routing: Routing) -> None:
    if routing.features:
        raise CannotFilter("A filter with features must check its probe's snapshot: use Spark.")


def keep(table: Any, on: str | list[str] | None, routing: Routing, contains: Contains) -> Any:
    kinds = (pd.DataFrame, pa.Table, pa.RecordBatch, pa.RecordBatchReader)
    if not isinstance(table, kinds) and not is_polars(table, "DataFrame"):
        raise LbfError(
            "df must be a Spark DataFrame, a pandas, Arrow or Polars table, or an Arrow batch "
            f"reader, not {type(table).__name__}."
        )
    _require_keys_only(routing)
    names = _found(table, [key.name for key in routing.keys] if on is None else on)
    if isinstance(table, pa.RecordBatchReader):
        batches = (keep(batch, names, routing, contains) for batch in table)
        return pa.RecordBatchReader.from_batches(table.schema, batches)
    passes = contains(key_columns(table, names))
    return table[passes] if isinstance(table, pd.DataFrame) else table.filter(passes)


def register_in_duckdb(connection: Any, name: str, routing: Routing, contains: Contains) -> None:
    """The arguments come uncast: DuckDB would round a number to fit a declared type."""
    _require_keys_only(routing)

    def test(*columns: Any) -> pa.Array:
        return pa.array(contains(dict(enumerate(columns))))

    positional = inspect.Parameter.POSITIONAL_ONLY
    keys = [inspect.Parameter(f"key{at}", positional) for at in range(len(routing.keys))]
    test.__signature__ = inspect.Signature(keys)  # type: ignore[attr-defined]
    options = {"type": "arrow", "null_handling": "special"}
    connection.create_function(name, test, None, "BOOLEAN", **options)
