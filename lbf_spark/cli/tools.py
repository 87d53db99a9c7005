"""The commands that make a secret or look at a saved filter."""

import json
import os
from contextlib import nullcontext
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

import lbf_spark as lbf
from lbf_spark import secret
from lbf_spark.cli import flags
from lbf_spark.cli.flags import Common, FilterPath, Format, KeyTable, Pairs, text
from lbf_spark.display.card import Card, percent, size_text
from lbf_spark.errors import LbfError
from lbf_spark.filter import disk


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
    from lbf_spark.plugin import compiling

    print(compiling.plugin_jar(*compiling.installed_spark(), must_last=True))


def inspect(
    *,
    path: Annotated[
        str,
        typer.Argument(
            help="A saved filter, or a folder of filters and indexes.", metavar="FILTER"
        ),
    ],
    probe: Annotated[str | None, text("Give the rate to expect on this traffic.", "PATH")] = None,
    probe_on: Annotated[
        list[str] | None, text("The probe's key, if it is named otherwise.", "COL")
    ] = None,
    probe_format: Format = None,
    probe_option: Pairs = None,
    common: Common,
) -> None:
    """Verify a saved filter and describe it, or list a folder's filters and indexes.

    \b
    Examples:
      lbf-spark inspect orders.lbf --secret file:lbf.secret --json
      lbf-spark inspect urls.lbf --probe log/
      lbf-spark inspect filters/
    """
    source = probe and flags.source("probe", probe, probe_format, probe_option, common)
    needs_spark = probe or common.conf or common.secret_needs_spark
    is_local_file = not disk.has_scheme(path) and disk.list_folder(path) is None
    with common.session("inspect") if needs_spark or not is_local_file else nullcontext() as spark:
        if spark and _list_folder(spark, path, common):
            return
        loaded = flags.load(path, common)
        if spark and source:
            from lbf_spark.cli import text_keys

            frame, names = text_keys.for_filter(spark, source, probe_on, loaded)
            loaded.apply(frame, names).count()
        if common.as_json:
            metrics = loaded.metrics
            print(
                json.dumps(
                    loaded.report.to_dict() | ({"metrics": asdict(metrics)} if metrics else {})
                )
            )
        else:
            print(loaded)


def _list_folder(spark: Any, path: str, common: Common) -> bool:
    entries = lbf.inspect(path, secret=common.secret, spark=spark)
    if entries is not None:
        facts = [(each["name"], _summary(each)) for each in entries] or [("empty", path)]
        print(json.dumps(entries) if common.as_json else Card("lbf-spark filters", facts).text())
    return entries is not None


def _summary(entry: dict[str, Any]) -> str:
    if "keys" not in entry:
        return str(entry["state"])
    held = f"{entry['keys']:,} keys on {', '.join(entry['columns'])}, {size_text(entry['bytes'])}"
    if "table" in entry:
        return f"an index that {entry['state']}; {held}, of {entry['table']}"
    return f"{entry['state']}; {held}" + (f", from {entry['source']}" if entry["source"] else "")


def audit(
    *,
    path: FilterPath,
    table: KeyTable,
    cap: Annotated[float | None, text("Hold it to this rate, not to its own cap.", "RATE")] = None,
    guesses: Annotated[int, Option(min=100, max=1_000_000, help="Guesses per attack.")] = 10_000,
    seed: Annotated[int, Option(min=0, help="Seeds the attacks.")] = 0,
    common: Common,
) -> None:
    """Attack your own filter or index, given all its keys. Exits with 3 if one beats the cap.

    \b
    Examples:
      lbf-spark audit orders.lbf --keys orders/
      lbf-spark audit filters/events-event_id.*.index --keys events/
    """
    from lbf_spark.cli import text_keys

    source = table.source(common)
    with common.session("audit") as spark:
        attacked: lbf.Filter | str = path
        if path.rstrip("/").endswith(".index"):
            names = flags.names(table.on) if table.on else None
            frame = source.read(spark, names or [])
        else:
            attacked = flags.load(path, common)
            frame, names = text_keys.for_filter(spark, source, table.on, attacked)
        findings = lbf.attack(
            attacked, frame, names, cap=cap, guesses=guesses, seed=seed, secret=common.secret
        )
    is_broken = any(finding.broken for finding in findings)
    lines = [["attack", "game", "guesses", "rate", "99.99% interval", "cap", "verdict"]]
    for f in findings:
        interval, verdict = (
            f"{percent(f.low)} to {percent(f.high)}",
            "BROKEN" if f.broken else "holds",
        )
        lines.append(
            [f.attack, f.game, f"{f.guesses:,}", percent(f.rate), interval, percent(f.cap), verdict]
        )
    if common.as_json:
        print(json.dumps({"broken": is_broken, "attacks": [asdict(f) for f in findings]}))
    else:
        print(Card("lbf-spark audit", [("filter", path)], lines).text())
    raise typer.Exit(3 if is_broken else 0)
