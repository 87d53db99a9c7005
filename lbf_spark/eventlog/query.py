"""What the log says of one SQL execution, and the savings that follow from it."""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import Any

from lbf_spark.results.savings import Saved

Metrics = dict[str, int]  # A plan node's: the id of each, by its name

# A row that enters one of these leaves it, unless another of our filters drops it.
_PASSING = ("WholeStageCodegen", "InputAdapter", "ColumnarToRow", "Project", "Union", "Lbf")


@dataclass
class _Probe:
    metrics: Metrics
    shuffle: Metrics | None  # That its rows go straight to


@dataclass
class _Skip:
    metrics: Metrics
    probe: _Probe | None  # The first that its rows reach


class Query:
    def __init__(self) -> None:
        self.metric_ids: set[int] = set()
        self.notes: dict[str, Any] = {}  # The plugin's QueryNotes
        self.waits: list[tuple[int, int]] = []
        self.from_driver: dict[int, int] = {}
        self.from_tasks: Counter[int] = Counter()
        self._counted: defaultdict[int, bytearray] = defaultdict(bytearray)
        # A plan can show a node twice, so each is known by one of its metrics.
        self._probes: dict[int, _Probe] = {}
        self._skips: dict[int, _Skip] = {}
        self._skip_over: dict[int, Metrics] = {}

    def add_plan(self, plan: dict[str, Any]) -> set[int]:
        """Gives its metrics' ids. Earlier plans still count: Spark drops stages that have run."""
        ids: set[int] = set()
        pending: list[tuple[Any, Metrics | None, _Probe | None, Metrics | None]]
        pending = [(plan, None, None, None)]
        while pending:
            node, shuffle, probe, skip = pending.pop()
            name = node["nodeName"]
            metrics = {each["name"]: each["accumulatorId"] for each in node["metrics"]}
            ids.update(metrics.values())
            if name == "LbfProbe":
                probe = self._probes[metrics["rows tested"]] = _Probe(metrics, shuffle)
            elif name == "LbfSkip":
                self._skips[metrics["files skipped"]] = _Skip(metrics, probe)
                skip = metrics
            elif not name.startswith(_PASSING):
                shuffle = metrics if "shuffle records written" in metrics else None
                probe = probe if name == "Filter" else None  # A scan's own predicates
            if skip and not node["children"]:
                self._skip_over |= dict.fromkeys(metrics.values(), skip)
            pending += [(child, shuffle, probe, skip) for child in node["children"]]
        return ids

    def is_first_result(self, stage: int, partition: int) -> bool:
        """A partition that is computed again, or by two attempts at once, counts once."""
        counted = self._counted[stage]
        counted += bytes(max(0, partition + 1 - len(counted)))
        is_first, counted[partition] = not counted[partition], True
        return is_first

    def value(self, metric: int | None) -> int:
        return 0 if metric is None else self.from_driver.get(metric, 0) + self.from_tasks[metric]

    def skipping_count(self, scan_metric: int, name: str) -> int:
        """Of the `LbfSkip` on the scan that has this metric."""
        return self.value(self._skip_over.get(scan_metric, {}).get(name))

    def saved(self) -> Saved:
        skips, probes = self._skips.values(), self._probes.values()
        saved = Saved(
            queries=1,
            files_skipped=sum(self._beyond_spark(skip, "files skipped") for skip in skips),
            bytes_skipped=sum(self._beyond_spark(skip, "size skipped") for skip in skips),
            rows_dropped=sum(map(self._dropped, probes)),
            shuffle_bytes_avoided=round(self._shuffle_avoided()),
            seconds_waited=self._milliseconds_waited() / 1000,
        )
        saved.queries_narrowed = int(saved.bytes_skipped + saved.rows_dropped > 0)
        return saved

    def _count(self, node: _Probe | _Skip, name: str) -> int:
        return self.value(node.metrics.get(name))

    def _beyond_spark(self, skip: _Skip, name: str) -> int:
        shares = {e["filesMetric"]: e["share"] for e in self.notes.get("skippedAnyway", [])}
        anyway: float = shares.get(skip.metrics["files skipped"], 0.0)
        return round(self._count(skip, name) * (1.0 - anyway))

    def _dropped(self, probe: _Probe) -> int:
        return self._count(probe, "rows tested") - self._count(probe, "rows kept")

    def _shuffle_avoided(self) -> float:
        """As if the rows dropped and unread were as large as those that were shuffled."""
        avoided = sum(self._dropped(each) * self._row_bytes(each) for each in self._probes.values())
        for skip in self._skips.values():
            skipped = self._beyond_spark(skip, "size skipped")
            read = self._count(skip, "size before skipping") - self._count(skip, "size skipped")
            if (probe := skip.probe) and read > 0:
                rows = sum(
                    self._count(probe, f"rows {how}") for how in ("tested", "passed untested")
                )
                avoided += rows * skipped / read * self._row_bytes(probe)
        return avoided

    def _row_bytes(self, probe: _Probe) -> float:
        rows, written, uncompressed = (
            self.value((probe.shuffle or {}).get(name))
            for name in ("shuffle records written", "shuffle bytes written", "data size")
        )
        # A few rows take more room compressed than they do as they are.
        return min(written, uncompressed) / rows if rows else 0

    def _milliseconds_waited(self) -> int:
        """Several probe sides can wait at the same time."""
        total = reached = 0
        for start, end in sorted(self.waits):
            total += max(0, end - max(start, reached))
            reached = max(reached, end)
        return total
