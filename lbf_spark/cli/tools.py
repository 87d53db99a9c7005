"""The commands that make a secret or look at a saved filter."""

import json
import os
from contextlib import nullcontext
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from lbf_spark import api, secret
from lbf_spark.cli import flags
from lbf_spark.cli.flags import Common, FilterPath, Format, Pairs, text
from lbf_spark.display.card import Card, percent
from lbf_spark.errors import LbfError
from lbf_spark.filter.disk import has_scheme


def keygen(
    output: Annotated[Path | None, text("Write a private file instead.", "PATH")] = None,
) -> None:
    """Make a secret.

    \b
    Examples:
      export LBF_SECRET=$(lbf-spark keygen)
      lbf-spark keygen --output lbf.secret
    """
    if output is None:
        print(secret.generate())
        return
    try:
        with open(os.open(output, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
            file.write(secret.generate() + "\n")
    except OSError as error:
        raise LbfError(f"Can't write {output} ({error.strerror}): choose a new file.") from None


def jar() -> None:
    """Compile the plugin for the Spark in SPARK_HOME, or else PySpark's, and print its path.

    \b
    Example:
      spark-sql --jars "$(lbf-spark jar)" --conf spark.sql.extensions=lbfspark.Extension
    """
    from lbf_spark.spark.plugin import compiling

    print(compiling.plugin_jar(*compiling.installed_spark()))


def inspect(path: FilterPath, common: Common) -> None:
    """Verify a saved filter and describe it.

    \b
    Example:
      lbf-spark inspect orders.lbf --secret file:lbf.secret --json
    """
    needs_spark = (
        common.conf or has_scheme(path) or (common.secret or "").startswith(("conf:", "hadoop:"))
    )
    with common.session("inspect") if needs_spark else nullcontext():
        report = api.load(path, secret=common.secret).report
    print(json.dumps(report.to_dict()) if common.as_json else report)


def audit(
    *,
    path: FilterPath,
    keys: Annotated[str, text("All the keys that it was built from.", "PATH")],
    on: Annotated[
        list[str] | None, text("The key column, if it is named otherwise.", "COL")
    ] = None,
    cap: Annotated[float | None, text("Hold it to this rate, not to its own cap.", "RATE")] = None,
    guesses: Annotated[int, Option(min=100, max=1_000_000, help="Guesses per attack.")] = 10_000,
    seed: Annotated[int, Option(min=0, help="Seeds the attacks.")] = 0,
    keys_format: Format = None,
    keys_option: Pairs = None,
    common: Common,
) -> None:
    """Attack your own filter. Exits with 3 if an attack beats the cap.

    \b
    Example:
      lbf-spark audit orders.lbf --keys orders/
    """
    from lbf_spark.audit import run
    from lbf_spark.spark.build import sampling

    with common.session("audit") as spark:
        structure = api.load(path, secret=common.secret)._structure
        fields = structure.routing.keys
        names = flags.names(on) if on else [field.name for field in fields]
        if structure.routing.features or len(names) != len(fields):
            raise LbfError(
                f"The audit needs a filter with no features, and its {len(fields)} key column(s)."
            )
        frame = flags.source("keys", keys, keys_format, keys_option).read(spark, names)
        rows = sampling.collect_as(frame, names, fields)
    findings = run.audit(structure, rows, structure.cap if cap is None else cap, guesses, seed)
    is_broken = any(finding.broken for finding in findings)
    table = [["attack", "game", "guesses", "rate", "99.99% interval", "cap", "verdict"]]
    for f in findings:
        interval, verdict = (
            f"{percent(f.low)} to {percent(f.high)}",
            "BROKEN" if f.broken else "holds",
        )
        table.append(
            [f.attack, f.game, f"{f.guesses:,}", percent(f.rate), interval, percent(f.cap), verdict]
        )
    if common.as_json:
        print(json.dumps({"broken": is_broken, "attacks": [asdict(f) for f in findings]}))
    else:
        print(Card("lbf-spark audit", [("filter", path)], table).text())
    raise typer.Exit(3 if is_broken else 0)
