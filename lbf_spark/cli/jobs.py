"""The commands that read tables and write a result."""

import json
from typing import Annotated

from typer import Option

from lbf_spark import api, secret
from lbf_spark.cli.flags import Common, Data, Overwrite, Sides, Tuning, text
from lbf_spark.errors import LbfError
from lbf_spark.filter.options import check_choice


def build_filter(
    *,
    sides: Sides,
    output: Annotated[str, text("The filter file to write.", "FILTER")],
    probe: Annotated[
        str | None, text("What will be filtered; the model learns from it.", "PATH")
    ] = None,
    overwrite: Overwrite = False,
    tuning: Tuning,
    common: Common,
) -> None:
    """Build a filter of a table's keys and save it.

    \b
    Example:
      lbf-spark build --build orders/ --on order_id --probe items/ --output orders.lbf
    """
    from lbf_spark.cli import outputs

    options = tuning.options(common)
    with common.session("build") as spark:
        if api._options_and_secret(spark, options)[1].is_throwaway:
            raise LbfError(f"A saved filter needs a secret: {secret.HOW_TO_SET}.")
        outputs.check_target(spark, output, overwrite, [sides.build, *filter(None, [probe])])
        keyed = sides.build_source().read(spark, sides.keys)
        needed = sides.probe_keys + options.get("features", [])
        probed = sides.probe_source(probe).read(spark, needed) if probe else None
        probe_on = sides.probe_keys if probe or sides.probe_on else None
        built = api.build(keyed, sides.keys, probe=probed, probe_on=probe_on, **options)
        built.save(output)
    print(json.dumps(built.report.to_dict()) if common.as_json else built)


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
        str, Option(help="parquet, orc, json or csv.", metavar="NAME")
    ] = "parquet",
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
    from lbf_spark.cli import outputs
    from lbf_spark.spark.join.sides import prunable_sides

    options = tuning.options(common)
    check_choice("--output-format", output_format, outputs.FORMATS)
    prune = "left" if "left" in prunable_sides(how) else None
    keys, probe_keys = sides.keys, sides.probe_keys
    with common.session("join") as spark:
        outputs.check_target(
            spark, output, overwrite, [sides.build, probe, *filter(None, [stored])]
        )
        loaded = api.load(stored, secret=common.secret) if stored else None
        right = sides.build_source().read(spark, keys)
        left = sides.probe_source(probe).read(spark, probe_keys + options.get("features", []))
        condition = keys if keys == probe_keys else dict(zip(probe_keys, keys, strict=True))
        options |= {"prune": prune, "force": force or None, "filter": loaded, "engine": engine}
        plan = api.plan_join(left, right, condition, how, **options)
        outputs.write(plan.run(), output, output_format)
        print(json.dumps(plan.to_dict()) if common.as_json else plan)
