"""The options of one build, and the rules that hold between them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from lbf_spark.errors import LbfError
from lbf_spark.filter.backups import candidates
from lbf_spark.options import FPR, OF_A_BUILD, WORST_CASE_FPR, given_in, is_classifier
from lbf_spark.secret import SecretSource


@dataclass(frozen=True)
class Options:
    fpr: float | None = None
    max_bytes: int | None = None
    worst_case_fpr: float | None = None
    model: Any = "auto"
    regions: int | str = "auto"
    backup: str = "auto"
    features: tuple[str, ...] = ()
    featurize: Callable[[Any], Any] | None = None
    secret: SecretSource | None = field(default=None, repr=False)
    growth: float | None = None

    def __post_init__(self) -> None:
        lowest = 4 * min(kind.min_rate for kind in candidates(self.backup))
        for name, rate in (("fpr", self.fpr), ("worst_case_fpr", self.worst_case_fpr)):
            if rate is not None and rate < lowest:
                raise LbfError(f"{name} must be a number from {lowest:.1e} to below 1: {rate!r}.")
        if self.fpr and self.max_bytes:
            raise LbfError("fpr and max_bytes each decide the size: give one of them.")
        if self.fpr and self.cap < self.fpr:
            raise LbfError(f"worst_case_fpr ({self.cap}) is below fpr ({self.fpr}): raise it.")
        if self.featurize is not None and not self.has_classifier:
            raise LbfError("featurize is a function that feeds a classifier: pass model= with it.")
        if self.growth and (self.max_bytes or self.features):
            raise LbfError("A filter with growth is sized by fpr, and has no features: drop one.")
        if self.features and self.model is None:
            raise LbfError("features are read by the model: drop them or drop model=None.")

    @property
    def has_classifier(self) -> bool:
        return is_classifier(self.model)

    @property
    def allows_exact(self) -> bool:
        """Whoever names a model or a backup wants that construction, and nothing beside it."""
        is_default = self.model == self.backup == "auto" and self.regions in ("auto", 1)
        return is_default and not self.features

    @property
    def reserved_rate(self) -> float:
        """The part of `fpr` kept for added keys. In proportion to bits, the file is smallest."""
        bits = 1.44 * float(self.growth or 0)
        return self.target_fpr * min(0.75, bits / (1.075 + bits))

    @property
    def cap(self) -> float:
        return float(self.worst_case_fpr or max(WORST_CASE_FPR.default, self.fpr or 0))

    @property
    def target_fpr(self) -> float:
        return min(float(self.fpr or FPR.default), self.cap)

    def recorded(self, has_probe: bool) -> dict[str, Any]:
        """What `--if-stale` compares. What is unset is left out, to keep the file small."""
        chosen: dict[str, Any] = {
            "fpr": None if self.max_bytes else self.target_fpr,
            "max_bytes": self.max_bytes and int(self.max_bytes),
            "worst_case_fpr": self.cap,
            "model": type(self.model).__name__ if self.has_classifier else self.model or "none",
            "regions": str(self.regions),
            "backup": self.backup,
            "features": list(self.features),
            "growth": float(self.growth or 0),
            "probe": has_probe,
        }
        return {name: value for name, value in chosen.items() if value and value != "auto"}

    @classmethod
    def of(
        cls, arguments: Mapping[str, Any], properties: Mapping[str, Any] | None = None
    ) -> Options:
        """An argument wins over a `spark.lbf.*` property."""
        given, chosen = given_in(arguments, OF_A_BUILD), given_in(properties or {}, OF_A_BUILD)
        if "fpr" in given or "max_bytes" in given:
            chosen.pop("fpr", None)
            chosen.pop("max_bytes", None)
        chosen |= given
        features = chosen.pop("features", ())
        names = [features] if isinstance(features, str) else features
        return cls(**chosen, features=tuple(dict.fromkeys(names)))
