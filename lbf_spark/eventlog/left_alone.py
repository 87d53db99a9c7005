"""Total the joins that the plugin left alone, by reason."""

from __future__ import annotations

from lbf_spark.eventlog.query import Query
from lbf_spark.results.savings import JoinLeftAlone, ReasonLeftAlone

_JOINS_KEPT = 200  # For each reason. Its own totals count the others too.


class JoinsLeftAlone:
    def __init__(self) -> None:
        self._reasons: dict[tuple[str, str], ReasonLeftAlone] = {}
        self._joins: dict[tuple[str, str], dict[str, JoinLeftAlone]] = {}

    def add(self, query: Query) -> None:
        for note in query.notes.get("leftAlone", []):
            rows = sum(map(query.value, note["inputMetrics"]))
            if not rows:  # Its work was done by another query, as for a cache.
                continue
            key = note["code"], note["cure"]
            joins = self._joins.setdefault(key, {})
            join = joins.setdefault(note["join"], JoinLeftAlone(note["join"], note["cause"]))
            for total in (join, self._reasons.setdefault(key, ReasonLeftAlone(*key))):
                total.rows += rows
                total.runs += 1
            if len(joins) > _JOINS_KEPT:
                del joins[min(joins.values(), key=lambda each: each.rows).join]

    def largest_first(self) -> list[ReasonLeftAlone]:
        for key, reason in self._reasons.items():
            reason.joins = sorted(self._joins[key].values(), key=lambda join: -join.rows)
        return sorted(self._reasons.values(), key=lambda reason: -reason.rows)
