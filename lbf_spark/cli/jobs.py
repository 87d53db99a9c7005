"""The commands that read tables and write a result."""

import json
import os
import sys
from typing import Annotated, Any

from typer import Option

import lbf_spark as lbf
from lbf_spark import secret
from lbf_spark.cli import flags
from lbf_spark.cli.flags import (
    BuildOptions,
    Common,
    Data,
    FilterPath,
    JoinOptions,
    KeyTable,
    Overwrite,
    Sides,
    text,
)
from lbf_spark.errors import LbfError
from lbf_spark.filter import disk
from lbf_spark.options import FORCE, Prune, check_choice


def build_filter(
    *,
    sides: Sides,
    output: Annotated[str, text("The filter file to write.", "FILTER")],
    probe: Annotated[
        str | None, text("What will be filtered; the model learns from it.", "PATH")
    ] = None,
    overwrite: Overwrite = False,
    if_stale: Annotated[
        bool, Option("--if-stale", help="Do only what it takes to bring the output up to date.")
    ] = False,
    options: BuildOptions,
    common: Common,
) -> None:
    """Build a filter of a table's keys and save it.

    \b
    Example:
      lbf-spark build --build orders/ --on order_id --probe items/ --output orders.lbf
    """
    from lbf_spark.cli import outputs, text_keys

    options, overwrite = options | {"secret": common.secret}, overwrite or if_stale
    source = sides.build_source(common)
    probe_source = probe and sides.probe_source(probe, common)
    outputs.check_early(output, overwrite, common.properties())
    with common.session("build") as spark:
        if not (
            common.secret
            or secret.DEFAULT_VARIABLE in os.environ
            or spark.conf.get("spark.lbf.secret", "")
        ):
            raise LbfError(f"A saved filter needs a secret: {secret.HOW_TO_SET}.")
        outputs.check_target(spark, output, overwrite, [sides.build, *filter(None, [probe])])
        keyed, probed = source.read(spark, sides.keys), None
        if probe_source:
            probed = probe_source.read(spark, sides.probe_keys + options.get("features", []))
            keyed = text_keys.typed(
                source, keyed, sides.keys, text_keys.types(probed, sides.probe_keys)
            )
            probed = text_keys.typed(
                probe_source, probed, sides.probe_keys, text_keys.types(keyed, sides.keys)
            )
        options |= {
            "probe": probed,
            "probe_on": sides.probe_keys if probe or sides.probe_on else None,
        }
        if if_stale:
            built: lbf.Filter = lbf.refresh(keyed, sides.keys, output, **options)
        else:
            built = lbf.build(keyed, sides.keys, **options)
            built.save(output)
    if not built.report.keys:
        _warn(f"{output} holds no keys, and passes no row: check --build and --on.")
    facts = built.report.to_dict()
    if not isinstance(built, lbf.Refreshed):
        _print(common, facts, str(built))
    elif built.skipped:
        _print(common, {"skipped": True}, f"{output} is up to date.")
    elif built.rebuilt:
        _print(
            common,
            facts | {"rebuilt": built.rebuilt},
            f"Built {output}, since {built.rebuilt}.\n{built}",
        )
    else:
        count = built.files_read
        summary = f"Added the keys of {count:,} new file{'s' * (count != 1)}.\n{built}"
        _print(common, facts | {"files_read": count}, summary)


def _print(common: Common, facts: dict[str, Any], summary: str) -> None:
    print(json.dumps(facts) if common.as_json else summary)


def filtered_join(
    *,
    sides: Sides,
    probe: Data,
    output: Annotated[str, text("The folder to write.", "PATH")],
    how: Annotated[
        str, Option(help="The join type; the probe is the left side.", metavar="TYPE")
    ] = "inner",
    stored: Annotated[
        str | None,
        Option("--filter", help="A saved filter; a stale one is rebuilt.", metavar="FILTER"),
    ] = None,
    force: Annotated[bool, Option("--force", help=FORCE.sentence)] = False,
    output_format: Annotated[
        str | None, text("parquet (the default), orc, json or csv.", "NAME")
    ] = None,
    exact_text: Annotated[
        bool, Option("--no-escape-formulas", help="In CSV, write text such as =1+1 as it is.")
    ] = False,
    overwrite: Overwrite = False,
    options: JoinOptions,
    common: Common,
) -> None:
    """Join two tables, dropping the probe's unmatched rows before the shuffle.

    \b
    Examples:
      lbf-spark join --build orders/ --probe items/ --on order_id --output joined/
      lbf-spark join --build ids.csv --probe table:events --on id --filter ids.lbf --output out/
    """
    from lbf_spark.built.joining.sides import prunable_sides
    from lbf_spark.cli import outputs, text_keys
    from lbf_spark.cli.inputs import format_by_name
    from lbf_spark.cli.launch import is_local_path
    from lbf_spark.spark.session import executor_errors

    options, kind = options | {"secret": common.secret}, output_format or "parquet"
    check_choice("--output-format", kind, outputs.FORMATS)
    prune: Prune | None = "left" if "left" in prunable_sides(how) else None
    sources = sides.probe_source(probe, common), sides.build_source(common)
    outputs.check_early(output, overwrite, common.properties())
    if stored and is_local_path(stored, common.properties()) and not disk.exists(stored):
        raise LbfError(f"{stored}: There is no such file; check --filter.")
    if not output_format and (named := format_by_name(output)) not in (None, kind):
        _warn(
            f"{output} will be a folder of Parquet files: pass --output-format {named} for {named}."
        )
    with common.session("join") as spark:
        outputs.check_target(
            spark, output, overwrite, [sides.build, probe, *filter(None, [stored])]
        )
        loaded = flags.load(stored, common) if stored else None
        right = sources[1].read(spark, sides.keys)
        left = sources[0].read(spark, sides.probe_keys + options.get("features", []))
        keys = text_keys.JoinKeys(sources, (left, right), (sides.probe_keys, sides.keys))
        joined = lbf.join(
            keys.frames[0],
            keys.frames[1],
            keys.on,
            how,
            prune=prune,
            force=force or None,
            filter=loaded,
            **options,
        )
        with executor_errors():
            rows = outputs.write(keys.restored(joined, how), output, kind, not exact_text)
        for warning in keys.spelling_warnings():
            _warn(warning)
        explanation = lbf.explain(joined)
        summary = f"{explanation}\nWrote {rows:,} row{'s' * (rows != 1)} to {output}."
        _print(common, explanation.to_dict() | {"rows": rows}, summary)


def add_keys(
    *,
    path: FilterPath,
    table: KeyTable,
    output: Annotated[str | None, text("Write here, and leave FILTER as it is.", "FILTER")] = None,
    overwrite: Overwrite = False,
    common: Common,
) -> None:
    """Add keys to a filter that was built with --growth.

    \b
    Example:
      lbf-spark add orders.lbf --keys new-orders/
    """
    from lbf_spark.cli import outputs, text_keys

    source = table.source(common)
    with common.session("add") as spark:
        if output:
            outputs.check_target(spark, output, overwrite, [table.keys])
        held = flags.load(path, common)
        frame, names = text_keys.for_filter(spark, source, table.on, held)
        grown = held.add(frame, names)
        grown.save(output or path)
    print(json.dumps(grown.report.to_dict()) if common.as_json else grown)


def _warn(message: str) -> None:
    print(f"lbf-spark: warning: {message}", file=sys.stderr)
