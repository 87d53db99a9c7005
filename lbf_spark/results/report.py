"""What a filter holds and promises, read from its backups as they were built."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from typing import Any

from lbf_spark.display.card import Card, Shown, percent, size_text
from lbf_spark.filter.structure import Structure


def bloom_rate(keys: float, bits: float, hashes: int | None = None) -> float:
    """A Bloom filter's false-positive rate, with the best whole number of hashes by default."""
    if not keys:
        return 0.0
    if hashes is None:
        ideal = bits / keys * math.log(2)
        return min(bloom_rate(keys, bits, max(1, k)) for k in (math.floor(ideal), math.ceil(ideal)))
    return (-math.expm1(-hashes * keys / bits)) ** hashes


def bloom_bytes(keys: int, rate: float) -> int:
    return math.ceil(-keys * math.log(rate or 1) / math.log(2) ** 2 / 8)


def break_even_share(ordinary: float, hostile: float, classical: float) -> float:
    """The share of hostile queries up to which a filter does no worse than a classical one."""
    if hostile <= classical:
        return 1.0
    return (classical - ordinary) / (hostile - ordinary) if ordinary < classical else 0.0


@dataclass(frozen=True)
class Region:
    min_score: int | None
    keys: int
    negative_share: float | None
    fpr: float
    backup: str
    bytes: int


@dataclass(frozen=True, repr=False)
class Report(Shown):
    """A built filter's size, rates and regions."""

    columns: list[str]
    features: list[str]
    keys: int
    regions: int
    shards: int
    bytes: int
    bloom_bytes: int  # A Bloom filter's size at `expected_fpr`
    model: str
    model_bytes: int
    expected_fpr: float
    worst_case_fpr: float
    break_even_share: float
    engines: list[str]
    by_region: list[Region]
    timings: dict[str, float]  # Seconds per build step; empty for a loaded filter
    exact_keys: int = 0  # In stretches that pass no stranger
    stretches: int = 0
    room: int | None = None  # For more keys
    why_no_model: str = ""  # Known only to the job that built it

    @classmethod
    def of(cls, structure: Structure, timings: dict[str, float]) -> Report:
        routing = structure.routing
        regions, worst = [], 0.0
        for index, entries in enumerate(zip(*structure.entries, strict=True)):
            rates = [entry.backup.rate if entry.backup else 0.0 for entry in entries]
            worst = max(worst, *rates)
            kinds = sorted({entry.backup.name for entry in entries if entry.backup})
            region = Region(
                min_score=int(routing.thresholds[index - 1]) if index else None,
                keys=sum(entry.keys for entry in entries),
                negative_share=None if routing.shares is None else float(routing.shares[index]),
                fpr=sum(rates) / len(rates),
                backup="+".join(kinds) or "none",
                bytes=sum(entry.nbytes for entry in entries),
            )
            regions.append(region)
        expected = worst
        if routing.shares is not None:
            expected = min(worst, sum(r.fpr * (r.negative_share or 0) for r in regions))
        keys, nbytes = sum(region.keys for region in regions), len(structure.data)
        reserve = structure.reserve
        keys += routing.exact.keys + (reserve.keys if reserve else 0)
        if reserve:
            expected, worst = (rate + (1 - rate) * reserve.table.rate for rate in (expected, worst))
        return cls(
            columns=[f"{field.name} {field.type}" for field in routing.keys],
            features=[f"{field.name} {field.type}" for field in routing.features],
            keys=keys,
            regions=len(regions),
            shards=len(structure.entries),
            bytes=nbytes,
            bloom_bytes=bloom_bytes(keys, expected),
            model=routing.model.describe(),
            model_bytes=len(routing.model.packed),
            expected_fpr=expected,
            worst_case_fpr=worst,
            break_even_share=break_even_share(expected, worst, bloom_rate(keys, 8 * nbytes)),
            engines=["pandas"] if routing.model.drift else ["jvm", "pandas"],
            by_region=regions,
            timings=timings,
            exact_keys=routing.exact.keys,
            stretches=len(routing.exact.stretches),
            room=max(0, reserve.room - reserve.keys) if reserve else None,
        )

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    def facts(self) -> list[tuple[str, str]]:
        size = size_text(self.bytes)
        if self.keys and not self.bloom_bytes:
            size += f", {8 * self.bytes / self.keys:.2f} bits a key"
        elif self.keys:
            size += (
                f", {8 * self.bytes / self.keys:.1f} bits a key, "
                f"{self.bytes / self.bloom_bytes:.0%} of a Bloom filter"
            )
        model = f"{self.model}, {size_text(self.model_bytes)}" if self.model_bytes else self.model
        model += f": {self.why_no_model}" * bool(self.why_no_model)
        is_tuned = self.worst_case_fpr > self.expected_fpr
        break_even = (
            f"beats a Bloom filter of its size while up to {percent(self.break_even_share)} of "
            "that traffic is crafted; other traffic has only the worst case"
        )
        stretches = f"{self.stretches:,} stretch{'es' * (self.stretches != 1)}"
        facts = [
            ("keys", f"{self.keys:,} on {', '.join(self.columns)}"),
            ("features", ", ".join(self.features)),
            ("size", size),
            ("exact", f"{self.exact_keys:,} keys in {stretches}" * bool(self.stretches)),
            ("room", "" if self.room is None else f"{self.room:,} more keys"),
            (
                "expected rate",
                percent(self.expected_fpr) + " on traffic like its negatives" * is_tuned,
            ),
            ("worst case", percent(self.worst_case_fpr)),
            ("break-even", break_even * is_tuned),
            ("model", model),
            ("regions", str(self.regions)),
        ]
        return [fact for fact in facts if fact[1]]

    def _card(self) -> Card:
        table = [["region", "keys", "negatives", "rate", "backup", "size"]]
        for index, r in enumerate(self.by_region):
            share = "-" if r.negative_share is None else percent(min(1, r.negative_share))
            table.append(
                [str(index), f"{r.keys:,}", share, percent(r.fpr), r.backup, size_text(r.bytes)]
            )
        facts = [*self.facts(), ("engines", ", ".join(self.engines))]
        if self.timings:
            facts.append(("build", ", ".join(f"{k} {v:.1f} s" for k, v in self.timings.items())))
        return Card("lbf-spark filter", facts, table if self.regions > 1 else [])
