"""Draw a filter's regions."""

from __future__ import annotations

from typing import Any

import numpy as np

from lbf_spark.display.card import percent, size_text
from lbf_spark.errors import LbfError
from lbf_spark.results.report import Report


def plot(report: Report, cap: float) -> Any:
    try:
        from matplotlib import pyplot
        from matplotlib.ticker import PercentFormatter
    except ImportError:
        raise LbfError(
            "plot needs matplotlib: install it, or this package's `plot` extra."
        ) from None

    if report.regions == 1:
        return _sizes(report, pyplot)
    regions = report.by_region
    at = np.arange(len(regions))
    figure, (shares, rates) = pyplot.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
    shares.bar(at - 0.2, [r.keys / max(report.keys, 1) for r in regions], 0.4, label="keys")
    if regions[0].negative_share is not None:
        shares.bar(at + 0.2, [r.negative_share for r in regions], 0.4, label="non-members")
    shares.set(title="Where the model sends rows", ylabel="share")
    shares.yaxis.set_major_formatter(PercentFormatter(1))

    rates.bar(at, [region.fpr for region in regions], 0.6, color="C2")
    rates.axhline(cap, color="C3", label="cap")
    if report.expected_fpr:
        rates.axhline(report.expected_fpr, color="black", linestyle=":", label="expected")
    lowest = min(rate for rate in (cap, report.expected_fpr, *(r.fpr for r in regions)) if rate)
    rates.set(title="False-positive rate", yscale="log", ylim=(lowest / 3, 1))
    for position, region in enumerate(regions):
        if not region.keys:
            rates.text(position, lowest / 2.5, "rejects all", rotation=90, ha="center")
    labels = ["lowest" if r.min_score is None else f"≥ {r.min_score}" for r in regions]
    for axes in (shares, rates):
        axes.set_xticks(at, labels, rotation=45 if len(regions) > 6 else 0)
        axes.set(xlabel="region, by score", xlim=(-0.6, len(regions) - 0.4))
        axes.legend()
    pyplot.close(figure)  # Or a notebook would show it twice.
    return figure


def _sizes(report: Report, pyplot: Any) -> Any:
    """A filter with one region has one rate for every key, so what there is to draw is its size."""
    figure, axes = pyplot.subplots(figsize=(7, 2), layout="constrained")
    sizes = {"a Bloom filter of the same rate": report.bloom_bytes, "this filter": report.bytes}
    sizes = {name: size for name, size in sizes.items() if size}
    bars = axes.barh(list(sizes), list(sizes.values()))
    axes.bar_label(bars, [size_text(size) for size in sizes.values()], padding=3)
    rate = percent(report.worst_case_fpr)
    axes.set(title=f"No regions to draw: any unmatched key passes at {rate}", xlabel="bytes")
    axes.margins(x=0.15)
    pyplot.close(figure)
    return figure
