"""Plain predicates from the build keys' bounds and widest gaps, which Spark pushes to the scan."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pyspark.sql import Column
from pyspark.sql import functions as F

from lbf_spark.filter.arrays import Ints, ints_of
from lbf_spark.filter.keys.encoding import Field
from lbf_spark.spark.building.builder import BuildSide
from lbf_spark.spark.building.sampling import KeySample
from lbf_spark.spark.frames import columns
from lbf_spark.spark.join.probe_sample import Heads
from lbf_spark.spark.join.sides import Roles

Span = tuple[int, int]

_MOST_SPANS = 8
_MIN_GAP_SHARE = 0.02
# Dates and times get predicates only from 1900 to 9999, where no calendar is rebased.
_DAYS = (-25_567, 2_932_896)
_LIMITS = {
    "bigint": (-(2**63), 2**63 - 1),
    "date": _DAYS,
    "timestamp": (_DAYS[0] * 86_400_000_000, _DAYS[1] * 86_400_000_000),
}


def key_spans(roles: Roles, side: BuildSide, heads: Heads | None) -> dict[int, list[Span]]:
    """For each key column where they help, spans that hold every build key."""
    sample = side.sample()
    found: dict[int, list[Span]] = {}
    for position, spans in _sampled_spans(roles, sample):
        if heads and _share_inside(spans, heads.likely_values(position), 0) > 0.95:
            continue  # A pushed predicate slows the scan even when it skips nothing.
        lowest, highest = _LIMITS[roles.fields[position].type]
        spans = spans if sample.is_whole else _widened(side, position, spans)
        if spans and lowest <= spans[0][0] and spans[-1][1] <= highest:
            found[position] = spans
    return found


def share_in_range(roles: Roles, sample: KeySample, heads: Heads) -> float:
    """About how much of the probe the predicates would leave for the filter to test."""
    spans = _sampled_spans(roles, sample)
    return min((_share_inside(s, heads.likely_values(at), 1) for at, s in spans), default=1.0)


def _sampled_spans(roles: Roles, sample: KeySample) -> Iterator[tuple[int, list[Span]]]:
    """Text and floats have none, since catalogs and file statistics order them in other ways."""
    for position, (key, field) in enumerate(zip(roles.probe_keys, roles.fields, strict=True)):
        column = sample.rows.column(position)
        # Spark would rescale the literals for a decimal.
        if len(column) and key.is_scanned and field.type in _LIMITS and "decimal" not in key.type:
            yield position, _spans(np.sort(ints_of(column)))


def _share_inside(spans: list[Span], values: NDArray[Any] | None, if_unknown: float) -> float:
    if values is None:
        return if_unknown
    return float(sum(np.mean((values >= low) & (values <= high)) for low, high in spans))


def _spans(ordered: Ints) -> list[Span]:
    gaps = np.diff(ordered).view(np.uint64)  # A gap can pass 2^63.
    least = max(2.0, _MIN_GAP_SHARE * (int(ordered[-1]) - int(ordered[0])))
    wide = np.flatnonzero(gaps >= least)
    ends = np.sort(wide[np.argsort(gaps[wide])[-(_MOST_SPANS - 1) :]])
    lows, highs = ordered[np.append(0, ends + 1)], ordered[np.append(ends, -1)]
    return list(zip(lows.tolist(), highs.tolist(), strict=True))


def _widened(side: BuildSide, position: int, guessed: list[Span]) -> list[Span]:
    """A sample only suggests where the gaps are. Ask all the keys for the true bounds."""
    key = F.col(f"c{position}")
    middles = [(a[1] + b[0]) // 2 for a, b in pairwise(guessed)]
    cell = sum(((key > middle).cast("int") for middle in middles), F.lit(0))
    bounds = side.frame.groupBy(cell.alias("cell")).agg(F.min(key), F.max(key)).collect()
    return sorted((low, high) for _, low, high in bounds)


def predicate(roles: Roles, spans: dict[int, list[Span]]) -> Column:
    conditions = []
    for position, column_spans in spans.items():
        key, field = roles.probe_keys[position], roles.fields[position]
        inside = [
            key.column.between(*(_literal(end, field) for end in span)) for span in column_spans
        ]
        conditions.append(
            columns.any_of([key.column.isNull()] * roles.null_safe[position] + inside)
        )
    return columns.all_of(conditions)


def _literal(value: int, field: Field) -> Column:
    convert = {"date": F.date_from_unix_date, "timestamp": F.timestamp_micros}.get(field.type)
    return convert(F.lit(value)) if convert else F.lit(value)
