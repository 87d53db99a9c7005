"""The paper's false-positive formulas for a PRP-LBF with backups A and B."""

from __future__ import annotations

from dataclasses import dataclass

from lbf_spark.results.report import bloom_rate, break_even_share

__all__ = [
    "Setting",
    "bloom_rate",
    "break_even_share",
    "mixed_rate",
    "ordinary_rate",
    "worst_case_rate",
]

_MEGABYTE_BITS = 8 * 2**20


def ordinary_rate(
    model_fpr: float, rate_a: float, rate_b: float, negative_share: float = 1
) -> float:
    """A non-member that fools the model meets A; one that doesn't meets B."""
    return model_fpr * rate_a + (1 - model_fpr) * negative_share * rate_b


def worst_case_rate(*backup_rates: float) -> float:
    return max(backup_rates)


def mixed_rate(
    ordinary: float, rate_a: float, rate_b: float, alpha: float, aimed_at_a: float = 0.5
) -> float:
    """A share `alpha` of the queries is hostile, and `aimed_at_a` of those is routed to A."""
    return alpha * (aimed_at_a * rate_a + (1 - aimed_at_a) * rate_b) + (1 - alpha) * ordinary


@dataclass(frozen=True)
class Setting:
    """The paper's numerical model. Its curves need `hashes=1`; None is the optimal count."""

    keys: int
    hashes: int | None = None
    model_bits: float = _MEGABYTE_BITS
    backup_bits: float = _MEGABYTE_BITS / 2  # Each
    model_gain: float = 0.25  # The model's rate, as a share of a Bloom filter's of its size

    @property
    def model_fpr(self) -> float:
        return self.model_gain * bloom_rate(self.keys, self.model_bits, self.hashes)

    @property
    def backup_rates(self) -> tuple[float, float]:
        """The model is taken to miss keys at the rate at which it accepts non-members."""
        missed = self.model_fpr * self.keys
        return (
            bloom_rate(self.keys - missed, self.backup_bits, self.hashes),
            bloom_rate(missed, self.backup_bits, self.hashes),
        )

    @property
    def classical_rate(self) -> float:
        return bloom_rate(self.keys, self.model_bits + 2 * self.backup_bits, self.hashes)

    def rate(self, alpha: float, aimed_at_a: float = 0.5, negative_share: float = 0.5) -> float:
        ordinary = ordinary_rate(self.model_fpr, *self.backup_rates, negative_share)
        return mixed_rate(ordinary, *self.backup_rates, alpha, aimed_at_a)

    @property
    def break_even(self) -> float:
        return break_even_share(self.rate(0), self.rate(1), self.classical_rate)
