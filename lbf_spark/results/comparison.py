"""The card that `lbf.compare` gives."""

from __future__ import annotations

import statistics
from collections import Counter
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

from lbf_spark.display.card import Card, Shown, size_text
from lbf_spark.results.comparison_page import Bars, page
from lbf_spark.results.explanation import Explanation

_LEAST_DIFFERENCE = 0.05
_LEAST_DIFFERENCE_OF_SINGLE_RUNS = 0.25
_FAULTS = ("different", "varies", "failed", "refused")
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
        text = self.error or _MEANINGS.get(self.result, "")
        return text and f"{self.result}: {text}"

    def cells(self) -> list[str]:
        if not (self.on and self.off):
            return [self.name, self.result, *[""] * 5, str(self.filters or "")]
        off, on = self.off.each[-1], self.on.each[-1]
        sizes = map(_change, off[1:], on[1:])
        speed = "tie" if self.verdict == "tie" else _speed(self.ratio or 1)
        times = [speed, self.off.describe(), self.on.describe()]
        return [self.name, self.result, *times, *sizes, str(self.filters)]

    def to_dict(self) -> dict[str, Any]:
        names = ("name", "text", "result", "error", "rows", "ratio", "verdict")
        seen = self.explanation or Explanation([], [])
        return {name: getattr(self, name) for name in names} | {
            "off": self.off and self.off.to_dict(),
            "on": self.on and self.on.to_dict(),
            "filters": [asdict(each) for each in seen.filters],
            "joins": [asdict(each) for each in seen.joins],
        }


def _speed(ratio: float) -> str:
    times = f"{max(ratio, 1 / ratio):.1f}"
    return "as fast" if times == "1.0" else f"{times} times {'faster' if ratio < 1 else 'slower'}"


def _change(off: float | None, on: float | None) -> str:
    return "" if off is None or on is None else f"{size_text(off)} -> {size_text(on)}"


@dataclass(frozen=True, repr=False)
class Comparison(Shown):
    """What `compare` measured. It prints as a table, and has `to_html` and `to_dict`."""

    queries: list[Compared]
    date: str = ""
    versions: dict[str, str] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        queries = [each.to_dict() for each in self.queries]
        totals = {"off": self._total("off"), "on": self._total("on")}
        return {"queries": queries, "totals": totals, "date": self.date, "versions": self.versions}

    def to_html(self) -> str:
        """One page that needs no other file."""
        bars = [
            Bars(at, each.name, *((runs.seconds, *runs.extremes) for runs in (each.off, each.on)))
            for at, each in enumerate(self.queries)
            if each.off and each.on
        ]
        sections = [(q.name, q.remark, q.explanation, q.text) for q in self.queries]
        return page(self._facts(), bars, self.table(), sections)

    def _total(self, side: str) -> dict[str, float | None]:
        """Of the timed queries. Bytes are None unless they are known for every one."""
        timed = [getattr(each, side).to_dict() for each in self.queries if each.ratio]
        values = {name: [each[name] for each in timed] for name in Run._fields}
        return {name: None if None in v or not v else sum(v) for name, v in values.items()}

    def summary(self) -> str:
        results = Counter(each.result for each in self.queries)
        verdicts = Counter(each.verdict for each in self.queries)
        faults = [f"{results[each]} {each}" for each in _FAULTS if results[each]]
        if not (ratios := [each.ratio for each in self.queries if each.ratio]):
            filtered = sum(bool(each.filters) for each in self.queries)
            planned = f"{filtered} of {len(self.queries)} would be filtered"
            return ", ".join([planned, *faults]) + ". None was timed."
        equal = f"{results['equal']} of {len(self.queries)} statements gave equal results"
        counts = ", ".join(f"{verdicts[v]} {v}" for v in ("faster", "tie", "slower"))
        speed = _speed(statistics.geometric_mean(ratios)).capitalize()
        return f"{speed} (geometric mean): {counts}. " + ", ".join([equal, *faults]) + "."

    def table(self) -> list[list[str]]:
        header = ["query", "result", "speed", "seconds off", "seconds on", "read", "shuffled"]
        rows = [[*header, "filters"], *(each.cells() for each in self.queries)]
        return rows if any(each.ratio for each in self.queries) else []

    def _facts(self) -> list[tuple[str, str]]:
        off, on = self._total("off"), self._total("on")
        facts = {
            "in all": self.summary(),
            "total time": off["seconds"] and f"{off['seconds']:.1f} s -> {on['seconds']:.1f} s",
            "total read": _change(off["bytes_read"], on["bytes_read"]),
            "total shuffled": _change(off["bytes_shuffled"], on["bytes_shuffled"]),
            "date": self.date,
            "versions": ", ".join(map(" ".join, self.versions.items())),
        }
        return [(label, str(text)) for label, text in facts.items() if text]

    def _card(self) -> Card:
        facts = self._facts()
        for query in self.queries:
            if query.remark:
                facts.append((query.name, query.remark))
            elif query.result == "planned" and query.explanation:
                facts += [
                    (query.name, f"{kind}: {text}") for kind, text in query.explanation.facts()
                ]
        return Card("lbf-spark comparison", facts, self.table(), table_title="")
