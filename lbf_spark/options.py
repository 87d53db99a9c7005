"""Every option, declared once. Keywords, flags, properties and the docs' table come from here."""

from __future__ import annotations

import numbers
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any, Literal, Protocol, get_args

from lbf_spark.errors import LbfError, suggest

PROPERTY_PREFIX = "spark.lbf."

Backup = Literal["auto", "fuse", "bloom", "cuckoo"]
Engine = Literal["auto", "jvm", "pandas"]
Prune = Literal["auto", "left", "right"]


class Classifier(Protocol):
    def fit(self, X: Any, y: Any) -> Any: ...


class Unset(Enum):
    """The default of `model`, for which None means no model."""

    UNSET = "unset"

    def __repr__(self) -> str:
        return "UNSET"


UNSET = Unset.UNSET
Model = Literal["auto"] | Classifier | Unset | None


@dataclass(frozen=True)
class Kind:
    """A type of value. `parse` reads one from a flag or a property."""

    metavar: str
    expected: str
    accepts: Callable[[Any], object]
    parse: Callable[[str], Any] = str
    choices: tuple[str, ...] = ()


@dataclass(frozen=True)
class Option:
    name: str
    kind: Kind
    default: Any
    sentence: str
    is_property: bool = True

    @property
    def described(self) -> str:
        shown = str(self.default).lower() if isinstance(self.default, bool) else self.default
        return self.sentence + f" The default is {shown}." * (self.default is not None)

    def checked(self, value: Any) -> Any:
        if self.kind.choices:
            check_choice(self.name, value, self.kind.choices)
        elif not self.kind.accepts(value):
            raise LbfError(f"{self.name} must be {self.kind.expected}: {value!r}.")
        return value

    def parsed(self, text: str) -> Any:
        try:
            value = self.kind.parse(text.strip())
        except (KeyError, TypeError, ValueError):
            raise LbfError(f"{self.name} can't be {text!r}: give {self.kind.expected}.") from None
        return self.checked(value)


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise LbfError(f"{name} can't be {value!r}: {suggest(str(value), choices)}")


def is_classifier(value: object) -> bool:
    return hasattr(value, "fit") and not isinstance(value, type)


def _is_count(value: object, most: float = float("inf")) -> bool:
    return value is not True and isinstance(value, numbers.Integral) and 1 <= int(value) <= most


def _number(expected: str, is_in_range: Callable[[float], bool]) -> Kind:
    return Kind(
        "NUMBER", expected, lambda v: isinstance(v, numbers.Real) and is_in_range(float(v)), float
    )


def _one_of(literal: Any) -> Kind:
    return Kind("NAME", " or ".join(get_args(literal)), bool, choices=get_args(literal))


def _bytes(text: str) -> int:
    size = re.fullmatch(r"(\d+) ?(?:([kmg])i?)?b?", text.lower())
    if not size:
        raise ValueError(text)
    return int(size[1]) << 10 * " kmg".index(size[2] or " ")


def _are_names(value: object) -> bool:
    names = [value] if isinstance(value, str) else value
    return isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)


_RATE = _number("a number from 1e-12 to below 1, such as 0.01", lambda rate: 1e-12 <= rate < 1)
_SIZE = Kind(
    "SIZE", "a positive whole number of bytes, such as 500000, 512k or 8m", _is_count, _bytes
)
_SWITCH = Kind(
    "BOOL",
    "true or false",
    lambda v: v in (True, False),
    lambda t: {"true": True, "false": False}[t.lower()],
)
_TEXT = Kind("TEXT", "text", lambda _: True)
_MODEL = Kind(
    "NAME",
    '"auto", None or a scikit-learn classifier instance',
    lambda value: value is None or value == "auto" or is_classifier(value),
    lambda text: None if text.lower() == "none" else text,
)

