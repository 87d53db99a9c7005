"""The commands that read tables and write a result."""

import json
import sys
from dataclasses import replace
from typing import Annotated, Any

from typer import Option

from lbf_spark import api, secret
from lbf_spark.cli import flags
from lbf_spark.cli.flags import Common, Data, FilterPath, KeyTable, Overwrite, Sides, Tuning, text
from lbf_spark.errors import LbfError
from lbf_spark.filter import disk
from lbf_spark.filter.options import check_choice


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
    tuning: Tuning,
    common: Common,
) -> None:
    """Build a filter of a table's keys and save it.

    \b
    Example:
      lbf-spark build --build orders/ --on order_id --probe items/ --output orders.lbf
    """
    from lbf_spark.cli import outputs, text_keys

    options, overwrite = tuning.options(common), overwrite or if_stale
    source = sides.build_source(common)
    probe_source = probe and sides.probe_source(probe, common)
    outputs.check_early(output, overwrite, common.properties())
    with common.session("build") as spark:
        if api._options_and_secret(spark, options)[1].is_throwaway:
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
            built: api.Filter = api.refresh(keyed, sides.keys, output, **options)
        else:
            built = api.build(keyed, sides.keys, **options)
            built.save(output)
    if not built.report.keys:
        _warn(f"{output} holds no keys, and passes no row: check --build and --on.")
    facts = built.report.to_dict()
    if not isinstance(built, api.Refreshed):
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
    force: Annotated[bool, Option("--force", help="Filter even where it won't pay.")] = False,
    engine: Annotated[str | None, text("auto, jvm or pandas.", "NAME")] = None,
    output_format: Annotated[
        str | None, text("parquet (the default), orc, json or csv.", "NAME")
    ] = None,
    exact_text: Annotated[
        bool, Option("--no-escape-formulas", help="In CSV, write text such as =1+1 as it is.")
    ] = False,
    overwrite: Overwrite = False,
    tuning: Tuning,
    common: Common,
) -> None:
    """Join two tables, dropping the probe's unmatched rows before the shuffle.

    \b
    Examples:
      lbf-spark join --build orders/ --probe items/ --on order_id --output joined/
      lbf-spark join --build ids.csv --probe table:events --on id --filter ids.lbf --output out/
    """
    from lbf_spark.cli import outputs, text_keys
    from lbf_spark.cli.inputs import format_by_name
    from lbf_spark.cli.launch import is_local_path
    from lbf_spark.spark.join.plan import planned
    from lbf_spark.spark.join.sides import prunable_sides
    from lbf_spark.spark.probe.engines import ENGINES
    from lbf_spark.spark.session import executor_errors

    options, kind = tuning.options(common), output_format or "parquet"
    check_choice("--output-format", kind, outputs.FORMATS)
    check_choice("--engine", engine or "auto", ENGINES)
    prune = "left" if "left" in prunable_sides(how) else None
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
        options |= {"prune": prune, "force": force or None, "engine": engine}
        request = api._request(keys.frames[0], keys.frames[1], keys.on, how, loaded, options)

        def written(left_path: str | None) -> tuple[Any, int]:
            plan = planned(replace(request, runs_at_once=True, left_path=left_path), count=True)
            with executor_errors():
                return plan, outputs.write(
                    keys.restored(plan.run(), how), output, kind, not exact_text
                )

        try:
            plan, rows = written(sources[0].plain_parquet)
        except LbfError:  # A worker met a file that only Spark reads rightly.
            if request.engine != "pandas" or not sources[0].plain_parquet:
                raise
            plan, rows = written(None)
        for warning in keys.spelling_warnings():
            _warn(warning)
        summary = f"{plan}\nWrote {rows:,} row{'s' * (rows != 1)} to {output}."
        print(json.dumps(plan.to_dict() | {"rows": rows}) if common.as_json else summary)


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
        frame, names = text_keys.for_filter(spark, source, table.on, held._structure.routing)
        grown = held.add(frame, names)
        grown.save(output or path)
    print(json.dumps(grown.report.to_dict()) if common.as_json else grown)


def _warn(message: str) -> None:
    print(f"lbf-spark: warning: {message}", file=sys.stderr)
