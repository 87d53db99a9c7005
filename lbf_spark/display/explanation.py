"""The card that `lbf.explain` gives."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from lbf_spark.display.card import Card, percent, size_text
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

    def describe(self) -> str:
        parts = [f"{self.source} ({self.source_keys}) -> {self.target} ({self.target_keys})"]
        parts.append(self.kind or "not run yet")
        if self.bytes:
            parts.append(size_text(self.bytes))
        if self.ranges:
            parts.append(f"{self.ranges} key range(s) to the scan")
        if self.tested:
            share = percent((self.kept or 0) / self.tested)
            parts.append(f"kept {self.kept:,} of {self.tested:,} rows tested ({share})")
        return ", ".join(parts) + (f". {self.note}" if self.note else "")


@dataclass(frozen=True)
class SeenJoin:
    left: str
    right: str
    on: str
    reason: str  # Why it is left alone; empty if it has a filter
    is_unsafe: bool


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
        remark = "It has no join." if report["enabled"] else "It is off: call lbf.enable(spark)."
        return cls(filters, joins, "" if joins else remark, tuple(report.get("warnings", ())))

    def _card(self) -> Card:
        facts = [("filter", each.describe()) for each in self.filters]
        for join in self.joins:
            if join.reason:
                on = f" on {join.on}" if join.on else ""
                facts.append(("left alone", f"{join.left} with {join.right}{on}. {join.reason}"))
        warnings = [("warning", each) for each in self.warnings]
        return Card("lbf-spark plugin", (facts or [("no filter", self.remark)]) + warnings)

    def __repr__(self) -> str:
        return self._card().text()

    def _repr_html_(self) -> str:
        arrows = [
            (
                each.source,
                each.target,
                percent((each.kept or 0) / each.tested) if each.tested else "",
            )
            for each in self.filters
        ]
        lines = [(join.left, join.right) for join in self.joins if join.reason]
        return self._card().html(draw(arrows, lines))
