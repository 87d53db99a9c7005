"""The command that runs a user's queries with the plugin off and on."""

import json
import os
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import lbf_spark as lbf
from lbf_spark.cli import flags
from lbf_spark.cli.flags import Common, text
from lbf_spark.cli.text_files import TextFile
from lbf_spark.errors import LbfError, suggest
from lbf_spark.filter import disk


def compare(
    *,
    paths: Annotated[
        list[Path], Argument(help=".sql files, or folders of them.", metavar="SQL...")
    ],
    table: Annotated[
        list[str] | None, text("Make a file or folder a table; repeatable.", "NAME=PATH")
    ] = None,
    table_format: Annotated[
        list[str] | None, text("A table's format, or every table's.", "[NAME:]FORMAT")
    ] = None,
    table_option: Annotated[
        list[str] | None, text("A reader option for a table, or for all.", "[NAME:]KEY=VALUE")
    ] = None,
    rounds: Annotated[int, Option(min=1, help="Timed runs each way, after a warm-up.")] = 3,
    plan_only: Annotated[
        bool, Option("--plan-only", help="Run nothing, and list what would be filtered.")
    ] = False,
    html: Annotated[Path | None, text("Also write a page with a chart.", "PATH")] = None,
    encoding: Annotated[str | None, text("Of the .sql files, if not Unicode.", "NAME")] = None,
    common: Common,
) -> None:
    """Time your queries with the plugin off and on, and check that their results are equal.

    It exits with 3 if a result differs, or else with 1 if a statement failed or was refused.

    \b
    Example:
      lbf-spark compare queries/ --table sales=data/sales --html report.html
    """
    from lbf_spark.spark.frames.columns import quoted

    files = _sql_files(paths)
    scripts = {
        name: "".join(TextFile(str(file), file, encoding, "--").lines())
        for name, file in files.items()
    }
    sources = _tables(table or [], table_format or [], table_option or [], common)
    if html:
        _check_page(html, list(files.values()))
    with common.session("compare") as spark:
        for name, source in sources.items():
            source.read(spark, []).createOrReplaceTempView(quoted(name))
        comparison = lbf.compare(scripts, rounds=rounds, plan_only=plan_only, spark=spark)
    print(json.dumps(comparison.to_dict()) if common.as_json else comparison)
    if html:
        disk.write_whole(str(html), comparison.to_html().encode(errors="replace"))
    results = {each.result for each in comparison.queries}
    raise typer.Exit(3 if "different" in results else int(bool(results & {"failed", "refused"})))


def _tables(
    tables: list[str], formats: list[str], options: list[str], common: Common
) -> dict[str, Any]:
    paths = flags.pairs("--table", tables)
    if "" in paths or len({name.lower() for name in paths}) < len(tables):
        raise LbfError("Each --table needs a name of its own: write --table NAME=PATH.")

    def meant_for(name: str, flag: str, values: list[str]) -> list[str]:
        """Those for every table, and then this table's own, which win."""
        found: dict[str, list[str]] = {each: [] for each in ("", *paths)}
        for value in values:
            scope = value.partition("=")[0].rpartition(":")[0]
            if scope not in found:
                raise LbfError(f"{flag} names no table {scope!r}: {suggest(scope, paths)}")
            found[scope].append(value.removeprefix(f"{scope}:"))
        return found[""] + found[name]

    sources = {}
    for name, path in paths.items():
        kind = [None, *meant_for(name, "--table-format", formats)][-1]
        own = meant_for(name, "--table-option", options)
        sources[name] = flags.source("table", path, kind, own, common, name)
    return sources


def _sql_files(paths: list[Path]) -> dict[str, Path]:
    """By a name for the report."""
    found: list[Path] = []
    for path in paths:
        if not path.exists():
            raise LbfError(f"{path}: There is no such file or folder.")
        inside = (each for each in path.rglob("[!.]*") if each.suffix.lower() == ".sql")
        files = sorted(filter(Path.is_file, inside)) if path.is_dir() else [path]
        if not files:
            raise LbfError(f"{path} has no .sql file: save your queries there, or name the files.")
        found += files
    are_distinct = len({file.stem for file in found}) == len({*found})
    return {file.stem if are_distinct else str(file): file for file in found}


def _check_page(page: Path, inputs: list[Path]) -> None:
    """Before the queries run, which can take hours."""
    if page.is_dir() or not os.access(page.absolute().parent, os.W_OK):
        raise LbfError(f"Can't write {page}: give --html a file in a folder that exists.")
    if page.resolve() in map(Path.resolve, inputs):
        raise LbfError(f"{page} is one of the queries: give --html another name.")
