"""What a filter's probes have seen, and the rate to expect on that traffic."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lbf_spark.display.card import percent, size_text
from lbf_spark.errors import log
from lbf_spark.filter.arrays import Ints
from lbf_spark.filter.structure import Structure
from lbf_spark.results.report import Report

_ENOUGH_REJECTED = 200


@dataclass(frozen=True)
class Metrics:
    """Counted by the probe as it ran. Rows that the scan skipped never reach it."""

    rows_in: int
    rows_kept: int
    shuffle_bytes_saved: int  # Dropped rows times Spark's guess at a row's size, uncompressed
    expected_fpr: float | None = None  # On non-members like those tested; None for too few
    has_drifted: bool = False  # That rate is over twice the promise.

    @classmethod
    def of(cls, structure: Structure, tally: Ints | None, row_bytes: int) -> Metrics | None:
        if tally is None:
            return None
        tested, kept, *rejected = tally.tolist()
        saved = (tested - kept) * row_bytes
        if sum(rejected) < _ENOUGH_REJECTED:
            return cls(tested, kept, saved)
        report = Report.of(structure, {})
        rates = np.array([*(region.fpr for region in report.by_region), 0.0])
        rates += (1 - rates) * (structure.reserve.table.rate if structure.reserve else 0)
        # Only non-members are rejected, so the rejections show how many each region was sent.
        strangers = rejected / np.maximum(1 - rates, 1e-9)
        expected = float(strangers @ rates / strangers.sum())
        promise = structure.promises.fpr or report.expected_fpr
        if has_drifted := expected > 2 * promise:
            log.warning(
                "This traffic is unlike the filter's negatives: expect %s of its non-members to "
                "pass, where %s was promised. Rebuild the filter with it as probe= or negatives=.",
                percent(expected),
                percent(promise),
            )
        return cls(tested, kept, saved, expected, has_drifted)

    def facts(self) -> list[tuple[str, str]]:
        if not self.rows_in:
            return []
        kept = f"{self.rows_kept:,} of {self.rows_in:,} ({percent(self.rows_kept / self.rows_in)})"
        facts = [("rows kept", kept)]
        if self.shuffle_bytes_saved:
            facts.append(("shuffle saved", f"about {size_text(self.shuffle_bytes_saved)}"))
        if self.expected_fpr is not None:
            warning = ", over twice the promise: rebuild on this traffic" * self.has_drifted
            facts.append(("on this traffic", percent(self.expected_fpr) + warning))
        return facts
