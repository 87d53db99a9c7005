"""The card that `lbf.explain` gives."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from lbf_spark.display.card import Card, percent
from lbf_spark.display.join_graph import draw


@dataclass(frozen=True)
class PlacedFilter:
    """The fields from `kind` on are from its last run, and None before one."""

    source: str
    source_keys: str
    target: str
    target_keys: str
    note: str
    kind: str | None = None
    bytes: int | None = None
    ranges: int | None = None
    tested: int | None = None
    kept: int | None = None
    # These count the target's whole scan, which several filters can narrow together.
    files_skipped: int | None = None
    groups_skipped: int | None = None
    bytes_skipped: int | None = None
    bytes_before_skipping: int | None = None
    description: str = ""
    code: str = ""  # The name of the reason why it passed every row, if it did

    def describe(self) -> str:
        return self.description

    @property
    def share_kept(self) -> float | None:
        """Of the rows tested. If the filter only skips, of its target's bytes."""
        if self.tested:
            return (self.kept or 0) / self.tested
        if self.bytes_before_skipping:
            return 1 - (self.bytes_skipped or 0) / self.bytes_before_skipping
        return None


@dataclass(frozen=True)
class SeenJoin:
    left: str
    right: str
    on: str
    reason: str  # Why it is left alone; empty if it has a filter
    is_unsafe: bool
    description: str = ""
    code: str = ""  # The reason's name, for programs
    cure: str = ""


@dataclass(frozen=True, repr=False)
class Explanation:
    filters: list[PlacedFilter]
    joins: list[SeenJoin]
    remark: str = ""
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, report: dict[str, Any]) -> Explanation:
        filters = list(dict.fromkeys(PlacedFilter(**each) for each in report["filters"]))
        joins = list(dict.fromkeys(SeenJoin(**each) for each in report["joins"]))
        return cls(filters, joins, report["remark"], tuple(report["warnings"]))

    def facts(self) -> list[tuple[str, str]]:
        facts = [("filter", each.describe()) for each in self.filters]
        facts += [("left alone", join.description) for join in self.joins if join.reason]
        warnings = [("warning", each) for each in self.warnings]
        return (facts or [("no filter", self.remark)]) + warnings

    def _card(self) -> Card:
        return Card("lbf-spark plugin", self.facts())

    def __repr__(self) -> str:
        return self._card().text()

    def drawing(self) -> str:
        """The join graph, as SVG."""
        arrows = [
            (each.source, each.target, "" if each.share_kept is None else percent(each.share_kept))
            for each in self.filters
        ]
        return draw(arrows, [(join.left, join.right) for join in self.joins if join.reason])

    def _repr_html_(self) -> str:
        return self._card().html(self.drawing())
