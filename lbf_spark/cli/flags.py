"""The flags that several commands share, each declared once."""

import inspect
import re
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, fields, is_dataclass
from functools import wraps
from typing import Annotated, Any, get_args

from typer import Argument, Option

import lbf_spark as lbf
from lbf_spark.errors import LbfError
from lbf_spark.options import ENGINE, OF_A_BUILD, OF_AN_INDEX, SECRET
from lbf_spark.options import Option as Declared
from lbf_spark.secret import sources

_NAME = re.compile(r"\s*`((?:[^`]|``)+)`\s*,|([^,]*),")


def text(description: str, metavar: str) -> Any:
    return Option(help=description, metavar=metavar, show_default=False)


Data = Annotated[str, text("A file, folder or glob, or table:NAME.", "PATH")]
Format = Annotated[str | None, text("parquet, orc, json, csv, table or any Spark source.", "NAME")]
Pairs = Annotated[list[str] | None, text("A reader option; repeatable.", "KEY=VALUE")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace the output if it exists.")]
FilterPath = Annotated[str, Argument(help="A saved filter.", metavar="FILTER")]


@dataclass
class Common:
    secret: Annotated[list[str] | None, text(SECRET.described, "REF")] = None
    master: Annotated[str | None, text("Spark's master, when not under spark-submit.", "URL")] = (
        None
    )
    conf: Annotated[list[str] | None, text("A Spark property; repeatable.", "KEY=VALUE")] = None
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False

    def __post_init__(self) -> None:
        given = [each for each in self.secret or [] if each]
        self.secret = [str(each) for each in sources(given)] if given else None

    @property
    def secret_needs_spark(self) -> bool:
        return any(each.startswith(("conf:", "hadoop:")) for each in self.secret or [])

    def session(self, job: str) -> AbstractContextManager[Any]:
        from lbf_spark.cli.launch import job_session

        return job_session(f"lbf-spark {job}", self.properties())

    def properties(self) -> dict[str, str]:
        return pairs("--conf", self.conf) | ({"spark.master": self.master} if self.master else {})


def _as_flags(*options: Declared) -> tuple[Declared, ...]:
    return tuple(each for each in options if each.kind.metavar and each is not SECRET)


# A command's parameter `options` gets a flag for each of these, and a dict of those that are given.
BuildOptions = Annotated[dict[str, Any], _as_flags(*OF_A_BUILD)]
JoinOptions = Annotated[dict[str, Any], _as_flags(*OF_A_BUILD, ENGINE)]
IndexOptions = Annotated[dict[str, Any], _as_flags(*OF_AN_INDEX)]


@dataclass
class Sides:
    build: Data
    on: Annotated[list[str], text("The key column; repeat it, or use commas, for several.", "COL")]
    probe_on: Annotated[
        list[str] | None, text("The probe's key, if it is named otherwise.", "COL")
    ] = None
    build_format: Format = None
    build_option: Pairs = None
    probe_format: Format = None
    probe_option: Pairs = None

    def __post_init__(self) -> None:
        self.keys, self.probe_keys = names(self.on), names(self.probe_on or self.on)
        if len(self.keys) != len(self.probe_keys):
            raise LbfError(
                f"--on names {len(self.keys)} column(s) and --probe-on {len(self.probe_keys)}: "
                "match them."
            )

    def build_source(self, common: Common) -> Any:
        return source("build", self.build, self.build_format, self.build_option, common)

    def probe_source(self, path: str, common: Common) -> Any:
        return source("probe", path, self.probe_format, self.probe_option, common)


@dataclass
class KeyTable:
    keys: Annotated[str, text("The keys: a file, folder or glob, or table:NAME.", "PATH")]
    on: Annotated[list[str] | None, text("The key column, if it is named otherwise.", "COL")] = None
    keys_format: Format = None
    keys_option: Pairs = None

    def source(self, common: Common) -> Any:
        return source("keys", self.keys, self.keys_format, self.keys_option, common)


def names(flags: list[str]) -> list[str]:
    """Commas part names, except inside backticks."""
    found = (match for flag in flags for match in _NAME.finditer(f"{flag},"))
    return [each[2].strip() if each[1] is None else each[1].replace("``", "`") for each in found]


def pairs(flag: str, given: list[str] | None) -> dict[str, str]:
    if not all("=" in pair for pair in given or []):
        raise LbfError(f"{flag} takes KEY=VALUE.")
    return dict(pair.split("=", 1) for pair in given or [])


def source(
    role: str,
    path: str,
    kind: str | None,
    options: list[str] | None,
    common: Common,
    name: str = "",
) -> Any:
    from lbf_spark.cli.inputs import Source

    found = Source(role, path, kind and kind.lower(), pairs(f"--{role}-option", options), name)
    found.check_early(common.properties())
    return found


def load(path: str, common: Common) -> lbf.Filter:
    """The commands look at a filter, or check it against a build side themselves."""
    return lbf.load(path, secret=common.secret, as_built=True)


def with_flag_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer a flag for each field of a dataclass parameter, and for each of its `options`."""
    groups: dict[str, Any] = {}
    declared: tuple[Declared, ...] = ()
    flat: list[inspect.Parameter] = []
    for parameter in inspect.signature(command).parameters.values():
        if parameter.name == "options":
            declared = get_args(parameter.annotation)[1]
            for each in declared:
                flag = Annotated[str | None, text(each.described, each.kind.metavar)]
                flat.append(parameter.replace(name=each.name, annotation=flag, default=None))
        elif isinstance(parameter.annotation, type) and is_dataclass(parameter.annotation):
            groups[parameter.name] = parameter.annotation
            flat += inspect.signature(parameter.annotation).parameters.values()
        else:
            flat.append(parameter)

    @wraps(command)
    def run(**flags: Any) -> None:
        grouped = {
            name: group(**{field.name: flags.pop(field.name) for field in fields(group)})
            for name, group in groups.items()
        }
        if declared:
            texts = {each: flags.pop(each.name) for each in declared}
            grouped["options"] = {o.name: o.parsed(t) for o, t in texts.items() if t is not None}
        command(**grouped, **flags)

    run.__signature__ = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in flat])  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return run
