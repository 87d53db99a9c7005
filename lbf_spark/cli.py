"""The `lbf-spark` command. The files in jobs/ run `build` and `join` under spark-submit."""

import json
import os
import sys
from contextlib import AbstractContextManager, nullcontext
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

from lbf_spark import api, secret
from lbf_spark.errors import LbfError
from lbf_spark.filter.card import Card, percent
from lbf_spark.filter.files import has_scheme
from lbf_spark.filter.options import check_choice, from_text

app = typer.Typer(
    help="A learned, keyed join filter for Spark. Start with: lbf-spark join --help",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,  # They show local variables, and one may be the secret.
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _text(description: str, metavar: str) -> Any:
    return Option(help=description, metavar=metavar, show_default=False)


Data = Annotated[str, _text("A file, folder or glob, or table:NAME.", "PATH")]
On = Annotated[list[str], _text("The key column; repeat it, or use commas, for several.", "COL")]
ProbeOn = Annotated[list[str] | None, _text("The probe's key, if it is named otherwise.", "COL")]
Format = Annotated[str | None, _text("parquet, orc, json, csv, table or any Spark source.", "NAME")]
Pairs = Annotated[list[str] | None, _text("A Spark reader option; repeatable.", "KEY=VALUE")]
Fpr = Annotated[str | None, _text("Rate on ordinary non-members (0.01).", "RATE")]
MaxBytes = Annotated[str | None, _text("A size budget instead of --fpr, such as 8m.", "SIZE")]
Cap = Annotated[str | None, _text("Rate on crafted keys (0.1).", "RATE")]
ModelName = Annotated[str | None, _text("auto or none.", "NAME")]
Regions = Annotated[str | None, _text("auto or a number.", "N")]
BackupName = Annotated[str | None, _text("auto, fuse, bloom or cuckoo.", "NAME")]
Features = Annotated[str | None, _text("Probe columns for the model, with commas.", "COLS")]
Reference = Annotated[
    str | None,
    Option(
        "--secret",
        help="env:NAME, file:PATH, conf:KEY or hadoop:ALIAS (env:LBF_SECRET).",
        metavar="REF",
    ),
]
Master = Annotated[str | None, _text("Spark's master, when not under spark-submit.", "URL")]
Conf = Annotated[list[str] | None, _text("A Spark property; repeatable.", "KEY=VALUE")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace the output if it exists.")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
FilterPath = Annotated[str, Argument(help="A saved filter.", metavar="FILTER")]


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"lbf-spark {version('lbf-spark')}")
        raise typer.Exit


@app.callback()
def _root(
    _: Annotated[
        bool, Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None: ...


@app.command()
def keygen(
    output: Annotated[Path | None, _text("Write a private file instead.", "PATH")] = None,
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


@app.command("build")
def build_filter(
    build: Data,
    on: On,
    output: Annotated[str, _text("The filter file to write.", "FILTER")],
    probe: Annotated[
        str | None, _text("What will be filtered; the model learns from it.", "PATH")
    ] = None,
    probe_on: ProbeOn = None,
    fpr: Fpr = None,
    max_bytes: MaxBytes = None,
    worst_case_fpr: Cap = None,
    model: ModelName = None,
    regions: Regions = None,
    backup: BackupName = None,
    features: Features = None,
    reference: Reference = None,
    build_format: Format = None,
    build_option: Pairs = None,
    probe_format: Format = None,
    probe_option: Pairs = None,
    master: Master = None,
    conf: Conf = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Build a filter of a table's keys and save it.

    \b
    Example:
      lbf-spark build --build orders/ --on order_id --probe items/ --output orders.lbf
    """
    from lbf_spark.spark import outputs

    options = _options(locals())
    keys, probe_keys = _keys(on, probe_on)
    with _session("build", master, conf) as spark:
        if api._options_and_secret(spark, options)[1].is_throwaway:
            raise LbfError(f"A saved filter needs a secret: {secret.HOW_TO_SET}.")
        outputs.check_target(spark, output, overwrite, [build, *filter(None, [probe])])
        keyed = _read(spark, "build", build, build_format, build_option, keys)
        probed = None
        if probe:
            probed = _read(
                spark,
                "probe",
                probe,
                probe_format,
                probe_option,
                probe_keys + options.get("features", []),
            )
        built = api.build(
            keyed, keys, probe=probed, probe_on=probe_keys if probe or probe_on else None, **options
        )
        built.save(output)
    print(json.dumps(built.report.to_dict()) if as_json else built)


@app.command("join")
def filtered_join(
    build: Data,
    probe: Data,
    on: On,
    output: Annotated[str, _text("The folder to write.", "PATH")],
    probe_on: ProbeOn = None,
    how: Annotated[
        str, Option(help="The join type; the probe is the left side.", metavar="TYPE")
    ] = "inner",
    stored: Annotated[
        str | None,
        Option("--filter", help="A saved filter; a stale one is rebuilt.", metavar="FILTER"),
    ] = None,
    force: Annotated[bool, Option("--force", help="Filter even where it won't pay.")] = False,
    engine: Annotated[str | None, _text("auto, jvm or pandas.", "NAME")] = None,
    fpr: Fpr = None,
    max_bytes: MaxBytes = None,
    worst_case_fpr: Cap = None,
    model: ModelName = None,
    regions: Regions = None,
    backup: BackupName = None,
    features: Features = None,
    reference: Reference = None,
    build_format: Format = None,
    build_option: Pairs = None,
    probe_format: Format = None,
    probe_option: Pairs = None,
    output_format: Annotated[
        str, Option(help="parquet, orc, json or csv.", metavar="NAME")
    ] = "parquet",
    master: Master = None,
    conf: Conf = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Join two tables, dropping the probe's unmatched rows before the shuffle.

    \b
    Examples:
      lbf-spark join --build orders/ --probe items/ --on order_id --output joined/
      lbf-spark join --build ids.csv --probe table:events --on id --filter ids.lbf --output out/
    """
    from lbf_spark.spark import joinspec, outputs

    options = _options(locals())
    check_choice("--output-format", output_format, outputs.FORMATS)
    prune = "left" if "left" in joinspec.prunable_sides(how) else None
    keys, probe_keys = _keys(on, probe_on)
    with _session("join", master, conf) as spark:
        outputs.check_target(spark, output, overwrite, [build, probe, *filter(None, [stored])])
        loaded = api.load(stored, secret=reference) if stored else None
        right = _read(spark, "build", build, build_format, build_option, keys)
        left = _read(
            spark,
            "probe",
            probe,
            probe_format,
            probe_option,
            probe_keys + options.get("features", []),
        )
        condition = keys if keys == probe_keys else dict(zip(probe_keys, keys, strict=True))
        plan = api.plan_join(
            left,
            right,
            condition,
            how,
            prune=prune,
            force=force or None,
            filter=loaded,
            engine=engine,
            **options,
        )
        outputs.write(plan.run(), output, output_format)
        print(json.dumps(plan.to_dict()) if as_json else plan)


@app.command()
def inspect(
    path: FilterPath, reference: Reference = None, conf: Conf = None, as_json: Json = False
) -> None:
    """Verify a saved filter and describe it.

    \b
    Example:
      lbf-spark inspect orders.lbf --secret file:lbf.secret --json
    """
    needs_spark = conf or has_scheme(path) or (reference or "").startswith(("conf:", "hadoop:"))
    with _session("inspect", None, conf) if needs_spark else nullcontext():
        report = api.load(path, secret=reference).report
    print(json.dumps(report.to_dict()) if as_json else report)


@app.command()
def audit(
    path: FilterPath,
    keys: Annotated[str, _text("All the keys that it was built from.", "PATH")],
    on: Annotated[
        list[str] | None, _text("The key column, if it is named otherwise.", "COL")
    ] = None,
    cap: Annotated[float | None, _text("Hold it to this rate, not to its own cap.", "RATE")] = None,
    guesses: Annotated[int, Option(min=100, max=1_000_000, help="Guesses per attack.")] = 10_000,
    seed: Annotated[int, Option(min=0, help="Seeds the attacks.")] = 0,
    reference: Reference = None,
    keys_format: Format = None,
    keys_option: Pairs = None,
    conf: Conf = None,
    as_json: Json = False,
) -> None:
    """Attack your own filter. Exits with 3 if an attack beats the cap.

    \b
    Example:
      lbf-spark audit orders.lbf --keys orders/
    """
    from lbf_spark.audit import run
    from lbf_spark.spark import sampling

    with _session("audit", None, conf) as spark:
        structure = api.load(path, secret=reference)._structure
        fields = structure.routing.keys
        names = _keys(on, None)[0] if on else [field.name for field in fields]
        if structure.routing.features or len(names) != len(fields):
            raise LbfError(
                f"The audit needs a filter with no features, and its {len(fields)} key column(s)."
            )
        frame = _read(spark, "keys", keys, keys_format, keys_option, names)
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
    if as_json:
        print(json.dumps({"broken": is_broken, "attacks": [asdict(f) for f in findings]}))
    else:
        print(Card("lbf-spark audit", [("filter", path)], table).text())
    raise typer.Exit(3 if is_broken else 0)


def _options(flags: dict[str, Any]) -> dict[str, Any]:
    names = ("fpr", "max_bytes", "worst_case_fpr", "model", "regions", "backup", "features")
    given = {name: from_text(name, flags[name]) for name in names if flags[name] is not None}
    return given | {"secret": flags["reference"]}


def _keys(on: list[str], probe_on: list[str] | None) -> tuple[list[str], list[str]]:
    keys, probe_keys = (
        [name.strip() for flag in flags for name in flag.split(",")]
        for flags in (on, probe_on or on)
    )
    if len(keys) != len(probe_keys):
        raise LbfError(
            f"--on names {len(keys)} column(s) and --probe-on {len(probe_keys)}: match them."
        )
    return keys, probe_keys


def _pairs(flag: str, pairs: list[str] | None) -> dict[str, str]:
    if not all("=" in pair for pair in pairs or []):
        raise LbfError(f"{flag} takes KEY=VALUE.")
    return dict(pair.split("=", 1) for pair in pairs or [])


def _session(job: str, master: str | None, conf: list[str] | None) -> AbstractContextManager[Any]:
    from lbf_spark.spark.launch import job_session

    return job_session(
        f"lbf-spark {job}", _pairs("--conf", conf) | ({"spark.master": master} if master else {})
    )


def _read(
    spark: Any, role: str, path: str, kind: str | None, pairs: list[str] | None, needed: list[str]
) -> Any:
    from lbf_spark.spark.inputs import Source

    return Source(role, path, kind and kind.lower(), _pairs(f"--{role}-option", pairs)).read(
        spark, needed
    )


def main(arguments: list[str] | None = None) -> None:
    try:
        app(arguments, prog_name="lbf-spark")
    except LbfError as error:
        print(f"lbf-spark: {error}", file=sys.stderr)
        sys.exit(1)
    except SystemExit as done:
        if done.code:  # Some job runners take any SystemExit for a failure.
            raise
