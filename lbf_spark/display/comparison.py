"""The card that `lbf.compare` gives."""

from __future__ import annotations

import statistics
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

from lbf_spark.display.card import Card, size_text
from lbf_spark.display.explanation import Explanation

_LEAST_DIFFERENCE = 0.05
_LEAST_DIFFERENCE_OF_SINGLE_RUNS = 0.25
_MEANINGS = {
    "varies": "Two runs without the plugin differ, so there is no one result to compare with.",
    "different": "The results differ. If the query depends on row order or partitions, as a LIMIT "
    "with no ORDER BY does, that is why. If not, please report it.",
}


class Run(NamedTuple):
    seconds: float
    bytes_read: int | None
    bytes_shuffled: int | None


@dataclass(frozen=True)
class Runs:
    each: list[Run]

    @property
    def seconds(self) -> float:
        return statistics.median(run.seconds for run in self.each)

    @property
    def extremes(self) -> tuple[float, float]:
        return min(run.seconds for run in self.each), max(run.seconds for run in self.each)

    def describe(self) -> str:
        low, high = self.extremes
        return f"{self.seconds:.2f}" + (f" ({low:.2f}-{high:.2f})" if len(self.each) > 1 else "")

    def to_dict(self) -> dict[str, Any]:
        return self.each[-1]._asdict() | {
            "seconds": self.seconds,
            "runs": [r.seconds for r in self.each],
        }


@dataclass(frozen=True)
class Compared:
    """`result` is equal, different, varies, failed or refused; or planned, if nothing ran."""

    name: str
    text: str
    result: str
    error: str = ""
    rows: int | None = None
    off: Runs | None = None
    on: Runs | None = None
    explanation: Explanation | None = None

    @property
    def ratio(self) -> float | None:
        """The time with the plugin, over the time without."""
        return self.on.seconds / self.off.seconds if self.on and self.off else None

    @property
    def verdict(self) -> str | None:
        """Faster or slower if the medians differ by more than either side's runs do; else a tie."""
        if not (self.on and self.off):
            return None
        least = _LEAST_DIFFERENCE if len(self.on.each) > 1 else _LEAST_DIFFERENCE_OF_SINGLE_RUNS
        spreads = (high - low for low, high in (self.on.extremes, self.off.extremes))
        gain = self.off.seconds - self.on.seconds
        if abs(gain) <= max(least * self.off.seconds, *spreads):
            return "tie"
        return "faster" if gain > 0 else "slower"

    @property
    def filters(self) -> int:
        return len(self.explanation.filters) if self.explanation else 0

    @property
    def remark(self) -> str:
        return self.error or _MEANINGS.get(self.result, "")

    def cells(self) -> list[str]:
        if not (self.on and self.off):
            return [self.name, *[""] * 5, str(self.filters or ""), self.result]
        off, on = self.off.each[-1], self.on.each[-1]
        sizes = [
            "" if None in pair else " -> ".join(size_text(size or 0) for size in pair)
            for pair in ((off.bytes_read, on.bytes_read), (off.bytes_shuffled, on.bytes_shuffled))
        ]
        times = [self.off.describe(), self.on.describe(), f"{self.ratio:.2f} {self.verdict}"]
        return [self.name, *times, *sizes, str(self.filters), self.result]

    def to_dict(self) -> dict[str, Any]:
        names = ("name", "text", "result", "error", "rows", "ratio", "verdict")
        seen = self.explanation or Explanation([], [])
        return {name: getattr(self, name) for name in names} | {
            "off": self.off and self.off.to_dict(),
            "on": self.on and self.on.to_dict(),
            "filters": [asdict(each) for each in seen.filters],
            "joins": [asdict(each) for each in seen.joins],
        }


@dataclass(frozen=True, repr=False)
class Comparison:
    queries: list[Compared]

    def to_dict(self) -> dict[str, Any]:
        return {"queries": [each.to_dict() for each in self.queries]}

    def to_html(self) -> str:
        """One page that needs no other file."""
        from lbf_spark.display.comparison_page import page

        return page(self)

    def summary(self) -> str:
        timed = [each for each in self.queries if each.ratio]
        if not timed:
            filtered = sum(bool(each.filters) for each in self.queries)
            return f"{filtered} of {len(self.queries)} would be filtered. None was timed."
        verdicts = [each.verdict for each in timed]
        mean = statistics.geometric_mean(each.ratio or 1 for each in timed)
        counts = ", ".join(f"{verdicts.count(v)} {v}" for v in ("faster", "tie", "slower"))
        equal = sum(each.result == "equal" for each in timed)
        results = f"{equal} of {len(timed)} results are equal"
        return f"{mean:.2f} of the time (geometric mean): {counts}. {results}."

    def table(self) -> list[list[str]]:
        header = [
            "query",
            "seconds off",
            "seconds on",
            "time",
            "read",
            "shuffled",
            "filters",
            "result",
        ]
        is_timed = any(each.ratio for each in self.queries)
        return [header, *(each.cells() for each in self.queries)] if is_timed else []

    def _card(self) -> Card:
        facts = [("in all", self.summary())]
        for query in self.queries:
            if query.remark:
                facts.append((query.name, query.remark))
            elif query.result == "planned" and query.explanation:
                facts += [
                    (query.name, f"{kind}: {text}") for kind, text in query.explanation.facts()
                ]
        return Card("lbf-spark comparison", facts, self.table(), table_title="")

    def __repr__(self) -> str:
        return self._card().text()

    def _repr_html_(self) -> str:
        return self._card().html()
