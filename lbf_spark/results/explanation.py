"""The card that `lbf.explain` gives."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from typing import Any

from lbf_spark.display.card import Card, Shown, percent
from lbf_spark.display.join_graph import draw


@dataclass(frozen=True)
class PlacedFilter:
    """A filter in a query. The fields from `kind` on are from its last run, or else None."""

    build: str
    build_keys: str
    probe: str
    probe_keys: str
    note: str
    kind: str | None = None
    bytes: int | None = None
    ranges: int | None = None
    tested: int | None = None
    kept: int | None = None
    # These count the probe side's whole scan, which several filters can narrow together.
    files_skipped: int | None = None
    groups_skipped: int | None = None
    bytes_skipped: int | None = None
    bytes_before_skipping: int | None = None
    description: str = ""
    code: str = ""  # The name of the reason why it passed every row, if it did

    @property
    def share_kept(self) -> float | None:
        """Of the rows that reached it, counting the data that its scan skipped."""
        if not (self.tested or self.bytes_before_skipping):
            return None
        share_read = 1 - (self.bytes_skipped or 0) / (self.bytes_before_skipping or 1)
        return share_read * ((self.kept or 0) / self.tested if self.tested else 1)


@dataclass(frozen=True)
class SeenJoin:
    """A join that was considered. Its `reason` is empty if it has a filter."""

    left: str
    right: str
    on: str
    reason: str  # Why it is left alone; empty if it has a filter
    is_unsafe: bool
    description: str = ""
    code: str = ""  # The reason's name, for programs
    cure: str = ""


@dataclass(frozen=True)
class UsedIndex:
    """An index in a query. The counts are from its last run, and None if there is a `reason`."""

    description: str
    name: str = ""
    table: str = ""
    columns: str = ""
    files_read: int | None = None  # Of those that it speaks for
    files_skipped: int | None = None  # Never opened
    files_spark_skips: int | None = None  # About how many of those Spark would read no row of
    files_unindexed: int | None = None  # These are read too.
    rows_skipped: int | None = None  # In the files that were read, beyond what Spark skips
    index_bytes_read: int | None = None
    reason: str = ""  # Why it skipped nothing
    code: str = ""


@dataclass(frozen=True, repr=False)
class Explanation(Shown):
    """What `explain` found. It prints as text, and draws the join graph in a notebook."""

    filters: list[PlacedFilter]
    joins: list[SeenJoin]
    remark: str = ""
    warnings: tuple[str, ...] = ()
    indexes: list[UsedIndex] = field(default_factory=list)

    @classmethod
    def of(cls, report: dict[str, Any]) -> Explanation:
        filters = list(dict.fromkeys(PlacedFilter(**each) for each in report["filters"]))
        joins = list(dict.fromkeys(SeenJoin(**each) for each in report["joins"]))
        indexes = list(dict.fromkeys(UsedIndex(**each) for each in report.get("indexes", [])))
        return cls(filters, joins, report["remark"], tuple(report["warnings"]), indexes)

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def facts(self) -> list[tuple[str, str]]:
        facts = [("index", each.description) for each in self.indexes]
        facts += [("filter", each.description) for each in self.filters]
        facts += [("left alone", join.description) for join in self.joins if join.reason]
        warnings = [("warning", each) for each in self.warnings]
        return (facts or [("no filter", self.remark)]) + warnings

    def _card(self) -> Card:
        return Card("lbf-spark plugin", self.facts())

    def _share_of_table(self, last: PlacedFilter) -> str:
        """Where filters stack on one scan, each tests the rows that the one before it kept."""
        if (share := last.share_kept) is None:
            return ""
        tested = last.tested
        stacked = (f for f in self.filters if f.probe == last.probe and f.tested and f is not last)
        for each in sorted(stacked, key=lambda each: each.tested or 0):
            if each.kept and each.kept == tested:
                share, tested = share * each.kept / (each.tested or 1), each.tested
        return percent(share)

    def drawing(self) -> str:
        """The join graph, as SVG."""
        arrows = [(each.build, each.probe, self._share_of_table(each)) for each in self.filters]
        return draw(arrows, [(join.left, join.right) for join in self.joins if join.reason])

    def _repr_html_(self) -> str:
        return self._card().html(self.drawing())
