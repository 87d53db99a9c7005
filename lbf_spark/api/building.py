"""The calls that make a built filter."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal

from lbf_spark.api import context
from lbf_spark.api.filters import Filter, Refreshed, load
from lbf_spark.display.progress import Progress
from lbf_spark.errors import LbfError
from lbf_spark.filter import disk
from lbf_spark.filter.keys.convert import infer_fields, named_columns, to_rows
from lbf_spark.filter.learning.routing import Routing
from lbf_spark.filter.local import build_local
from lbf_spark.options import OF_A_BUILD, UNSET, Backup, Model, given_in
from lbf_spark.secret import SecretSource

if TYPE_CHECKING:
    from pyspark.sql import DataFrame


@context.documenting(OF_A_BUILD)
def build(
    build: DataFrame,
    on: str | list[str] | dict[str, str],
    *,
    probe: DataFrame | None = None,
    probe_on: str | list[str] | None = None,
    fpr: float | None = None,
    worst_case_fpr: float | None = None,
    max_bytes: int | None = None,
    model: Model = UNSET,
    featurize: Callable[[Any], Any] | None = None,
    regions: int | Literal["auto"] | None = None,
    backup: Backup | None = None,
    growth: float | None = None,
    features: str | Sequence[str] | None = None,
    secret: SecretSource | None = None,
) -> Filter:
    """Build a filter of a DataFrame's keys, on the cluster.

    Args:
        build: The build side, whose keys the filter will hold.
        on: The key's columns; or a dict from each to its name in `probe`.
        probe: Rows like those that will be filtered. The model learns to tell the keys from them.
        probe_on: The key's columns in `probe`, if they are named otherwise.

    Example:
        >>> f = lbf.build(orders, "order_id", probe=items, fpr=0.001)
    """
    given = given_in(locals(), OF_A_BUILD)
    return _build(build, on, probe, probe_on, given)


@context.documenting(OF_A_BUILD)
def refresh(
    table: DataFrame,
    on: str | list[str] | dict[str, str],
    path: str | os.PathLike[str],
    *,
    probe: DataFrame | None = None,
    probe_on: str | list[str] | None = None,
    fpr: float | None = None,
    worst_case_fpr: float | None = None,
    max_bytes: int | None = None,
    model: Model = UNSET,
    featurize: Callable[[Any], Any] | None = None,
    regions: int | Literal["auto"] | None = None,
    backup: Backup | None = None,
    growth: float | None = None,
    features: str | Sequence[str] | None = None,
    secret: SecretSource | None = None,
) -> Refreshed:
    """Do the least that leaves a filter of the table's keys at a path.

    With `growth`, it reads only the table's new files. It replaces only a filter that it can open.

    Args:
        table: The build side.
        on: As for `build`.
        path: Where the filter is, or will be.
        probe: As for `build`.
        probe_on: As for `build`.

    Example:
        >>> f = lbf.refresh(spark.table("orders"), "order_id", "orders.lbf", growth=0.5)
        >>> lbf.refresh(spark.table("orders"), "order_id", "orders.lbf", growth=0.5).skipped
        True
    """
    given = given_in(locals(), OF_A_BUILD)
    from lbf_spark.built.sources import recording, refreshing
    from lbf_spark.spark import session

    session.require_frame(table, "table")
    newest = context.required_secret(table.sparkSession, secret, "A saved filter needs a secret")
    outcome: refreshing.Fresh | refreshing.Grown | refreshing.Rebuild
    if saved := _held(os.fspath(path), secret):
        wanted = context.options_and_secret(table.sparkSession, given)[0].recorded(
            probe is not None
        )
        keys = recording.selected_keys(table, on)
        outcome = refreshing.refresh(saved._deployment, keys, wanted, newest)
    else:
        outcome = refreshing.Rebuild("there was no filter yet")
    if isinstance(outcome, refreshing.Rebuild):
        built = _build(table, on, probe, probe_on, given)
        built.save(path)
        result = Refreshed(built._structure, newest, built._timings)
        result.rebuilt, result._why_no_model = outcome.reason, built._why_no_model
        return result
    result = Refreshed(outcome.structure, newest, {})
    if isinstance(outcome, refreshing.Grown):
        result.save(path)
        result.files_read = outcome.files_read
    else:
        result.skipped = True
    return result


@context.documenting(OF_A_BUILD)
def from_keys(
    keys: Any,
    *,
    negatives: Any = None,
    fpr: float | None = None,
    worst_case_fpr: float | None = None,
    max_bytes: int | None = None,
    model: Model = UNSET,
    featurize: Callable[[Any], Any] | None = None,
    regions: int | Literal["auto"] | None = None,
    backup: Backup | None = None,
    growth: float | None = None,
    secret: SecretSource | None = None,
) -> Filter:
    """Build a filter in this process, without Spark.

    Args:
        keys: A list, or NumPy, pandas or Arrow data. Give several columns as tuples or a table.
        negatives: Keys like those that the filter should reject, for the model to learn from.

    Example:
        >>> f = lbf.from_keys(["bad.example"], negatives=["good.example"], fpr=0.001)
    """
    given = given_in(locals(), OF_A_BUILD)
    options, known = context.options_and_secret(context.active_session(), given)
    columns = named_columns(keys)
    fields = infer_fields(columns)
    rows, _ = to_rows(columns, fields, len(fields))
    traffic = (
        None if negatives is None else to_rows(named_columns(negatives), fields, len(fields))[0]
    )
    progress = Progress()
    structure = build_local(Routing(fields), rows, traffic, options, known, progress.step)
    built = Filter(structure, known, progress.timings)
    built._why_no_model = " ".join(progress.notes)
    return built


def _build(
    frame: DataFrame, on: Any, probe: DataFrame | None, probe_on: Any, given: dict[str, Any]
) -> Filter:
    from lbf_spark.built.building import builder
    from lbf_spark.built.sources import recording
    from lbf_spark.spark import session

    session.require_frame(frame, "build")
    spark, keys = frame.sparkSession, recording.selected_keys(frame, on)
    options, secret = context.options_and_secret(spark, given)
    progress, recorded = session.of(spark).progress(), recording.record(keys)
    source = recorded.record and recorded.record | {"options": options.recorded(probe is not None)}
    structure = builder.build(frame, on, probe, probe_on, options, secret, progress, source)
    if source and (confirmed := recording.confirmed(keys, source)) != source:
        structure = structure.with_source(confirmed)
    built = Filter(structure, secret, progress.timings)
    built._why_no_model = " ".join(progress.notes)
    built._why_not_stored = recording.why_no_query_uses(structure.routing, recorded, keys)
    return built


def _held(path: str, secret: SecretSource | None) -> Filter | None:
    """None if nothing is there. Anything else that doesn't open is not ours to replace."""
    from lbf_spark.spark.shipping import storage

    spark = context.session_for(path)
    if not (storage.exists(spark, path) if spark else disk.exists(path)):
        return None
    try:
        return load(path, secret=secret)
    except LbfError as error:
        cure = f"{path} is left as it is, so move it or choose another path."
        raise type(error)(f"{cure} {error}") from None
