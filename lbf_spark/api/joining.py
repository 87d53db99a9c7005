"""The calls that filter one join."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal

from lbf_spark.api import context
from lbf_spark.api.filters import Filter
from lbf_spark.errors import LbfError
from lbf_spark.options import OF_A_JOIN, UNSET, Backup, Engine, Model, Prune, given_in
from lbf_spark.secret import SecretSource

if TYPE_CHECKING:
    from pyspark.sql import Column, DataFrame

    On = str | list[str] | dict[str, str] | Column | list[Column] | None


@context.documenting(OF_A_JOIN)
def join(
    left: DataFrame,
    right: DataFrame,
    on: On,
    how: str = "inner",
    *,
    prune: Prune | None = None,
    force: bool | None = None,
    filter: Filter | None = None,
    engine: Engine | None = None,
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
) -> DataFrame:
    """`left.join(right, on, how)`, with unmatched rows dropped before the shuffle.

    It asks the plugin to filter this one join, and runs nothing. If you give a filter, the pandas
    engine, or any option of a build but the two rates, it builds or checks a filter now. It applies
    that to the side that `prune` names, or else to the left. Where filtering is not safe, the
    result is the plain join. `explain` says what was done.

    Args:
        left: As for Spark's join.
        right: As for Spark's join.
        on: A name, a list of names, a dict from left names to right names, or a Column.
        how: The join's type, as Spark spells it.
        filter: A filter of the other side's keys. If it lacks one, a new filter is built.

    Example:
        >>> lbf.join(items, orders, "order_id").count()
        1000
    """
    given = given_in(locals(), OF_A_JOIN)
    from lbf_spark.built.joining import joins
    from lbf_spark.built.joining.sides import JoinSpec

    if not isinstance(filter, Filter | None):
        raise LbfError(f"filter must be a Filter, not {type(filter).__name__}: see lbf.load.")
    return joins.join(JoinSpec(left, right, on, how), given, filter._deployment if filter else None)


@context.documenting(OF_A_JOIN)
def prefilter(
    probe: DataFrame,
    build: DataFrame,
    on: On,
    *,
    engine: Engine | None = None,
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
) -> DataFrame:
    """`build` and `apply` in one call: the probe, less most of the rows that have no match.

    Args:
        probe: The rows to filter.
        build: The rows whose keys they must match.
        on: As for `join`, with the probe on the left.

    Example:
        >>> items.transform(lbf.prefilter, orders, "order_id").join(orders, "order_id").count()
        1000
    """
    given = given_in(locals(), OF_A_JOIN)
    from lbf_spark.built.joining import joins
    from lbf_spark.built.joining.sides import JoinSpec

    return joins.prefilter(JoinSpec(probe, build, on, "inner"), given)