FPR = Option(
    "fpr", _RATE, 0.01, "The share of unmatched keys that may pass, of keys like the probe's."
)
WORST_CASE_FPR = Option(
    "worst_case_fpr",
    _RATE,
    0.1,
    "The share of any unmatched keys that may pass, even of crafted ones. Unless it is given, it "
    "is never below fpr.",
)
MAX_BYTES = Option("max_bytes", _SIZE, None, "A size budget for the filter, instead of fpr.")
MODEL = Option(
    "model", _MODEL, "auto", "What learns the keys: auto, none, or in Python a classifier."
)
FEATURIZE = Option(
    "featurize",
    Kind("", "a function", callable),
    None,
    "A pure function from keys to the classifier's input.",
    is_property=False,
)
REGIONS = Option(
    "regions",
    Kind(
        "N",
        '"auto" or 1 to 64',
        lambda value: value == "auto" or _is_count(value, 64),
        lambda text: text if text == "auto" else int(text),
    ),
    "auto",
    "How many ranges the model's scores are cut into. Each has its own backup filter.",
)
BACKUP = Option(
    "backup", _one_of(Backup), "auto", "The kind of each region's filter: fuse, bloom or cuckoo."
)
GROWTH = Option(
    "growth",
    _number("a number from 0 to 1000, such as 0.5", lambda share: 0 <= share <= 1000),
    None,
    "Room for later keys, as a share of today's.",
)
FEATURES = Option(
    "features",
    Kind(
        "COLS",
        "a list of column names",
        _are_names,
        lambda t: re.findall(r"[^,\s](?:[^,]*[^,\s])?", t),
    ),
    None,
    "Columns of the probe side that the model reads besides the key.",
)
SECRET = Option(
    "secret",
    _TEXT,  # secret.py checks it, since no error may show it.
    "env:LBF_SECRET",
    "A reference to the secret: env:NAME, file:PATH, conf:KEY or hadoop:ALIAS. To rotate a secret, "
    "give several, newest first.",
)
ENGINE = Option(
    "engine",
    _one_of(Engine),
    "auto",
    "What tests the rows: jvm, or pandas for a UDF. auto prefers jvm.",
)
PRUNE = Option("prune", _one_of(Prune), "auto", "The side whose rows are dropped: left or right.")
FORCE = Option("force", _SWITCH, False, "Filter wherever that is safe, even if it won't pay.")
ENABLED = Option(
    "enabled",
    _SWITCH,
    None,
    "Whether the plugin filters queries. It does once its extension is set.",
)
FILTERS = Option(
    "filters", _TEXT, None, "A folder of stored filters and indexes for queries to use."
)
SKIP = Option("skip", _SWITCH, True, "Leave unread the data whose statistics rule out every key.")
MEMORY_LIMIT = Option("memory_limit", _SIZE, "256m", "The largest filter that a query may make.")

OF_A_BUILD = (
    FPR, WORST_CASE_FPR, MAX_BYTES, MODEL, FEATURIZE, REGIONS, BACKUP, GROWTH, FEATURES, SECRET
)  # fmt: skip
OF_A_JOIN = (*OF_A_BUILD, ENGINE, PRUNE, FORCE)
OF_THE_PLUGIN = (FORCE, FILTERS, SECRET, SKIP, FPR, WORST_CASE_FPR, MEMORY_LIMIT)
# An index keeps these from run to run, so no property sets them.
OF_AN_INDEX = (
    Option(
        "fpr", _RATE, 1e-6, "The chance that a key which the table lacks opens any file.", False
    ),
    Option("worst_case_fpr", _RATE, 1e-3, "That chance for a crafted key.", False),
    Option(
        "model",
        replace(_MODEL, expected='"auto" or None', accepts=lambda value: value in ("auto", None)),
        "auto",
        "With none, it does not learn which range of keys each file holds.",
        False,
    ),
    SECRET,
)
PROPERTIES = {each.name: each for each in (ENABLED, *OF_THE_PLUGIN, *OF_A_JOIN) if each.is_property}


def given_in(arguments: Mapping[str, Any], options: Iterable[Option]) -> dict[str, Any]:
    """Those of a call's arguments that set one of these options, checked."""
    return {
        each.name: each.checked(value)
        for each in options
        if (value := arguments.get(each.name, UNSET)) is not UNSET
        and (value is not None or each.name == MODEL.name)
    }


def from_properties(texts: Mapping[str, str]) -> dict[str, Any]:
    """`texts` are by the names that follow `spark.lbf.`."""
    for name in texts.keys() - PROPERTIES.keys():
        hint = suggest(name, PROPERTIES, prefix=PROPERTY_PREFIX)
        raise LbfError(f"Unknown property {PROPERTY_PREFIX}{name}: {hint}")
    return {name: PROPERTIES[name].parsed(text) for name, text in texts.items()}
