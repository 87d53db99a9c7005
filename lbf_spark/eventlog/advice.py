"""Which table to index, from the scans that read much and kept little."""

from __future__ import annotations

import re
import shlex
from collections import defaultdict
from dataclasses import dataclass
from typing import Any, NamedTuple

from lbf_spark.eventlog.query import Query
from lbf_spark.results.savings import Advice

_LEAST_ROWS = 1_000_000  # Read by one scan
_MOST_KEPT = 0.05  # Well above the 1% that a filter passes by mistake
_COLUMNS_KEPT = 1000


class _Column(NamedTuple):
    table: str
    is_path: bool
    name: str


@dataclass
class _Scans:
    count: int = 0
    files: int = 0
    rows_read: int = 0
    rows_kept: int = 0
    files_indexed: int = 0


class Adviser:
    def __init__(self) -> None:
        self._scans: defaultdict[_Column, _Scans] = defaultdict(_Scans)

    def add(self, query: Query) -> None:
        # A filter and then its join can both pick one scan's rows.
        steps = defaultdict(list)
        for lookup in query.notes.get("lookups", []):
            column = _Column(*(lookup[name] for name in ("table", "isPath", "column")))
            steps[column, lookup["rowsMetric"], lookup["filesMetric"]].append(lookup)
        for (column, rows, files), lookups in steps.items():
            kept = _fewest_kept(query, lookups)
            if kept is None or query.value(rows) < _LEAST_ROWS:
                continue
            indexed = query.skipping_count(rows, "files read")  # Those that an index chose
            if indexed and query.skipping_count(rows, "files skipped") > query.value(files):
                continue  # Its index works.
            scans = self._scans[column]
            scans.count += 1
            scans.files += query.value(files)
            scans.rows_read += query.value(rows)
            scans.rows_kept += kept
            scans.files_indexed += indexed
            if len(self._scans) > _COLUMNS_KEPT:
                del self._scans[min(self._scans, key=lambda each: self._scans[each].rows_read)]

    def largest_first(self) -> list[Advice]:
        advice = (_advice(*each) for each in self._scans.items() if _would_skip(each[1]))
        return sorted(advice, key=lambda each: -each.rows_read)


def _fewest_kept(query: Query, lookups: list[dict[str, Any]]) -> int | None:
    """None unless one of these steps kept little of what it was offered."""
    counts = [(query.value(e["keptMetric"]), query.value(e["offeredMetric"])) for e in lookups]
    ran = [(kept, offered) for kept, offered in counts if offered]
    if any(kept <= _MOST_KEPT * offered for kept, offered in ran):
        return min(kept for kept, _ in ran)
    return None


def _would_skip(scans: _Scans) -> bool:
    """An index can't help where the rows that are wanted may lie in every file."""
    has_one = 2 * scans.files_indexed > scans.files
    return not has_one and 2 * scans.rows_kept <= scans.files and scans.files > scans.count


def _advice(column: _Column, scans: _Scans) -> Advice:
    table = column.table if column.is_path else f"table:{column.table}"
    name = (
        f"`{column.name.replace('`', '``')}`"
        if re.search("[,`]|^\\s|\\s$", column.name)
        else column.name
    )
    command = shlex.join(
        ["lbf-spark", "index", "--table", table, "--on", name, "--output", "filters/"]
    )
    counts = scans.count, scans.files, scans.rows_read, scans.rows_kept
    return Advice(column.table, column.name, *counts, command)
