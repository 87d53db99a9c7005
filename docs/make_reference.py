"""Write reference.md from the docstrings and from the options as options.py declares them."""

import dataclasses
import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import lbf_spark as lbf
from lbf_spark import options

PAGE = Path(__file__).with_name("reference.md")
OPENING = """\
# Reference

`docs/make_reference.py` makes this page from the docstrings. The [guide](api.md) has the ideas.
In the examples, `orders` and `items` are DataFrames, and `f` is a filter of the orders' keys.

## Properties

Each is named `spark.lbf.NAME`. An argument or a flag of the same name overrides it.
A misspelt property is an error in Python's calls. The plugin must not fail a query, so it only
names one, in `explain` and in the driver's log.

| `spark.lbf.` | read by | default | meaning |
|---|---|---|---|"""


def properties() -> Iterator[str]:
    readers = {
        "the plugin": (options.ENABLED, *options.OF_THE_PLUGIN),
        "builds": options.OF_A_BUILD,
        "`join`": options.OF_A_JOIN,
    }
    for name, option in options.PROPERTIES.items():
        read_by = ", ".join(reader for reader, read in readers.items() if option in read)
        default = "" if option.default is None else f"`{str(option.default).lower()}`"
        default = f"`{option.default}`" if isinstance(option.default, str) else default
        yield f"| `{name}` | {read_by} | {default} | {option.sentence} |"


def arguments(function: Any) -> dict[str, str]:
    """Each one's sentence in the docstring."""
    listed = re.search(r"^Args:\n(.*?)(?=\n\n|\Z)", inspect.getdoc(function) or "", re.S | re.M)
    entries = re.findall(r"^    (\w+): (.*(?:\n {8}.*)*)", listed[1] if listed else "", re.M)
    return {name: " ".join(text.split()) for name, text in entries}


def entry(name: str, item: Any, depth: int) -> Iterator[str]:
    text, _, example = (inspect.getdoc(item) or "").partition("\n\nExample:\n")
    yield f"\n{'#' * depth} {name}\n"
    if inspect.isfunction(item):
        taken = [
            each for each in inspect.signature(item).parameters.values() if each.name != "self"
        ]
        bare = [each.replace(annotation=each.empty) for each in taken]
        yield f"`{name}{inspect.Signature(bare)}` gives `{item.__annotations__['return']}`.\n"
    yield text.partition("\n\nArgs:")[0]
    if described := arguments(item):
        yield "\n| argument | meaning |\n|---|---|"
        yield from (f"| `{each}` | {sentence} |" for each, sentence in described.items())
    if dataclasses.is_dataclass(item):
        fields = (f"`{each.name}`" for each in dataclasses.fields(item) if each.name[0] != "_")
        yield f"\nIts fields are {', '.join(fields)}."
    if example:
        yield f"\n```pycon\n{textwrap.dedent(example)}\n```"


def page() -> str:
    public = {name: getattr(lbf, name) for name in lbf.__all__ if name[0] != "_"}
    lines = [OPENING, *properties(), "\n## Calls"]
    for name in filter(lambda name: inspect.isfunction(public[name]), public):
        lines += entry(name, public[name], 3)
    lines += entry("Filter", public.pop("Filter"), 2)
    for name in filter(lambda name: name[0] != "_", vars(lbf.Filter)):
        lines += entry(f"Filter.{name}", vars(lbf.Filter)[name], 3)
    lines.append("\n## Results and errors")
    for name in filter(lambda name: inspect.isclass(public[name]), public):
        lines += entry(name, public[name], 3)
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
