"""Whether dropping a join's unmatched rows repays the filter.

Times are core-microseconds, fitted to the join benchmark. Only their ratios matter.
"""

from __future__ import annotations

MOST_MATCH = 0.6
_MARGIN = 1.2  # These are estimates, and a near tie should go to the plain join.
_FIXED_PER_CORE = 1e6


def shuffle_cost(width: float) -> float:
    return 0.3 + 0.015 * width


def probe_cost(engine: str, width: float) -> float:
    """A Python UDF makes Spark queue each whole row while the keys are away."""
    return 0.1 if engine == "jvm" else 0.5 + 0.0105 * width


def too_narrow(engine: str, width: float) -> bool:
    return probe_cost(engine, width) > 0.9 * shuffle_cost(width)


def too_small(rows: float, width: float, cores: int) -> bool:
    return rows * shuffle_cost(width) < 2 * _FIXED_PER_CORE * cores


def repays(engine: str, rows: float, width: float, match: float, build_cost: float) -> bool:
    """Building costs about a microsecond a key."""
    cost = rows * probe_cost(engine, width) + build_cost
    return rows * (1 - match) * shuffle_cost(width) > _MARGIN * cost
