"""The options of a build, checked once, and their `spark.lbf.*` spelling."""

from __future__ import annotations

import numbers
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from lbf_spark.errors import LbfError, suggest
from lbf_spark.filter.backups import KINDS, candidates
from lbf_spark.filter.keyring import MAX_REGIONS
from lbf_spark.secret import SecretSource

DEFAULT_FPR = 0.01
DEFAULT_CAP = 0.1
CONF_PREFIX = "spark.lbf."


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
        check_choice("backup", self.backup, ["auto", *(kind.name for kind in KINDS)])
        lowest = 4 * min(kind.min_rate for kind in candidates(self.backup))
        for name, rate in (("fpr", self.fpr), ("worst_case_fpr", self.worst_case_fpr)):
            if rate is not None and not (isinstance(rate, numbers.Real) and lowest <= rate < 1):
                raise LbfError(f"{name} must be a number from {lowest:.1e} to below 1: {rate!r}.")
        if self.max_bytes is not None and not _is_count(self.max_bytes, float("inf")):
            raise LbfError(f"max_bytes must be a positive whole number: {self.max_bytes!r}.")
        if self.fpr and self.max_bytes:
            raise LbfError("fpr and max_bytes each decide the size: give one of them.")
        if self.fpr and self.cap < self.fpr:
            raise LbfError(f"worst_case_fpr ({self.cap}) is below fpr ({self.fpr}): raise it.")
        if self.regions != "auto" and not _is_count(self.regions, MAX_REGIONS):
            raise LbfError(f'regions must be "auto" or 1 to {MAX_REGIONS}: {self.regions!r}.')
        if not (self.model is None or self.model == "auto" or self.has_classifier):
            raise LbfError(
                f'model must be "auto", None or a scikit-learn classifier instance: {self.model!r}.'
            )
        if self.featurize is not None and not (callable(self.featurize) and self.has_classifier):
            raise LbfError("featurize is a function that feeds a classifier: pass model= with it.")
        if self.growth is not None and not (
            isinstance(self.growth, numbers.Real) and 0 <= self.growth <= 1000
        ):
            raise LbfError(f"growth must be a number from 0 to 1000, such as 0.5: {self.growth!r}.")
        if self.growth and (self.max_bytes or self.features):
            raise LbfError("A filter with growth is sized by fpr, and has no features: drop one.")
        if self.features and self.model is None:
            raise LbfError("features are read by the model: drop them or drop model=None.")

    @property
    def has_classifier(self) -> bool:
        return hasattr(self.model, "fit") and not isinstance(self.model, type)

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
        return float(self.worst_case_fpr or max(DEFAULT_CAP, self.fpr or 0))

    @property
    def target_fpr(self) -> float:
        return min(float(self.fpr or DEFAULT_FPR), self.cap)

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
    def of(cls, arguments: Mapping[str, Any], conf: Mapping[str, str] | None = None) -> Options:
        """Combine keyword arguments with `spark.lbf.*` settings. An argument wins."""
        for name in arguments:
            if name not in _NAMES:
                raise LbfError(f"Unknown option {name!r}: {suggest(name, _NAMES)}")
        given = {k: v for k, v in arguments.items() if v is not None or k in ("model", "features")}
        settings = {name: from_text(name, text) for name, text in (conf or {}).items()}
        if "fpr" in given or "max_bytes" in given:
            settings.pop("fpr", None)
            settings.pop("max_bytes", None)
        merged = {name: value for name, value in (settings | given).items() if name in _NAMES}
        merged["features"] = _names(merged.get("features"))
        return cls(**merged)


_EXAMPLES = {"regions": "auto or 8", "growth": "0.5"} | dict.fromkeys(
    ("force", "enabled", "skip"), "true or false"
)
_NAMES = [option.name for option in fields(Options)]
CONF_NAMES = [name for name in _NAMES if name != "featurize"] + ["engine", "prune", "force"]
CONF_NAMES += ["enabled", "filters", "memory_limit", "skip"]


def check_choice(name: str, value: object, choices: list[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise LbfError(f"{name} can't be {value!r}: {suggest(str(value), choices)}")


def _is_count(value: object, most: float) -> bool:
    return value is not True and isinstance(value, numbers.Integral) and 1 <= int(value) <= most


def _names(features: Any) -> tuple[str, ...]:
    names = [features] if isinstance(features, str) else [] if features is None else features
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise LbfError(f"features must be a list of column names: {features!r}.")
    return tuple(dict.fromkeys(names))


def from_text(name: str, text: str) -> Any:
    """An option's value as a Spark property or a command-line flag spells it."""
    text = text.strip()
    try:
        if name in ("fpr", "worst_case_fpr", "growth"):
            return float(text)
        if name == "regions" and text != "auto":
            return int(text)
        if name in ("force", "enabled", "skip"):
            return {"true": True, "false": False}[text.lower()]
    except (KeyError, ValueError):
        example = _EXAMPLES.get(name, "0.01")
        raise LbfError(f"{name} can't be {text!r}: write it like {example}.") from None
    if name in ("max_bytes", "memory_limit"):
        size = re.fullmatch(r"(\d+) ?(?:([kmg])i?)?b?", text.lower())
        if not size:
            raise LbfError(f"{name} can't be {text!r}: write it like 500000, 512k or 8m.")
        return int(size[1]) << 10 * " kmg".index(size[2] or " ")
    if name == "features":
        return [part.strip() for part in text.split(",") if part.strip()]
    return None if name == "model" and text.lower() == "none" else text
