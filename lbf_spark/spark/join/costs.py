"""Whether dropping a join's unmatched rows repays the filter.

Times are core-microseconds, fitted to the join benchmark. Only their ratios matter.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from lbf_spark.filter.options import DEFAULT_FPR

MOST_MATCH = 0.6
_MARGIN = 1.2  # These are estimates, and a near tie should go to the plain join.
_FIXED_PER_CORE = 1e6
_BUILD_PER_KEY = 1.0
_TRAINING = 10e6
_SEND_PER_BYTE = 0.01
_CORES_PER_EXECUTOR = 4


def shuffle_cost(width: float) -> float:
    return 0.3 + 0.015 * width


def probe_cost(engine: str, width: float) -> float:
    """A Python UDF makes Spark queue each whole row while the keys are away."""
    return 0.1 if engine == "jvm" else 0.5 + 0.0105 * width


def too_narrow(engine: str, width: float) -> bool:
    return probe_cost(engine, width) > 0.9 * shuffle_cost(width)


def too_small(rows: float, width: float, cores: int) -> bool:
    return rows * shuffle_cost(width) < 2 * _FIXED_PER_CORE * cores


@dataclass(frozen=True)
class Workload:
    probe_rows: float
    probe_width: int
    match: float
    in_range: float  # The share of rows that key ranges leave for the filter
    keys: int
    cores: int

    @property
    def _executors(self) -> int:
        return math.ceil(self.cores / _CORES_PER_EXECUTOR)

    @property
    def dropped_rows(self) -> float:
        return self.probe_rows * (1 - self.match)

    def best_fpr(self) -> float:
        """Where one more bit a key, sent to every executor, costs what it saves in shuffle."""
        sent = self.keys * 1.075 / 8 / math.log(2) * self._executors
        return min(DEFAULT_FPR, max(0.001, sent / max(self.dropped_rows * self.probe_width, 1)))

    def filter_bytes(self, fpr: float) -> int:
        return round(self.keys * 1.075 * -math.log2(fpr) / 8)

    def model_repays(self, fpr: float) -> bool:
        """A model may halve the filter, and needs a fair sample of the probe and time to train."""
        saved = self.filter_bytes(fpr) / 2 * self._executors * _SEND_PER_BYTE
        return saved > _TRAINING + self.probe_rows * 0.05

    def repays(self, engine: str, builds: bool, check_cost: float) -> bool:
        cost = self.probe_rows * self.in_range * probe_cost(engine, self.probe_width) + check_cost
        cost += self.keys * _BUILD_PER_KEY * (1 if builds else 0.1)
        return self.dropped_rows * shuffle_cost(self.probe_width) > _MARGIN * cost
