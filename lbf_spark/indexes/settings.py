"""The options of an index. It keeps them from run to run."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from lbf_spark.errors import LbfError
from lbf_spark.options import OF_AN_INDEX

_DEFAULTS = {option.name: option.default for option in OF_AN_INDEX}


@dataclass(frozen=True)
class Settings:
    fpr: float = _DEFAULTS["fpr"]
    worst_case_fpr: float = _DEFAULTS["worst_case_fpr"]
    learns: bool = True

    def changed(self, given: Mapping[str, Any]) -> Settings:
        """A rate that is not given moves out of the way of one that is."""
        new = replace(self, **given)
        if "worst_case_fpr" in given:
            return replace(new, fpr=min(new.fpr, new.worst_case_fpr))
        return replace(new, worst_case_fpr=max(new.fpr, new.worst_case_fpr))


def given_settings(options: Mapping[str, Any]) -> dict[str, Any]:
    """The fields of `Settings` that a call's options name."""
    given: dict[str, Any] = {
        n: float(options[n]) for n in ("fpr", "worst_case_fpr") if n in options
    }
    if given.get("worst_case_fpr", 1) < given.get("fpr", 0):
        raise LbfError(f"worst_case_fpr is below fpr ({given['fpr']}): raise it.")
    return given | ({"learns": options["model"] is not None} if "model" in options else {})
